"""`mosaicml-streaming` without its machine-wide state.

A `StreamingDataset` keeps its epoch, its resume point and its shard states in shared memory, under a
name that it finds by counting up from zero. Two jobs that start together pick the same name, and a
killed job leaves its segments behind. Our ranks share nothing but files, so none of that is needed.
"""

import tempfile
from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import streaming.base.dataset
from numpy.typing import NDArray
from streaming import MDSWriter, Stream, StreamingDataset
from streaming.base.compression import decompress
from streaming.base.format import Reader, reader_from_json
from streaming.base.hashing import get_hash
from streaming.base.shuffle import get_shuffle
from streaming.base.world import World

__all__ = ["IndexedStream", "UnsharedDataset", "decompress", "encode_shard", "get_hash", "reader_from_json"]

SHUFFLE_WINDOW_ROWS = 1 << 18
SHUFFLE_WINDOW_SHARDS = 8


def encode_shard(
    name: str, columns: dict[str, str], samples: Iterable[dict[str, Any]]
) -> tuple[bytes, dict[str, Any]]:
    """One shard's bytes and its entry for the index.

    `MDSWriter` cannot go on in a folder after a kill, does not write atomically, and may sleep for a
    second when it closes, so it only does the encoding.
    """
    with tempfile.TemporaryDirectory() as unused:
        writer = MDSWriter(out=unused, columns=columns, hashes=["xxh64"], size_limit=None)
    for sample in samples:
        writer.write(sample)
    data = writer.encode_joint_shard()
    entry = {"samples": len(writer.new_samples), "raw_data": writer._hash(data, name), "zip_data": None}
    return data, entry | writer.get_config()


class IndexedStream(Stream):
    """A stream whose index has been read already, and which leaves its folder as it finds it.

    The base class unpacks shards beside the originals and deletes the copies that it did not expect,
    which fails in a read-only folder and races with a second job.
    """

    def __init__(self, local: str, readers: Sequence[Reader], choose: int) -> None:
        super().__init__(local=local, choose=choose)
        self.readers = list(readers)

    def get_shards(self, world: World, allow_unsafe_types: bool) -> list[Reader]:
        return self.readers

    def get_index_size(self) -> int:
        return 0

    def set_up_local(self, shards: list[Reader], cache_usage_per_shard: NDArray[np.int64]) -> None:
        return None


class UnsharedDataset(StreamingDataset):
    """A `StreamingDataset` that lives in one process: no shared memory, lock files or collectives.

    Subclasses supply `__iter__` and `prepare_shard`. The inherited pair waits for other ranks, and
    ends an epoch early without an error when a download fails.
    """

    def __init__(self, streams: Sequence[Stream], *, batch_size: int, seed: int) -> None:
        with mock.patch.multiple(
            streaming.base.dataset,
            World=SimpleNamespace(detect=lambda: World(1, 1, 1, 0)),
            dist=SimpleNamespace(is_available=lambda: False),
            maybe_init_dist=lambda: False,
            get_shm_prefix=lambda *_: (0, None),
            SharedBarrier=lambda *_: SimpleNamespace(lock=None),
            SharedScalar=lambda *_: _Scalar(),
            SharedArray=lambda shape, dtype, _: np.zeros(shape, dtype),
        ):
            super().__init__(streams=streams, batch_size=batch_size, shuffle=True, shuffle_seed=seed)

    def shuffled(self, stream: int, epoch: int) -> NDArray[np.int64]:
        """One stream's sample ids for an epoch, ordered so that few shards are in use at a time."""
        units, samples = self.resample_streams(epoch, stream)
        share = len(samples) / self.epoch_size
        window = max(int(SHUFFLE_WINDOW_ROWS * share), SHUFFLE_WINDOW_SHARDS * int(units.max()))
        # One canonical node, whatever the cluster: their number changes the order. The library adds
        # the epoch to the seed, so the streams' seeds lie far apart.
        return samples[get_shuffle("py1e", units, 1, self.shuffle_seed + (stream << 32), epoch, window)]


class _Scalar:
    value: Any = 0

    def get(self) -> Any:
        return self.value

    def set(self, value: Any) -> None:
        self.value = value

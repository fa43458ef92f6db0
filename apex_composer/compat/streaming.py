"""The parts of `mosaicml-streaming` that the project uses: its shard format, its sampling and its shuffle.

`StreamingDataset` itself is avoided. It keeps its state in shared memory, under a name that it finds
by counting up from zero, so two jobs that start together collide, and a killed job leaves its segments
behind. It also writes beside local shards, and ends an epoch early without an error if a download fails.
"""

import numpy as np
from numpy.typing import NDArray
from streaming.base.compression import decompress
from streaming.base.format import reader_from_json
from streaming.base.hashing import get_hash
from streaming.base.sampling import get_sampling
from streaming.base.shuffle import get_shuffle

__all__ = ["decompress", "drawn_pieces", "get_hash", "reader_from_json", "shuffled_rows"]

SHUFFLE_WINDOW_ROWS = 1 << 18
SHUFFLE_WINDOW_SHARDS = 8


def drawn_pieces(sizes: NDArray[np.int64], count: int, *, seed: int, epoch: int) -> list[NDArray[np.int64]]:
    """Draw `count` row numbers from shards of the given sizes, as whole shards and parts of shards.

    Every row is drawn equally often, give or take one. The draw is that of a `StreamingDataset` whose
    stream has `choose=count`.
    """
    random = np.random.default_rng(seed + epoch)
    counts = get_sampling(sizes, count, granularity=1, seed=seed, epoch=epoch, use_epoch=True)
    pieces = []
    for first, size, wanted in zip(sizes.cumsum() - sizes, sizes, counts, strict=True):
        pieces += [first + np.arange(size)] * (wanted // size)
        if wanted % size:
            pieces.append(first + np.sort(random.choice(size, wanted % size, replace=False)))
    return pieces


def shuffled_rows(
    sizes: NDArray[np.int64], count: int, *, share: float, seed: int, stream: int, epoch: int
) -> NDArray[np.int64]:
    """The rows of `drawn_pieces`, shuffled so that few shards are in use at once.

    `stream` is the set's number, and `share` its fraction of all the epoch's rows.
    """
    pieces = drawn_pieces(sizes, count, seed=seed, epoch=epoch)
    lengths = np.array([len(piece) for piece in pieces])
    window = max(int(SHUFFLE_WINDOW_ROWS * share), SHUFFLE_WINDOW_SHARDS * int(lengths.max()))
    # The number of canonical nodes changes the order, so it is 1 on any cluster. The library adds the
    # epoch to the seed, so the streams' seeds are set far apart.
    return np.concatenate(pieces)[get_shuffle("py1e", lengths, 1, seed + (stream << 32), epoch, window)]

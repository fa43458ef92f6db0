"""The training loader: `streaming`'s streams, in an order that no setting of the cluster changes."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import DataLoader

from apex_composer.compat.streaming import IndexedStream, UnsharedDataset
from apex_composer.data.load.batches import Batch, collate
from apex_composer.data.shards.folder import TokenRows
from apex_composer.data.shards.rows import Row

FETCH_AHEAD_BATCHES = 8
FETCH_THREADS = 4
READ_AHEAD_BATCHES = 2


class Mixture(UnsharedDataset):
    """One rank's rows of every global batch. `streams` pairs each set with its rows in an epoch."""

    def __init__(
        self,
        streams: Sequence[tuple[TokenRows, int]],
        *,
        global_batch_size: int,
        seed: int,
        rank: int,
        ranks: int,
    ) -> None:
        if global_batch_size % ranks:
            raise ValueError(f"a global batch of {global_batch_size} does not divide among {ranks} ranks")
        self.sets = [rows for rows, _ in streams]
        super().__init__(
            [IndexedStream(rows.shards.location, rows.shards.readers, count) for rows, count in streams],
            batch_size=global_batch_size // ranks,
            # The library adds the epoch to the seed: seed 1 would start with seed 0's second epoch.
            seed=int(np.random.SeedSequence(seed % 2**64).generate_state(1)[0]),
        )
        self.global_batch_size = global_batch_size
        self.rank, self.ranks = rank, ranks
        self.batches: int = self.epoch_size // global_batch_size
        self.epoch = 0
        self.next_start = 0, 0
        self.fetcher = ThreadPoolExecutor(FETCH_THREADS, thread_name_prefix="shards")

    def __len__(self) -> int:
        return self.batches * self.batch_size

    def __iter__(self) -> Iterator[Row]:
        self.epoch, batch = self.next_start
        self.next_start = self.epoch + 1, 0
        return self._rows(self.epoch, batch)

    def prepare_shard(self, shard_id: int, blocking: bool = True) -> None:
        stream = self.stream_per_shard[shard_id]
        self.sets[stream].shards.fetch(shard_id - self.shard_offset_per_stream[stream])

    # Composer calls these two. Without them it would find its place by reading the epoch's batches.
    def state_dict(self, num_samples: int, from_beginning: bool) -> dict[str, Any]:
        return {"epoch": self.epoch, "sample_in_epoch": num_samples}

    def load_state_dict(self, obj: dict[str, Any]) -> None:
        self.next_start = obj["epoch"], obj["sample_in_epoch"] // self.global_batch_size

    def _order(self, epoch: int) -> NDArray[np.int64]:
        """(batches, rows of this rank). Streams are spaced evenly, so that any stretch has their shares."""
        streams = [self.shuffled(stream, epoch) for stream in range(self.num_streams)]
        phases = np.random.default_rng([self.shuffle_seed, epoch]).random(len(streams))
        times = [(np.arange(len(ids)) + phase) / len(ids) for ids, phase in zip(streams, phases, strict=True)]
        order = np.concatenate(streams)[np.argsort(np.concatenate(times), kind="stable")]
        whole = order[: self.batches * self.global_batch_size]
        return whole.reshape(self.batches, self.ranks, self.batch_size)[:, self.rank].copy()

    def _rows(self, epoch: int, first: int) -> Iterator[Row]:
        order = self._order(epoch)[first:]
        requested: set[int] = set()
        for number, batch in enumerate(order):
            # A failure here is left to the read itself, which tries again and can raise.
            ahead = self._shards_of(order[number : number + FETCH_AHEAD_BATCHES].ravel())
            for shard in dict.fromkeys(ahead.tolist()):
                if shard not in requested:
                    requested.add(shard)
                    self.fetcher.submit(self.prepare_shard, shard)
            for sample, shard in zip(batch.tolist(), self._shards_of(batch), strict=True):
                yield self.sets[self.stream_per_shard[shard]].decode(self.get_item(sample))

    def _shards_of(self, samples: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.searchsorted(self.sample_offset_per_shard, samples, side="right") - 1


class TrainLoader(DataLoader):
    """Each iteration is the next epoch. Rows are ready tokens, so one thread reading ahead keeps up."""

    dataset: Mixture

    def __init__(self, mixture: Mixture, *, mask_documents: bool, pinned: bool = False) -> None:
        super().__init__(
            mixture,
            batch_size=mixture.batch_size,
            collate_fn=partial(collate, mask_documents=mask_documents),
            pin_memory=pinned,
            generator=torch.Generator(),  # or every iteration would draw from the global one
        )
        # A new thread starts on the first GPU, and pinning would then take memory there for every rank.
        on_this_gpu = partial(torch.cuda.set_device, torch.cuda.current_device()) if pinned else None
        self._reader = ThreadPoolExecutor(1, thread_name_prefix="batches", initializer=on_this_gpu)

    def __iter__(self) -> Iterator[Batch]:  # type: ignore[override]
        return self._read_ahead(super().__iter__())

    def _read_ahead(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """The same batches, and any error at the batch that it belongs to. It never reads into the next epoch."""
        coming = deque(self._reader.submit(next, batches, None) for _ in range(READ_AHEAD_BATCHES))
        while (batch := coming.popleft().result()) is not None:
            coming.append(self._reader.submit(next, batches, None))
            yield batch

    def seek(self, epoch: int, batch: int) -> None:
        """Makes the next iteration start at that batch of that epoch."""
        self.dataset.next_start = epoch, batch

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)  # first, since it hands work to the fetcher
        self.dataset.fetcher.shutdown(cancel_futures=True)

"""The training loader. Its order of rows depends on the seed and the data, and never on the cluster."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from apex_composer.compat.streaming import shuffled_rows
from apex_composer.data.load.batches import Batch, collate
from apex_composer.data.shards.folder import TokenRows

FETCH_AHEAD_BATCHES = 8
FETCH_THREADS = 4
READ_AHEAD_BATCHES = 2


class TrainLoader:
    """One rank's part of every global batch. Each iteration gives the next epoch.

    `sets` pairs each set of rows with the number of rows that an epoch draws from it. The rows are
    tokenized already, so one thread that reads ahead keeps up, and no worker processes are needed.
    """

    def __init__(
        self,
        sets: Sequence[tuple[TokenRows, int]],
        *,
        global_batch_size: int,
        seed: int,
        rank: int,
        ranks: int,
        mask_documents: bool,
        pinned: bool = False,
    ) -> None:
        if global_batch_size % ranks:
            raise ValueError(f"a global batch of {global_batch_size} does not divide among {ranks} ranks")
        self.batch_size = global_batch_size // ranks  # Composer reads this for `auto` microbatches
        self.collate_fn = partial(collate, mask_documents=mask_documents)
        self._sets, self._rank, self._ranks, self._pinned = sets, rank, ranks, pinned
        self._epoch_rows = sum(count for _, count in sets)
        # streaming adds the epoch to the seed, so without hashing, seed 1 would start at seed 0's second epoch.
        self._seed = int(np.random.SeedSequence(seed % 2**64).generate_state(1)[0])
        self._start = 0, 0
        self._fetcher = ThreadPoolExecutor(FETCH_THREADS, thread_name_prefix="shards")
        # A new thread starts on the first GPU, and pinning would then take memory there for every rank.
        on_this_gpu = partial(torch.cuda.set_device, torch.cuda.current_device()) if pinned else None
        self._reader = ThreadPoolExecutor(1, thread_name_prefix="batches", initializer=on_this_gpu)

    def __len__(self) -> int:
        return self._epoch_rows // (self.batch_size * self._ranks)

    def __iter__(self) -> Iterator[Batch]:
        epoch, batch = self._start
        self._start = epoch + 1, 0
        return self._read_ahead(self._batches(self._order(epoch)[batch:]))

    def seek(self, epoch: int, batch: int) -> None:
        """Make the next iteration start at the given batch of the given epoch."""
        self._start = epoch, batch

    def close(self) -> None:
        self._reader.shutdown(cancel_futures=True)  # first, since it hands work to the fetcher
        self._fetcher.shutdown(cancel_futures=True)

    def _order(self, epoch: int) -> NDArray[np.int64]:
        """Return the set and the row number of each row that this rank reads: (batches, batch_size, 2).

        Each set's rows are spaced evenly over the epoch, so that any stretch of a run has the right mix.
        """
        phases = np.random.default_rng([self._seed, epoch]).random(len(self._sets))
        pairs, times = [], []
        for number, (rows, count) in enumerate(self._sets):
            sizes, share = np.diff(rows.shards.first_rows), count / self._epoch_rows
            drawn = shuffled_rows(sizes, count, share=share, seed=self._seed, stream=number, epoch=epoch)
            pairs.append(np.column_stack([np.full(count, number), drawn]))
            times.append((np.arange(count) + phases[number]) / count)
        order = np.argsort(np.concatenate(times), kind="stable")[: len(self) * self._ranks * self.batch_size]
        return np.concatenate(pairs)[order.reshape(len(self), self._ranks, self.batch_size)[:, self._rank]]

    def _batches(self, order: NDArray[np.int64]) -> Iterator[Batch]:
        """Read the rows in `order`, while other threads download the shards of the next few batches."""
        sets = [rows for rows, _ in self._sets]
        requested: set[tuple[int, int]] = set()
        for index, pairs in enumerate(order):
            # After the first step, only the last batch of the window has not been looked at.
            window = order[index : index + FETCH_AHEAD_BATCHES]
            for number, row in (window[-1] if index else window.reshape(-1, 2)).tolist():
                shard = sets[number].shards.shard_of(row)
                if (number, shard) not in requested:
                    requested.add((number, shard))
                    # If this download fails, reading the row tries again and raises the error.
                    self._fetcher.submit(sets[number].shards.fetch, shard)
            batch = self.collate_fn([sets[number][row] for number, row in pairs.tolist()])
            yield {name: tensor.pin_memory() for name, tensor in batch.items()} if self._pinned else batch

    def _read_ahead(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """Yield `batches` from a thread that works ahead. An error is raised at the batch that it belongs to."""
        coming = deque(self._reader.submit(next, batches, None) for _ in range(READ_AHEAD_BATCHES))
        while (batch := coming.popleft().result()) is not None:
            coming.append(self._reader.submit(next, batches, None))
            yield batch

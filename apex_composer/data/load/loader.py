"""The training loader, which reads one rank's part of each batch ahead of its use."""

import itertools
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import numpy as np
import torch

from apex_composer.data.load.batches import Batch, collate
from apex_composer.data.load.fetcher import Fetcher
from apex_composer.data.load.order import LANES, Numbers, Order
from apex_composer.data.shards.folder import TokenRows
from apex_composer.data.shards.mds import ShardSet
from apex_composer.data.shards.rows import Row

FETCH_AHEAD_BATCHES = 8
READ_AHEAD_BATCHES = 2


def order_of(sets: Sequence[tuple[TokenRows, int]], global_batch_size: int, seed: int, lanes: int) -> Order:
    shard_sizes = [(np.diff(rows.shards.first_rows), count) for rows, count in sets]
    return Order(shard_sizes, global_batch_size, seed, lanes)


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
        lanes: int = LANES,
    ) -> None:
        if global_batch_size % ranks:
            raise ValueError(f"a global batch of {global_batch_size} does not divide among {ranks} ranks")
        self.batch_size = global_batch_size // ranks  # Composer reads this for `auto` microbatches
        self.collate_fn = partial(collate, mask_documents=mask_documents)
        self.fetcher = Fetcher()
        self._sets = [rows for rows, _ in sets]
        self._pinned = pinned
        self._order = order_of(sets, global_batch_size, seed, lanes)
        self._own = slice(rank * self.batch_size, (rank + 1) * self.batch_size)
        self._start = 0, 0  # the epoch and the batch at which the next iteration begins
        self._position = -1  # of the first batch in `_coming`, counted over all epochs
        self._coming: deque[Future[Batch]] = deque()
        on_this_gpu = None
        if pinned:
            # A new thread starts on the first GPU, and pinning would then take memory there for every rank.
            on_this_gpu = partial(torch.cuda.set_device, torch.cuda.current_device())
        self._reader = ThreadPoolExecutor(1, thread_name_prefix="batches", initializer=on_this_gpu)

    def __len__(self) -> int:
        return self._order.batches

    def __iter__(self) -> Iterator[Batch]:
        epoch, batch = self._start
        self._start = epoch + 1, 0
        return map(self.take, range(epoch * len(self) + batch, (epoch + 1) * len(self)))

    def seek(self, epoch: int, batch: int) -> None:
        """Make the next iteration start at the given batch of the given epoch."""
        self._start = epoch, batch

    def upcoming(self, position: int) -> Future[Batch]:
        """Start to read the batch at `position`, counted from 0 over all epochs, and return its future."""
        if position != self._position:
            self._position = position
            self._batches = self._read_from(position)
            self._coming.clear()
        while len(self._coming) < READ_AHEAD_BATCHES:
            self._coming.append(self._reader.submit(next, self._batches))
        return self._coming[0]

    def close(self) -> None:
        self.fetcher.close()  # first, since the reader may be waiting for it
        self._reader.shutdown(cancel_futures=True)

    def take(self, position: int) -> Batch:
        """Wait for the batch at `position`, and start to read the next, which then needs no new shuffle."""
        batch = self.upcoming(position).result()
        self._coming.popleft()
        self._position += 1
        self.upcoming(self._position)
        return batch

    def _read_from(self, position: int) -> Iterator[Batch]:
        """Read batches through all later epochs, while other threads fetch the shards of the next few."""
        first, skipped = divmod(position, len(self))
        for epoch in itertools.count(first):
            order = self._order.epoch(epoch)[skipped:, self._own].copy()
            skipped = 0
            for index, pairs in enumerate(order):
                window = order[index : index + FETCH_AHEAD_BATCHES]
                if index:  # The window's other batches were requested in the steps before.
                    window = window[-1:]
                for shards, shard in self._shards_of(window.reshape(-1, 2)):
                    self.fetcher.request(shards, shard)
                batch = self.collate_fn([self._row(number, row) for number, row in pairs.tolist()])
                if self._pinned:
                    batch = {name: each.pin_memory() for name, each in batch.items()}
                yield batch

    def _row(self, number: int, row: int) -> Row:
        shards = self._sets[number].shards
        self.fetcher.require(shards, shards.shard_of(row))
        return self._sets[number][row]

    def _shards_of(self, pairs: Numbers) -> Iterator[tuple[ShardSet, int]]:
        for number, row in pairs.tolist():
            yield self._sets[number].shards, self._sets[number].shards.shard_of(row)

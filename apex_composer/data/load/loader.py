"""The training loader, which reads one rank's part of each batch ahead of its use."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import torch

from apex_composer.data.load.batches import Batch, collate
from apex_composer.data.load.fetcher import Fetcher
from apex_composer.data.load.order import Order
from apex_composer.data.shards.lengths import CutRows
from apex_composer.data.shards.mds import ShardSet
from apex_composer.data.shards.rows import Numbers, Row

FETCH_AHEAD_BATCHES = 8
READ_AHEAD_BATCHES = 2


class TrainLoader:
    """One rank's part of every global batch. Each iteration gives the next epoch.

    The loader's batch 0 is the order's batch `offset`. The rows are tokenized already, so one thread that
    reads ahead keeps up, and no worker processes are needed.
    """

    def __init__(
        self,
        sets: Sequence[CutRows],
        order: Order,
        *,
        rank: int,
        ranks: int,
        mask_documents: bool,
        pinned: bool = False,
        offset: int = 0,
    ) -> None:
        if order.global_batch_size % ranks:
            raise ValueError(
                f"a global batch of {order.global_batch_size} does not divide among {ranks} ranks"
            )
        self.batch_size = order.global_batch_size // ranks  # Composer reads this for `auto` microbatches
        self.collate_fn = partial(collate, mask_documents=mask_documents)
        self.fetcher = Fetcher()
        self._sets = sets
        self._pinned = pinned
        self._order = order
        self._offset = offset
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
        first, skipped = divmod(position + self._offset, len(self))
        for order in self._order.epochs(first):
            order = order[skipped:, self._own].copy()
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
        rows = self._sets[number]
        self.fetcher.require(rows.shards, rows.shard_of(row))
        return rows[row]

    def _shards_of(self, pairs: Numbers) -> Iterator[tuple[ShardSet, int]]:
        for number, row in pairs.tolist():
            yield self._sets[number].shards, self._sets[number].shard_of(row)

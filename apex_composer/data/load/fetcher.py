"""Downloading and checking shards ahead of their use, in threads that a run can walk away from."""

import threading
from concurrent.futures import CancelledError, Future, wait

from apex_composer.data.shards.mds import ShardSet
from apex_composer.files.retries import giving_up_when
from apex_composer.files.threads import in_thread

FETCH_THREADS = 4


class Fetcher:
    """Makes shards ready to read, a few at a time. After `close`, nothing waits for a download."""

    def __init__(self) -> None:
        self._slots = threading.Semaphore(FETCH_THREADS)
        self._closed = threading.Event()
        self._under_way: dict[tuple[ShardSet, int], Future[None]] = {}

    def request(self, shards: ShardSet, shard: int) -> Future[None] | None:
        """Start to fetch a shard, unless that is under way. Return None if the shard can be read now."""
        future = self._under_way.get((shards, shard))
        if future and not future.done():
            return future
        if shards.is_ready(shard):
            return None
        if future and future.exception():
            return future  # `require` raises its error.
        future = in_thread(lambda: self._fetch(shards, shard), "shards")
        self._under_way[shards, shard] = future
        return future

    def require(self, shards: ShardSet, shard: int) -> None:
        """Wait until a shard has been fetched, or raise the reason why it could not be."""
        if future := self.request(shards, shard):
            while not wait([future], timeout=0.1).done:
                if self._closed.is_set():
                    raise CancelledError
            self._under_way.pop((shards, shard), None)
            future.result()

    def close(self) -> None:
        self._closed.set()

    def _fetch(self, shards: ShardSet, shard: int) -> None:
        with self._slots, giving_up_when(lambda overdue: overdue or self._closed.is_set()):
            if not self._closed.is_set():
                shards.fetch(shard)

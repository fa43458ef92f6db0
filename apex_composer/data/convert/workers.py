"""Running tasks in this process, in others on this machine, or on a Dask cluster."""

import logging
import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager, suppress
from functools import lru_cache
from itertools import islice, pairwise
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from apex_composer.errors import Outage, RunFailed, UserError

log = logging.getLogger(__name__)

Task = TypeVar("Task")
Result = TypeVar("Result")

_TRIES = 3
_BATCHES_A_WORKER = 4
_WAKE_SECONDS = 5
_CONNECT_SECONDS = 5
_KEEPS_DYING = (
    "A worker died each time that it ran one task, perhaps for lack of memory. Give each more, as by fewer "
    "--workers, and run the same command."
)


class Workers:
    """Runs tasks in this process. The subclasses run them elsewhere, and run a lost worker's task again."""

    is_here = True

    def count(self) -> int:
        return 1

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        while_waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[Result]:
        """Yield the tasks' results in order, or raise the first one's error. A worker unpickles `function` once."""
        return map(function, tasks)

    def on_each_machine(self, function: Callable[[], None]) -> None:
        function()

    def batches(self, items: Sequence[Task]) -> list[Sequence[Task]]:
        """Cut items into a few runs for each worker. What is made of them must not depend on the cuts."""
        count = min(len(items), _BATCHES_A_WORKER * self.count())
        edges = [len(items) * index // max(1, count) for index in range(count + 1)]
        return [items[first:last] for first, last in pairwise(edges)]


@contextmanager
def started(processes: int, scheduler: str | None) -> Iterator[Workers]:
    """Yield the workers of a Dask scheduler, or else that many processes. A single one is this process."""
    if scheduler:
        with _connected(scheduler) as client:
            yield _Cluster(client)
    elif processes > 1:
        with closing(_Processes(processes)) as workers:
            yield workers
    else:
        yield Workers()


class _Elsewhere(Workers):
    is_here = False

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        while_waiting: Callable[[], None] = lambda: None,
    ) -> Iterator[Result]:
        shared = self._share(pickle.dumps((Path.cwd(), function)))
        unsent = iter(tasks)
        in_order: deque[Future[Any]] = deque()
        running: set[Future[Any]] = set()
        while True:
            running = {each for each in running if not each.done()}
            for task in islice(unsent, max(0, 2 * self.count() - len(running))):
                in_order.append(self._submit(shared, pickle.dumps(task)))
                running.add(in_order[-1])
            if not in_order:
                return
            if in_order[0].done():
                yield in_order.popleft().result()
            else:
                futures.wait(running, _WAKE_SECONDS, futures.FIRST_COMPLETED)
                while_waiting()

    def _share(self, function: bytes) -> Any:
        return function

    def _submit(self, shared: Any, task: bytes) -> Future[Any]:
        raise NotImplementedError


class _Processes(_Elsewhere):
    """Each process is a pool of its own, since a pool that loses one process ends all the others."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._threads = ThreadPoolExecutor(count)
        self._pools: dict[int, ProcessPoolExecutor] = {}  # by the thread that waits for each
        # The processes end as soon as this pipe closes, as it also does when their parent is killed.
        self._watched, self._lifeline = multiprocessing.Pipe(duplex=False)

    def count(self) -> int:
        return self._count

    def close(self) -> None:
        self._lifeline.close()
        self._threads.shutdown(cancel_futures=True)
        for pool in self._pools.values():
            pool.shutdown()
        self._watched.close()

    def _submit(self, shared: Any, task: bytes) -> Future[Any]:
        return self._threads.submit(self._run, shared, task)

    def _run(self, function: bytes, task: bytes) -> Any:
        thread = threading.get_ident()
        for _ in range(_TRIES):
            if self._lifeline.closed:
                break
            if thread not in self._pools:
                spawn = multiprocessing.get_context("spawn")  # obstore hangs after a fork.
                self._pools[thread] = ProcessPoolExecutor(1, spawn, _end_with, (self._watched,))
            try:
                return self._pools[thread].submit(_call, function, task).result()
            except BrokenProcessPool:
                self._pools.pop(thread).shutdown()
        raise RunFailed(_KEEPS_DYING)


def _end_with(watched: Connection) -> None:
    def watch() -> None:
        watched.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent answers Ctrl-C for all.
    threading.Thread(target=watch, daemon=True).start()


class _Cluster(_Elsewhere):
    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)

    def count(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def on_each_machine(self, function: Callable[[], None]) -> None:
        with suppress(OSError):
            self._client.run(function, on_error="ignore")

    def _share(self, function: bytes) -> Any:
        # Unlike scattered data, a task's result is made again if its workers are lost.
        return self._client.submit(bytes, function, pure=False)

    def _submit(self, shared: Any, task: bytes) -> Future[Any]:
        return self._executor.submit(_call, shared, task)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        import dask
        import distributed
        from distributed.comm import CommClosedError
    except ImportError:
        raise UserError(
            "--scheduler needs Dask. Install the extra `cluster`, here and on the workers."
        ) from None
    try:
        # A client keeps its timeout for all later requests, which a busy scheduler may take longer to answer.
        distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False).close()
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:  # The last is for TLS without certificates.
        raise UserError(
            f"--scheduler {address}: {error}. Give the address that `dask scheduler` prints, such as tcp://node1:8786."
        ) from None
    # A tokenizer is large enough for Dask to warn of it.
    with client, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1GB"}):
        try:
            if not client.nthreads():
                log.warning("The scheduler %s has no workers yet. Waiting for them.", address)
            yield client
        except distributed.KilledWorker:
            raise RunFailed(_KEEPS_DYING) from None
        except Exception as error:
            is_lost = isinstance(error, ConnectionError | CommClosedError | futures.CancelledError)
            if client.status == "running" and not is_lost:
                raise
            raise Outage(
                f"The scheduler {address} is gone. The same command goes on when it is back."
            ) from None


def _call(function: bytes, task: bytes) -> Any:
    folder, loaded = _loaded(function)
    with suppress(FileNotFoundError):  # Workers that only use buckets need not have it.
        os.chdir(folder)
    return loaded(pickle.loads(task))


_loaded = lru_cache(maxsize=1)(pickle.loads)

"""Work that every rank does in a thread beside training, one job at a time."""

import logging
import threading
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import torch.distributed
from composer.utils import dist
from torch.distributed import ProcessGroup

from apex_composer.errors import RunFailed
from apex_composer.training.ranks import T, on_every_rank

log = logging.getLogger(__name__)

THREAD_NAME = "checkpoint"
_SECONDS_TO_GIVE_UP = 1.0


class Background:
    """Runs jobs whose collectives go through `group`, so that they cannot interleave with training's.

    Every rank must build this, and start the same jobs. Where the ranks cannot form such a group, `threaded`
    is false, and `start` does the job before it returns.
    """

    def __init__(self, timeout: float) -> None:
        self.group = _gloo_group(timeout) if dist.get_world_size() > 1 else None
        self.threaded = self.group is not None or dist.get_world_size() == 1
        self._thread: threading.Thread | None = None
        self._failure: BaseException | None = None
        self._idle = threading.Event()
        self._idle.set()
        self._given_up = False

    @property
    def busy(self) -> bool:
        return not self._idle.is_set()

    @property
    def failed(self) -> bool:
        """Whether the last job has ended in an error, which `wait` will raise."""
        return self._failure is not None

    def start(self, job: Callable[[], None]) -> None:
        def run() -> None:
            try:
                job()
            except BaseException as failure:  # torch's CheckpointException is not an Exception
                self._failure = failure
            finally:
                self._idle.set()

        self.wait()
        self._idle.clear()
        if self.threaded:
            # A daemon, so that a write that is stuck cannot keep the process from obeying a second Ctrl-C.
            self._thread = threading.Thread(target=run, name=THREAD_NAME, daemon=True)
            self._thread.start()
        else:
            run()

    def wait(self) -> None:
        """Wait until the current job is over, and raise its error if it had one."""
        # Not `join` alone: after a KeyboardInterrupt in it, Python takes a running thread for finished.
        self._idle.wait()
        if self._thread:
            self._thread.join()
        failure, self._thread, self._failure = self._failure, None, None
        if failure:
            raise failure

    def give_up(self) -> None:
        """Make the job's next `check` raise, and wait only a moment for that."""
        self._given_up = True
        if self._thread:
            self._thread.join(_SECONDS_TO_GIVE_UP)

    def check(self) -> None:
        """Raise if the job has been given up. A job calls this at each point where it can safely stop."""
        if self._given_up:
            raise RunFailed("A second Ctrl-C stopped the save. The same command resumes the run.")

    def close(self) -> None:
        """End the group and its threads, unless a job that was given up may still be inside it."""
        if self.group is not None and not self.busy:
            torch.distributed.destroy_process_group(self.group)
            self.group = None

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in the order of the ranks."""
        values = [value] * dist.get_world_size()
        if len(values) > 1:
            torch.distributed.all_gather_object(values, value, self.group)
        return values

    def on_every_rank(self, work: Callable[[], T]) -> T:
        """`ranks.on_every_rank` through this group. It also fails if the job has been given up."""

        def checked() -> T:
            self.check()
            return work()

        return on_every_rank(checked, self.gather)


def _gloo_group(timeout: float) -> ProcessGroup | None:
    group, obstacle = None, None
    try:
        group = torch.distributed.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
    except RuntimeError as error:
        obstacle = str(error)
    if obstacle := next(filter(None, dist.all_gather_object(obstacle)), None):
        log.warning(
            "Training will wait for each save, because the ranks cannot reach one another through gloo (%s). "
            "Set GLOO_SOCKET_IFNAME to the network interface that joins the nodes.",
            obstacle,
        )
        return None
    return group

"""Work that every rank does in a thread beside training, one job at a time.

`dcp.async_save` ends when the tensors are written. Hashing, publishing and uploading them is done here.
"""

import logging
from collections.abc import Callable
from concurrent.futures import Future, wait
from datetime import timedelta
from typing import Any

import torch.distributed
from composer.utils import dist
from torch.distributed import ProcessGroup

from apex_composer.files.threads import in_thread
from apex_composer.training.ranks import T, on_every_rank

log = logging.getLogger(__name__)

THREAD_NAME = "checkpoint"


class Background:
    """Runs jobs whose collectives go through `group`, so that they cannot interleave with training's.

    Every rank must build this, and start the same jobs. Where the ranks cannot form such a group, `threaded`
    is false, and `start` does the job before it returns.
    """

    def __init__(self, timeout: float) -> None:
        self.group = _gloo_group(timeout) if dist.is_initialized() else None
        self.threaded = self.group is not None or not dist.is_initialized()
        self._job: Future[None] | None = None

    @property
    def busy(self) -> bool:
        return self._job is not None and not self._job.done()

    @property
    def failed(self) -> bool:
        """Whether the last job has ended in an error, which `wait` will raise."""
        return self._job is not None and self._job.done() and self._job.exception() is not None

    def start(self, job: Callable[[], None]) -> None:
        if self.threaded:
            self._job = in_thread(job, THREAD_NAME)
            return
        self._job = Future()
        try:
            job()
            self._job.set_result(None)
        except BaseException as failure:  # torch's CheckpointException is not an Exception
            self._job.set_exception(failure)

    def wait(self) -> None:
        """Wait until the current job is over, and raise its error if it had one."""
        if job := self._job:
            wait([job])
            self._job = None
            job.result()

    def close(self) -> None:
        if self.group is not None:
            torch.distributed.destroy_process_group(self.group)
            self.group = None

    def gather(self, value: Any) -> list[Any]:
        """Return every rank's value, in the order of the ranks."""
        values = [value] * dist.get_world_size()
        if len(values) > 1:
            torch.distributed.all_gather_object(values, value, self.group)
        return values

    def on_every_rank(self, work: Callable[[], T]) -> T:
        """Do `work`, and raise on all ranks if it fails on one."""
        return on_every_rank(work, self.gather)


def _gloo_group(timeout: float) -> ProcessGroup | None:
    group = None
    obstacle = None
    try:
        group = torch.distributed.new_group(backend="gloo", timeout=timedelta(seconds=timeout))
    except RuntimeError as error:
        obstacle = str(error)
    if obstacles := list(filter(None, dist.all_gather_object(obstacle))):
        log.warning(
            "Training will wait for each save, because the ranks cannot reach one another through gloo (%s). "
            "Set GLOO_SOCKET_IFNAME to the network interface that joins the nodes.",
            obstacles[0],
        )
        return None
    return group

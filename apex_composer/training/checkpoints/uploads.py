"""Copying checkpoints to `save_folder`. A failure there never stops training, since the checkpoint is on disk."""

import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import wait
from pathlib import Path

from composer.utils import dist

from apex_composer.errors import Outage, RunFailed, UserError
from apex_composer.files.retries import giving_up_when, patience
from apex_composer.files.threads import in_thread
from apex_composer.runs.checkpoints import Checkpoint, Keep, checkpoint_name
from apex_composer.runs.remote import RemoteStore
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.checkpoints.background import Background
from apex_composer.training.ranks import T, is_first, on_every_rank

log = logging.getLogger(__name__)

GRACE_SECONDS = 5  # how long a failing upload may hold up the next save, or a silent one a signal
LAST_GRACE_SECONDS = 120  # the same for a job's last checkpoint, whose machine may be about to go


def upload_now(url: str, checkpoint: Checkpoint, keep: Keep) -> None:
    """Upload a checkpoint before training begins."""
    _upload(RemoteStore(url), checkpoint.path, keep, on_every_rank)


def _upload(
    remote: RemoteStore, path: Path, keep: Keep, together: Callable[[Callable[[], None]], None]
) -> None:
    """Upload a checkpoint, with each rank sending a part. `together` does a step on every rank."""
    together(lambda: remote.require_claim() if is_first() else None)
    together(lambda: remote.upload_part(path, dist.get_global_rank(), dist.get_world_size()))
    together(lambda: remote.complete(path, keep) if is_first() else None)


class Uploads:
    """Copies each checkpoint to `save_folder`, from the thread that has written it.

    A failed upload is tried again until a newer checkpoint takes its place.
    """

    def __init__(self, url: str, keep: Keep, background: Background, stop: StopRequest) -> None:
        self._remote = RemoteStore(url, self._has_moved)
        self._keep = keep
        self._background = background
        self._stop = stop
        self._deadline = math.inf  # when a failing upload is given up
        self._moved_at = 0.0  # when the upload last made progress
        self._pressed = False  # whether the job is ending, so that a silent upload is given up too
        self._grace: float = GRACE_SECONDS
        self._has_branch_point = False

    def hurry(self, *, pressed: bool = False) -> None:
        """Cut the current upload's retries short, since training waits for it. `pressed` means the job is ending."""
        self._deadline = min(self._deadline, time.monotonic() + self._grace)
        self._pressed |= pressed

    def begin(self, *, stopping: bool) -> None:
        """Lift the deadline for the upload of a new checkpoint. With `stopping`, it is the job's last."""
        self._deadline = math.inf
        self._grace = GRACE_SECONDS
        if stopping:
            self._grace = max(GRACE_SECONDS, min(LAST_GRACE_SECONDS, patience()))

    def send(self, checkpoint: Checkpoint, *, pausing: bool, last: bool) -> None:
        """Upload a checkpoint. A failure is only a warning, unless this is the `last` of the whole run."""
        path = checkpoint.path
        if self._deadline < math.inf:  # The time that the write took does not count against the upload.
            self._deadline = time.monotonic() + self._grace
        while True:
            try:
                _upload(self._remote, path, self._keep, self._on_every_rank)
                self._send_branch_point(checkpoint)
                return
            except (Outage, UserError) as error:
                failed = f"{path} is saved, but its upload failed. {error}"
                if last and isinstance(error, Outage):
                    raise Outage(failed) from None
                if last:
                    raise RunFailed(f"{failed} The same command then finishes the run.") from None
                # Ranks can fail for different reasons, and must all leave this loop together.
                gives_up = pausing or self._deadline < math.inf or isinstance(error, UserError)
                if any(self._background.gather(gives_up)):
                    log.warning("%s The next save or start tries again.", failed)
                    return
                time.sleep(1)

    def _send_branch_point(self, sent: Checkpoint) -> None:
        """Upload the branch point if the bucket lacks it, since no newer checkpoint can take its place."""
        point = self._keep.branch_point
        if point is None or point > sent.batch or self._has_branch_point:
            return
        path = sent.path.with_name(checkpoint_name(point))
        missing = self._on_every_rank(
            lambda: is_first() and path.exists() and path.name not in self._remote.uploaded()
        )
        if any(self._background.gather(missing)):
            _upload(self._remote, path, self._keep, self._on_every_rank)
        self._has_branch_point = True

    def _has_moved(self) -> None:
        self._moved_at = time.monotonic()

    def _on_every_rank(self, transfer: Callable[[], T]) -> T:
        """Do `transfer` on every rank, in a thread that is left behind if the job must end while it is silent."""

        def patiently() -> T:
            with giving_up_when(lambda overdue: overdue or time.monotonic() > self._deadline):
                return transfer()

        def watched() -> T:
            self._moved_at = time.monotonic()
            future = in_thread(patiently, "upload")
            while not wait([future], timeout=0.1).done:
                out_of_time = self._stop.seconds_left() <= 0
                if out_of_time:
                    self._grace = GRACE_SECONDS
                if self._stop.signalled or out_of_time:
                    self.hurry(pressed=True)
                if self._pressed and time.monotonic() > max(self._deadline, self._moved_at + self._grace):
                    raise Outage(f"{self._remote.url} does not answer, and the job has no time to wait.")
            return future.result()

        return self._background.on_every_rank(watched)

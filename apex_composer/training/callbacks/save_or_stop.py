"""Deciding after each batch whether the run saves, and whether it stops."""

import time

from composer import Callback, Logger, State

from apex_composer.errors import RunPaused, UserError
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.recipe.times import parse_clock
from apex_composer.training.callbacks.prefetcher import Prefetcher
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.checkpoints.checkpointer import Checkpointer
from apex_composer.training.ranks import barrier, true_on_any_rank


class SaveOrStop(Callback):
    """Saves on schedule, at the end, and before the run stops on a signal, at its time limit or for lack of data."""

    def __init__(
        self, checkpointer: Checkpointer, timeline: Timeline, stop: StopRequest, prefetcher: Prefetcher
    ) -> None:
        self._checkpointer = checkpointer
        self._timeline = timeline
        self._stop = stop
        self._prefetcher = prefetcher
        self._longest_batch = 0.0

    def fit_start(self, state: State, logger: Logger) -> None:
        self._saved_at = self._batch_began = time.monotonic()

    def batch_checkpoint(self, state: State, logger: Logger) -> None:
        batch = state.timestamp.batch.value
        last = batch == self._timeline.total
        self._longest_batch = max(self._longest_batch, time.monotonic() - self._batch_began)
        interval = self._timeline.recipe.save_interval
        if batch == self._timeline.branch_point:
            due = True
        elif seconds := parse_clock(interval):
            due = time.monotonic() - self._saved_at >= seconds
        else:
            due = batch % self._timeline.batches(interval) == 0
        # Going on takes the time for any save that is due, for one more batch, and for the save after that.
        needed = self._longest_batch + self._checkpointer.seconds_for(2 if due else 1)
        out_of_time = self._stop.seconds_left() < needed
        starved = not (last or self._prefetcher.is_ready(batch))
        # Signals, clocks and threads differ between ranks; all must save, or stop, at the same batch.
        own = [due, self._stop.signalled, out_of_time, self._checkpointer.failed, starved]
        due, signalled, out_of_time, failed, starved = true_on_any_rank(own)
        if failed:
            self._checkpointer.wait()  # This raises the failure, unless another save can make up for it.
        no_data = None
        if starved and not (signalled or out_of_time):
            no_data = self._prefetcher.wait(batch)
        stopping = last or signalled or out_of_time or no_data is not None
        is_wanted = self._timeline.recipe.keep_weights or not last
        if is_wanted and (due or failed or stopping):
            self._checkpointer.save(
                state, stopping=stopping, pressed=signalled or isinstance(no_data, RunPaused)
            )
            self._saved_at = time.monotonic()
        if stopping:
            self._checkpointer.wait()
            barrier()  # No rank closes the background's group while another still reads from it.
        if stopping and not last:
            saved = f"Saved and stopped after batch {batch} of {self._timeline.total}"
            if no_data:
                ending = RunPaused if isinstance(no_data, RunPaused) else UserError
                raise ending(f"{saved}. {no_data}")
            cause = "on a signal" if signalled else "at `time_limit`"
            raise RunPaused(f"{saved}, {cause}. The same command resumes the run.")
        self._batch_began = time.monotonic()

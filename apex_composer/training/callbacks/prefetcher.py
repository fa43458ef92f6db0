"""Waiting for the next batch's data between batches, where a run can still save and stop."""

import time
from collections.abc import Iterable
from concurrent.futures import Future, wait
from typing import Any

from composer.utils import dist

from apex_composer.data.load.loader import TrainLoader
from apex_composer.data.shards.lengths import CutRows
from apex_composer.data.shards.mds import ShardSet
from apex_composer.errors import RunPaused, UserError
from apex_composer.evaluation.held_out import HeldOut, measured_part
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.callbacks.held_out import max_eval_rows
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.ranks import on_every_rank

_SECONDS_BETWEEN_LOOKS = 0.5
_WHILE_WAITING = "while the run waited for its data. The same command resumes it."


class Prefetcher:
    """Fetches the rows of the next batch and of its evaluation, and waits for them between batches.

    A read that stalled or failed inside a batch would leave the other ranks in a collective, with nothing saved.
    `assessed` has the rows of APEX's pre-assessment, and `waited` the seconds that the last batch was held up.
    """

    def __init__(
        self,
        loader: TrainLoader,
        held_out: HeldOut,
        assessed: Iterable[tuple[CutRows, int]],
        timeline: Timeline,
        stop: StopRequest,
    ) -> None:
        recipe = timeline.recipe
        self._loader = loader
        self._stop = stop
        self._interval = timeline.batches(recipe.eval_interval)
        self._last = timeline.total
        self._evaluated: set[tuple[ShardSet, int]] = set()
        for rows in (*held_out.domains.values(), *held_out.watch.values()):
            whole, part = measured_part(rows, max_eval_rows(recipe))
            shards = range(whole.shard_of(part[0]), whole.shard_of(part[-1]) + 1)
            self._evaluated |= {(whole.shards, shard) for shard in shards}
        self._assessed = {(rows.shards, rows.shard_of(row)) for rows, row in assessed}
        self.waited = 0.0

    def is_ready(self, done: int) -> bool:
        """Whether this rank has the data of the batch that follows `done` others."""
        self.waited = 0.0
        return all(each.done() and not each.exception() for each in self._needed(done))

    def wait(self, done: int) -> RunPaused | UserError | None:
        """Wait until every rank is ready, or return the reason to stop instead. If one rank stops, all do."""
        began = time.perf_counter()
        needed = self._needed(done)

        def is_pending() -> bool:
            finished, pending = wait(needed, _SECONDS_BETWEEN_LOOKS)
            for each in finished:
                each.result()  # raises if the read has failed
            if pending and self._stop.signalled:
                raise RunPaused(f"A signal came {_WHILE_WAITING}")
            if pending and self._stop.seconds_left() <= 0:
                raise RunPaused(f"`time_limit` passed {_WHILE_WAITING}")
            return bool(pending)

        try:
            while any(dist.all_gather_object(on_every_rank(is_pending))):
                pass
        except (RunPaused, UserError) as reason:
            return reason
        self.waited = time.perf_counter() - began
        return None

    def _needed(self, done: int) -> list[Future[Any]]:
        """Request what the batch after `done` others needs, and return the reads to wait for."""
        batch = done + 1
        shards = set()
        if done == 0 or batch % self._interval == 0 or batch == self._last:
            shards |= self._evaluated
        if done == 0:
            shards |= self._assessed
        fetches = (self._loader.fetcher.request(*each) for each in shards)
        return [self._loader.upcoming(done), *filter(None, fetches)]

"""Waiting for the next batch's data between batches, where a run can still save and stop."""

import time
from collections.abc import Iterable
from concurrent.futures import Future, wait
from typing import Any

from composer.utils import dist
from torch.utils.data import Subset

from apex_composer.data.load.loader import TrainLoader
from apex_composer.data.shards.folder import TokenRows
from apex_composer.data.shards.mds import ShardSet
from apex_composer.errors import RunPaused, UserError
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.ranks import on_every_rank

_SECONDS_BETWEEN_LOOKS = 0.5


class Supply:
    """Knows whether all the rows that a batch needs are at hand, those of its evaluation included.

    A read that stalled or failed inside a batch would leave the other ranks in a collective, with nothing saved.
    `assessed` has the rows of APEX's pre-assessment, and `waited` the seconds that the last batch was held up.
    """

    def __init__(
        self,
        loader: TrainLoader,
        held_out: HeldOut,
        assessed: Iterable[tuple[TokenRows, int]],
        timeline: Timeline,
        stop: StopRequest,
    ) -> None:
        recipe = timeline.recipe
        self._loader, self._stop, self._last = loader, stop, timeline.total
        self._interval, subset = timeline.batches(recipe.eval_interval), recipe.eval_subset_num_batches
        most = subset * recipe.global_train_batch_size if subset else None
        sets = (*held_out.domains.values(), *held_out.watch.values())
        self._evaluated = {each for rows in sets for each in _shards_of(rows, most)}
        self._assessed = {(rows.shards, rows.shards.shard_of(row)) for rows, row in assessed}
        self.waited = 0.0

    def is_ready(self, done: int) -> bool:
        """Whether this rank has the data of the batch that follows `done` others."""
        self.waited = 0.0
        return all(each.done() and not each.exception() for each in self._needed(done))

    def wait(self, done: int) -> RunPaused | UserError | None:
        """Wait until every rank is ready, or return the reason to stop instead. If one rank stops, all do."""
        began, needed = time.perf_counter(), self._needed(done)

        def look() -> bool:
            over, pending = wait(needed, _SECONDS_BETWEEN_LOOKS)
            for each in over:
                each.result()
            if pending and (self._stop.signalled or self._stop.seconds_left() <= 0):
                cause = "A signal came" if self._stop.signalled else "`time_limit` passed"
                raise RunPaused(f"{cause} while the run waited for its data. The same command resumes it.")
            return bool(pending)

        try:
            while any(dist.all_gather_object(on_every_rank(look))):
                pass
        except (RunPaused, UserError) as reason:
            return reason
        self.waited = time.perf_counter() - began
        return None

    def _needed(self, done: int) -> list[Future[Any]]:
        evaluates = done == 0 or (done + 1) % self._interval == 0 or done + 1 == self._last
        shards = (self._evaluated if evaluates else set()) | (set() if done else self._assessed)
        fetches = (self._loader.fetcher.request(*each) for each in shards)
        return [self._loader.upcoming(done), *filter(None, fetches)]


def _shards_of(rows: Any, most: int | None) -> set[tuple[ShardSet, int]]:
    """The shards that hold the first `most` rows of a held-out set."""
    whole: Any = rows.dataset if isinstance(rows, Subset) else rows
    part, shards = (rows.indices if isinstance(rows, Subset) else range(len(rows)))[:most], whole.shards
    return {(shards, each) for each in range(shards.shard_of(part[0]), shards.shard_of(part[-1]) + 1)}

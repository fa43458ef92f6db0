"""Rewriting the run's report after each evaluation."""

import logging

from composer import Callback, Logger, State

from apex_composer.report.page import write_report
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.start import folder_of
from apex_composer.training.ranks import is_first

log = logging.getLogger(__name__)


class LiveReport(Callback):
    def __init__(self, timeline: Timeline) -> None:
        self._folder = folder_of(timeline.recipe)
        self._interval = timeline.batches(timeline.recipe.eval_interval)
        self._last = timeline.total
        self._warned = False

    def batch_end(self, state: State, logger: Logger) -> None:
        batch = state.timestamp.batch.value
        if not is_first() or batch % self._interval or batch == self._last:  # `train` writes the last one.
            return
        try:
            write_report([self._folder.path], self._folder.report)
        except Exception as error:
            if not self._warned:
                log.warning("The report could not be refreshed: %s", error)
            self._warned = True

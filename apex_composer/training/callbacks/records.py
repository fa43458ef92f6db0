"""Writing metrics.jsonl and stages.jsonl, and warning of loss spikes."""

import logging
import math
import statistics
import time
from collections import deque
from collections.abc import Sequence
from typing import Any

from composer import Callback, Logger, State
from composer.callbacks.speed_monitor import get_gpu_flops_available
from composer.utils import dist

from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.prefetcher import Prefetcher
from apex_composer.training.callbacks.progress import ProgressDisplay
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.ranks import is_first

log = logging.getLogger(__name__)


def is_spike(loss: float, recent: Sequence[float]) -> bool:
    """Whether a loss exceeds the median of 20 or more recent ones by both 10% and six robust standard deviations."""
    if len(recent) < 20:
        return False
    median = statistics.median(recent)
    deviation = 1.4826 * statistics.median(abs(value - median) for value in recent)
    return loss > median + max(6 * deviation, 0.1 * median)


class Records(Callback):
    """Writes each batch's figures to the run's logs, the trackers and the progress display."""

    def __init__(
        self, timeline: Timeline, steps: Steps, prefetcher: Prefetcher, flops_a_token: float, other_data: int
    ) -> None:
        self._other_data = other_data  # the batches of earlier phases whose losses are on another scale
        self._folder = folder_of(timeline.recipe)
        self._steps = steps
        self._prefetcher = prefetcher
        self._flops_a_token = flops_a_token
        self._display = ProgressDisplay(timeline.total, timeline.recipe.progress_bar)
        self._recent: deque[float] = deque(maxlen=100)  # the losses that a spike is judged against

    def fit_start(self, state: State, logger: Logger) -> None:
        self._peak_flops = get_gpu_flops_available(state) * dist.get_world_size()
        if is_first():
            earlier = self._folder.read("metrics")[self._other_data :]
            self._recent.extend(line["loss"] for line in earlier if "skipped" not in line)

    def before_dataloader(self, state: State, logger: Logger) -> None:
        self._began = time.perf_counter()

    def batch_end(self, state: State, logger: Logger) -> None:
        now = state.timestamp
        seconds = time.perf_counter() - self._began + self._prefetcher.waited
        speed = (now.token.value - state.previous_timestamp.token.value) / seconds
        figures = {
            "lr": self._steps.lr,
            "grad_norm": self._steps.grad_norm,
            "seconds": seconds,
            "tokens_per_second": speed,
        }
        if self._peak_flops:
            figures["mfu"] = speed * self._flops_a_token / self._peak_flops
        logger.log_metrics({f"train/{key}": value for key, value in figures.items()})

        loss = state.total_loss_dict["loss/train/total"]
        line: dict[str, Any] = {"batch": now.batch.value, "tokens": now.token.value}
        for key, value in {"loss": loss, **figures}.items():
            line[key] = value if math.isfinite(value) else None
        line["gpus" if state.device.name == "gpu" else "cpus"] = dist.get_world_size()
        if self._steps.skipped:
            line["skipped"] = self._steps.skipped
        else:
            if is_spike(loss, self._recent):
                line["spike"] = True
                usual = statistics.median(self._recent)
                log.warning("batch %d: loss spike, %.3f against a usual %.3f.", line["batch"], loss, usual)
            self._recent.append(loss)
        if is_first():
            self._folder.append("metrics", line)
            if self._steps.ended_stage:
                self._folder.append("stages", self._steps.ended_stage)
            self._display.update(line)

    def close(self, state: State, logger: Logger) -> None:
        self._display.close()

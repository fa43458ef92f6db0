"""A recipe's times as batch numbers, and its learning rate as a function of them."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from apex_composer.errors import UserError
from apex_composer.runs.recipe.keys import Decay, Piecewise, Recipe, WarmupStableDecay
from apex_composer.runs.recipe.method_keys import Staged
from apex_composer.runs.recipe.times import parse_clock, parse_time
from apex_composer.times import equal_edges, rewarm_factor

_PAPER_ASSESSMENT_TOKENS = 30_000_000
_MOST_STAGES = 100_000
_WARMUP_BATCHES = 40  # twice the memory of Adam's second moment, at the default β₂
_SHORT_RUN = 100  # batches


def length_factor(batches: int) -> float:
    """Return the share of a short run's rate that suits a run of this length."""
    return 1 / math.cbrt(max(1, batches / _SHORT_RUN))


def counts_epochs(recipe: Recipe) -> bool:
    """Tell whether any of the recipe's times depends on the length of an epoch."""
    return bool(re.search(r'\dep"|"stages":"epochs"', recipe.model_dump_json()))


@dataclass(frozen=True)
class Timeline:
    """A run's times in batches. They count from 1, and a time that falls inside a batch is rounded up to its end."""

    recipe: Recipe
    seq_len: int
    rows: int | None  # in one pass over the data; None if it is not converted and no time needs it
    full_rows: bool = True  # false for chat rows, which end where their text does
    found_rate: float | None = None  # for `optimizer.lr: auto`, once the run has found it
    is_last: bool = True  # false for a phase that another follows

    @property
    def batch_tokens(self) -> int:
        return self.recipe.global_train_batch_size * self.seq_len

    @property
    def epoch(self) -> int:
        """Batches in one pass."""
        assert self.rows is not None
        return self.rows // self.recipe.global_train_batch_size

    @property
    def begin(self) -> int:
        """The batches of earlier phases. A branch has none, as its times count its parent's batches."""
        return 0

    @property
    def length(self) -> int:
        return self.batches(self.recipe.max_duration)

    @property
    def total(self) -> int:
        """The number of the last batch."""
        return self.begin + self.length

    @property
    def described(self) -> str:
        return f"the run's {self.total} batches (`max_duration: {self.recipe.max_duration}`)"

    def batches(self, time: str) -> int:
        return math.ceil(self._exact(time))

    def _exact(self, time: str, *, from_end: bool = False) -> Fraction:
        """Return a time in batches. Where it is measured from matters only if the batches differ in size."""
        value, _ = parse_time(time)
        return value * self.batches_a_unit(time)

    def batches_a_unit(self, time: str) -> Fraction:
        """Return the batches that one of a time's units takes."""
        _, unit = parse_time(time)
        if unit == "tok" and not self.full_rows:
            raise UserError(
                f"`{time}`: these rows differ in length, so tokens cannot fix a batch. Use ba, ep or sp."
            )
        if unit == "ep":
            return Fraction(self.epoch)
        if unit == "dur":
            return Fraction(self.length)
        return Fraction(
            1, {"ba": 1, "sp": self.recipe.global_train_batch_size, "tok": self.batch_tokens}[unit]
        )

    @property
    def _first_edge(self) -> int:
        return self.batches(getattr(self.recipe.method, "start", None) or "0ba")

    @property
    def stage_edges(self) -> list[int]:
        """The batches done at the first stage's start, at each boundary and at the end. Empty without stages."""
        method = self.recipe.method
        total = self.total
        if not isinstance(method, Staged):
            return []
        start = self._first_edge
        if method.stages == "epochs":
            return [start, *(end for end in range(self.epoch, total, self.epoch) if end > start), total]
        if method.stages is None:
            return [start, *map(self.batches, method.boundaries or ()), total]
        return [math.ceil(edge) for edge in equal_edges(start, total, method.stages)]

    @property
    def rewarm(self) -> int:
        """The batches over which the rate rises again after each boundary."""
        return self.batches(self.recipe.method.rewarm_time or "0ba")

    @property
    def assess_rows(self) -> int:
        """The rows to assess before training: by default 1% of the run, from one batch up to the paper's 30M tokens."""
        duration = self.recipe.method.assessment
        batch = self.recipe.global_train_batch_size
        if duration is None or self.stage_edges[0]:  # A late start takes its votes from training.
            return 0
        if duration != "auto":
            return math.ceil(self._exact(duration) * batch)
        return max(batch, min(self.total * batch // 100, _PAPER_ASSESSMENT_TOKENS // self.seq_len))

    @property
    def saves(self) -> int | None:
        """How many checkpoints an uninterrupted run writes; None if that depends on the clock."""
        interval = self.recipe.save_interval
        if parse_clock(interval):
            return None
        every = self.batches(interval)
        saves = math.ceil(self.total / every) - self.begin // every
        if self.branch_point and self.branch_point % every:
            saves += 1
        return saves

    @property
    def branch_point(self) -> int | None:
        """The last batch before a `wsd` decay. A longer run branches there, so its checkpoint is saved and kept."""
        if isinstance(self.recipe.scheduler, WarmupStableDecay) and self.recipe.keep_weights:
            _, _, point, *_ = self.schedule
            if self.begin < point <= self.total:
                return point
        return None

    @property
    def schedule(self) -> list[int]:
        """The batches done at the schedule's start, at each corner from the end of the warm-up on, and at its end."""
        keys = self.recipe.scheduler
        corners = []
        if isinstance(keys, Decay):
            corners = [self.total]
        elif isinstance(keys, WarmupStableDecay):
            corners = [self._decay_start(keys), self.total]
        elif isinstance(keys, Piecewise):
            corners = list(map(self.batches, keys.milestones))
        return [0, self._warmup(), *corners, self.total]

    def _decay_start(self, keys: WarmupStableDecay) -> int:
        return self.total - math.ceil(self._exact(keys.t_decay, from_end=True))

    @property
    def warmup(self) -> int:
        """The last batch of the warm-up."""
        return self.schedule[1]

    def _warmup(self) -> int:
        """The batches of the warm-up. `auto` is 3% of the run, lengthened towards 40 batches but not beyond 30%."""
        schedule = self.recipe.scheduler
        if schedule.t_warmup != "auto":
            return self.batches(schedule.t_warmup)
        longest = self.batches("0.3dur")
        if isinstance(schedule, WarmupStableDecay):
            longest = min(longest, max(0, self._decay_start(schedule)))
        elif isinstance(schedule, Piecewise):
            longest = min(longest, self.batches(schedule.milestones[0]))
        return min(longest, max(_WARMUP_BATCHES, self.batches("0.03dur")))

    @property
    def peak(self) -> float | None:
        """The rate after the warm-up, or None if the run has yet to find it."""
        if self.recipe.optimizer.lr == "auto":
            return self.found_rate
        return self.recipe.optimizer.lr

    def _corners(self) -> list[tuple[int, float]]:
        """The points that the schedule joins after the warm-up, each as (batches done, share of the peak rate)."""
        keys = self.recipe.scheduler
        shares = [1.0]
        if isinstance(keys, Decay):
            shares += [keys.alpha_f]
        elif isinstance(keys, WarmupStableDecay):
            shares += [1.0, keys.alpha_f]
        elif isinstance(keys, Piecewise):
            shares += keys.alphas
        return list(zip(self.schedule[1:-1], shares, strict=True))

    def lr(self, batch: int) -> float:
        """The rate that `batch` trains with. No batch is spent at zero, at either end."""
        if self.rewarm and (restarts := [edge for edge in self.stage_edges[1:-1] if edge < batch]):
            return self._scheduled(batch) * rewarm_factor(batch - restarts[-1], self.rewarm)
        return self._scheduled(batch)

    def _scheduled(self, batch: int) -> float:
        peak = self.peak
        done = batch - 1
        start, warm, *_ = self.schedule
        corners = self._corners()
        assert peak is not None
        if batch <= warm:
            return peak * (batch - start) / (warm - start)
        for (begin, high), (end, low) in pairwise(corners):
            if done < end:
                way = (done - begin) / (end - begin)
                if self.recipe.scheduler.name == "cosine":
                    way = (1 - math.cos(math.pi * way)) / 2
                return peak * (high + (low - high) * way)
        return peak * corners[-1][1]

    def check(self) -> None:
        """Refuse times that do not fit the run or one another."""
        self.check_rows()
        self.check_stages()
        self.check_schedule()
        self.check_skips()

    def check_rows(self) -> None:
        if self.rows is not None and self.epoch == 0:
            raise UserError(
                f"The training data has {self.rows} rows, less than one batch of "
                f"{self.recipe.global_train_batch_size}. "
                "Lower `global_train_batch_size`, or convert more text or with a shorter --seq-len."
            )

    def check_schedule(self) -> None:
        if self.warmup > self.total:
            raise UserError(
                f"`scheduler.t_warmup` is {self.warmup} batches, more than {self.described}. Shorten it."
            )
        corners = self.schedule[1:-1]
        if corners != sorted(corners):
            key = "t_decay" if isinstance(self.recipe.scheduler, WarmupStableDecay) else "milestones"
            raise UserError(
                f"`scheduler.{key}` puts the schedule's corners at batches {corners}. "
                f"They must rise from the end of the warm-up: change it or `scheduler.t_warmup`."
            )

    def check_skips(self) -> None:
        if late := [batch for batch in self.recipe.skip_batches if batch > self.total]:
            raise UserError(f"`skip_batches` has {late[0]}, which is not among {self.described}. Remove it.")

    def check_stages(self) -> None:
        method = self.recipe.method
        if not isinstance(method, Staged):
            return
        run = self.described
        start = self._first_edge
        stages = method.stages
        if start >= self.total:
            raise UserError(f"`method.start` is at batch {start}, not within {run}. Start earlier.")
        if isinstance(stages, int) and stages > self.total - start:
            raise UserError(
                f"`method.stages` is {stages}, more than the {self.total - start} batches to divide. "
                "Use fewer stages, or raise `max_duration`."
            )
        if stages == "epochs":
            stages = self.total // self.epoch
        if stages and stages > _MOST_STAGES:
            raise UserError(f"`method.stages` gives {stages} stages. Use at most {_MOST_STAGES:,}.")
        edges = self.stage_edges
        if any(begin >= end for begin, end in pairwise(edges)):
            raise UserError(
                f"`method.boundaries` fall after batches {edges[1:-1]}, which leaves a stage empty. They must "
                f"rise, and lie within {run}. Move them, or give `method.stages` instead."
            )

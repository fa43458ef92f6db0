"""What `APEX` and `APEXCallback` share: their arguments, and their calls to the driver of stages."""

import logging
from collections.abc import Iterable, Sequence
from fractions import Fraction
from operator import length_hint
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader, Dataset, IterableDataset

from apex_composer.algorithms.schedule import Clock, Stages
from apex_composer.method.algorithm import Forward, Position, Record, StageDriver
from apex_composer.method.assessment import sampled_batches
from apex_composer.method.expansion import expansions_of
from apex_composer.method.mechanics.groups import LEADER
from apex_composer.method.settings import make_settings
from apex_composer.times import Time, equal_edges

log = logging.getLogger(__name__)

_LISTS_BY_GROUP = ("base_lrs", "lr_lambdas", "max_lrs", "min_lrs", "base_momentums", "max_momentums")


class TrainerAdapter:
    _numbers_are_steps: bool  # in a time; to Composer they would be epochs
    _driver: StageDriver

    def __init__(
        self,
        k: float | None = None,
        stages: int | None = None,
        *,
        boundaries: Sequence[Any] | None = None,
        start: Any = None,
        assess_data: Iterable[Any] | None = None,
        assess_rows: int = 256,
        seed: int | None = None,
        rewarm: Any = None,
        **options: Any,
    ) -> None:
        """Check the arguments. The model is not touched until the trainer is built.

        Args:
            k: The paper's K: the share of the heads or channels in P, and the share in N.
                The default is 0.1875, or half of a `trainable` below 0.5.
            stages: The number of equal stages that the run is cut into. The default is 3.
            boundaries: In place of `stages`, the times at which one stage ends and the next begins.
            start: The time at which APEX begins. Training is plain before it, and its votes select the first units.
            assess_data: This rank's batches for the pre-assessment, which selects the first units.
            assess_rows: Without `assess_data`, the number of rows of the training set to assess.
            seed: The seed of that sample and of each stage's random factor D. The default is the trainer's.
            rewarm: The time over which the learning rate rises from near zero after each boundary.
            options: The ablations and the budget that `apply_apex` describes, from `trainable` to `d_init`.
        """
        self._settings = make_settings(k, **options)
        self._seed = seed
        if assess_rows < 1:
            raise ValueError(f"assess_rows is {assess_rows}, but must be at least 1.")
        self._assess_data = assess_data
        self._assess_rows = assess_rows
        self._stages = Stages(stages, boundaries, start, rewarm, numbers_are_steps=self._numbers_are_steps)
        self.records: list[Record] = []

    def _begin(
        self, clock: Clock, optimizer: Optimizer, loader: Any, size: int, seed: int, run: Forward
    ) -> None:
        """Start or resume training. If a pre-assessment is due, `run` batches of `size` rows from the `loader`."""
        handle = self._driver.handle
        self._stages.check(clock)
        handle.rewarm_steps = clock.in_batches(self._stages.rewarm) or 0
        self._before = clock
        now = self._position(clock)
        self._driver.begin(now, optimizer)
        if handle.stage or self._stages.start is not None:
            return
        if self._settings.selection == "random" or not handle.expansions:
            self._driver.assess(now, (), run)
        elif self._assess_data is not None:
            self._driver.assess(now, self._assess_data, run)
        elif available := indexable_rows(loader):
            self._driver.assess(now, sampled_batches(loader, available, self._assess_rows, size, seed), run)
        else:
            log.info("APEX cannot index the training set, so the first batches supply the votes.")

    def _position(self, clock: Clock) -> Position:
        """Return how far the run has come, and whether it has passed a boundary since the last call."""
        # Two moments are compared, so no boundary is missed or met twice after a resume, even to a longer run.
        cuts = [Time(cut, "dur") for cut in equal_edges(self._driver.origin, 1, self._stages.parts)[1:-1]]
        boundaries = (*self._stages.boundaries, *cuts)
        is_boundary = any(clock.reached(time) and not self._before.reached(time) for time in boundaries)
        self._before = clock
        if self._stages.start is None:
            has_enough_rows = clock.passed["sp"] >= self._assess_rows
            has_votes = has_enough_rows or clock.progress >= Fraction(1, 10) or is_boundary
        else:
            has_votes = clock.reached(self._stages.start)
        steps = int(clock.passed["ba"])
        return Position(steps, int(clock.passed["tok"]), clock.progress, has_votes, is_boundary)


def metrics_of(record: Record) -> dict[str, float]:
    """Return the figures of a stage that go to a trainer's loggers."""
    return {"apex/stage": record["stage"], "apex/moved": record["moved"] or 0.0}


def replicated_tensors(model: nn.Module) -> list[Tensor]:
    """Return the tensors that DDP can leave alone, since every rank works out the same from the averaged gradients."""
    return [t for each in expansions_of(model) for t in (*each.buffers(), *each.operator_parameters())]


def indexable_rows(loader: Any) -> int:
    """Return how many rows of the loader's data set can be fetched by index, which may be 0."""
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return 0
    dataset: Any = loader.dataset
    if getattr(type(dataset), "__getitem__", Dataset.__getitem__) is Dataset.__getitem__:
        return 0
    if isinstance(dataset, IterableDataset):
        return getattr(dataset, "num_samples", 0)  # a StreamingDataset's `len` is one rank's share
    return length_hint(dataset)


def extend_schedulers(found: Iterable[Any], optimizer: Optimizer) -> None:
    """Give the schedulers that were built before APEX added its groups an entry for each, as torch demands.

    `found` may have wrappers and chains of schedulers. Loading a scheduler's state may shorten its lists again.
    """
    leaders = [group[LEADER] for group in optimizer.param_groups if LEADER in group]
    for scheduler in filter(None, found):
        for name, value in vars(scheduler).items():
            values = value if isinstance(value, list) else [value]
            extend_schedulers([each for each in values if isinstance(each, LRScheduler)], optimizer)
            if name in _LISTS_BY_GROUP and len(values) == len(optimizer.param_groups) - len(leaders):
                values += [values[leader] for leader in leaders]

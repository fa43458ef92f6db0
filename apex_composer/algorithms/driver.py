"""Algorithm 1's loop over the stages, driven one step at a time by `APEX` or by `APEXCallback`."""

import logging
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from torch.optim import Optimizer

from apex_composer.method.handle import ApexHandle
from apex_composer.method.stages import Clock, Stages

log = logging.getLogger(__name__)

Record = dict[str, Any]


class StageDriver:
    """Moves a handle from stage to stage as the clock goes on. With several ranks, all of them make each call.

    A call that ends a stage returns its record.
    """

    def __init__(self, handle: ApexHandle, stages: Stages, assess_rows: int) -> None:
        self._handle, self._stages, self._assess_rows = handle, stages, assess_rows
        self._origin = Fraction(0)  # the share of the run that had passed at the first selection
        self._stage_began = 0  # batches
        self._finished = False

    def begin(self, clock: Clock, optimizer: Optimizer) -> None:
        """Check the stages against the run. Call it when training starts or resumes."""
        self._stages.check(clock)
        self._handle.check_intact()
        self._handle.rewarm_steps = self._stages.rewarm_steps(clock)
        if self._finished and clock.progress < 1:  # training again, or a longer run from the last checkpoint
            self._finished = False
            self._start_stages(clock, optimizer)

    @property
    def awaits_assessment(self) -> bool:
        """Whether to pre-assess now. If the caller cannot, the first batches supply the votes."""
        return self._handle.stage == 0 and self._stages.start is None and bool(self._handle.expansions)

    def stages_begin_now(self, clock: Clock) -> None:
        """Note that the first units have just been selected, so equal stages divide the rest of the run."""
        self._origin, self._stage_began = clock.progress, clock.batch

    def advance(self, clock: Clock, optimizer: Optimizer) -> Record | None:
        """Change stage if it is time. Call it after each step, before any evaluation or checkpoint."""
        self._handle.ballot.commit()
        if clock.progress >= 1:
            return self.finish(clock, optimizer)
        if self._handle.stage == 0:
            if self._has_first_votes(clock):
                self._start_stages(clock, optimizer)
        elif clock.batch != self._stage_began and self._stages.crossed(clock, self._origin):
            return self._with_times(self._handle.next_stage(optimizer), clock)
        return None

    def finish(self, clock: Clock, optimizer: Optimizer) -> Record | None:
        """Fuse the last stage, unless that is done."""
        if self._finished:
            return None
        self._finished = True
        if self._handle.stage:
            return self._with_times(self._handle.fuse(optimizer), clock)
        if self._handle.expansions:
            log.warning("The run ended before APEX started, so it was plain training.")
        return None

    def _has_first_votes(self, clock: Clock) -> bool:
        if self._stages.start is not None:
            return clock.reached(self._stages.start)
        return (
            clock.now("sp") >= self._assess_rows
            or clock.progress >= Fraction(1, 10)
            or self._stages.crossed(clock, self._origin)
        )

    def _start_stages(self, clock: Clock, optimizer: Optimizer) -> None:
        self._handle.next_stage(optimizer)
        self.stages_begin_now(clock)

    def _with_times(self, record: Record, clock: Clock) -> Record:
        moves = [site["moved"] for site in record["sites"].values() if site["moved"] is not None]
        moved = sum(moves) / len(moves) if moves else None
        when = {"first_batch": self._stage_began + 1, "batch": clock.batch, "tokens": int(clock.now("tok"))}
        self._stage_began = clock.batch
        effect = "" if moved is None else f", moving the weak units' weights by {100 * moved:.3g}%"
        log.info("batch %d: APEX stage %d fused%s", clock.batch, record["stage"], effect)
        return {"stage": record["stage"], **when, "moved": moved, "sites": record["sites"]}

    def state_dict(self) -> dict[str, Any]:
        """Return the handle's state and the driver's, as plain JSON."""
        return {
            **self._handle.state_dict(),
            "origin": str(self._origin),
            "stage_began": self._stage_began,
            "finished": self._finished,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._handle.load_state_dict(state)
        self._origin, self._stage_began = Fraction(state["origin"]), state["stage_began"]
        self._finished = state["finished"]


def metrics_of(record: Record) -> dict[str, float]:
    """Return the figures of a stage that go to a trainer's loggers."""
    return {"apex/stage": record["stage"], "apex/moved": record["moved"] or 0.0}

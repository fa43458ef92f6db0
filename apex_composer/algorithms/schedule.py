"""A trainer's clock, and the times in any unit at which a user asks for the stages to begin and end."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from apex_composer.times import DEFAULT_STAGES, Time, equal_edges


@dataclass(frozen=True)
class Clock:
    """How far a run has come and how long it is, as its trainer tells it."""

    passed: Mapping[str, Fraction | int]  # by unit; where the loader has a length, epochs have fractions
    end: Time
    batches_per_epoch: int | None
    rows_per_batch: int | None

    @property
    def progress(self) -> Fraction:
        """The share of the run that has passed."""
        return Fraction(self.passed[self.end.unit]) / (self.end.value or 1)

    def reached(self, time: Time) -> bool:
        if time.unit == "dur":
            return self.progress >= time.value
        return self.passed[time.unit] >= time.value

    def in_batches(self, time: Time) -> int | None:
        """Convert a length of time to batches, rounded up. Return None where that cannot be known beforehand."""
        each: Fraction | int | None = None
        if time.unit == "ba":
            each = 1
        elif time.unit == "ep":
            each = self.batches_per_epoch
        elif time.unit == "sp" and self.rows_per_batch:
            each = Fraction(1, self.rows_per_batch)
        elif time.unit == "dur":
            each = self.in_batches(self.end)
        if not each:
            return None
        return math.ceil(time.value * each)


class Stages:
    """A run's stages, as equal parts or given boundaries. `parse` converts the trainer's own form of a time.

    A boundary is found by comparing two moments, not by counting, so none is missed or met twice
    after a resume, even one that makes the run longer.
    """

    def __init__(
        self, stages: int | None, boundaries: Any, start: Any, rewarm: Any, parse: Callable[[Any, str], Time]
    ) -> None:
        def read(value: Any, name: str) -> Time:
            time = parse(value, name)
            if time.value < 0:
                raise ValueError(f"{name} is {value!r}, but cannot be negative.")
            return time

        if stages is not None and boundaries is not None:
            raise ValueError("Give `stages` or `boundaries`, not both.")
        if stages is not None and (isinstance(stages, bool) or not isinstance(stages, int) or stages < 1):
            raise ValueError(f"stages is {stages!r}, but must be a whole number from 1.")
        self.parts = stages or DEFAULT_STAGES
        self.boundaries = []
        if boundaries is not None:
            if isinstance(boundaries, str) or not hasattr(boundaries, "__iter__"):
                example = boundaries if isinstance(boundaries, int) else str(boundaries)
                raise ValueError(f"boundaries must be a list, such as [{example!r}].")
            self.parts = 1
            self.boundaries = [read(time, "a boundary") for time in boundaries]
        self.start = self.rewarm = None
        if start is not None and read(start, "start").value:
            self.start = read(start, "start")
        if rewarm is not None:
            self.rewarm = read(rewarm, "rewarm")
        last: dict[str, Fraction] = {}
        for time in self.times():
            if time.value <= last.get(time.unit, 0):
                raise ValueError(f"The boundary {time} leaves a stage empty: they must rise from `start` on.")
            last[time.unit] = time.value

    def times(self) -> Sequence[Time]:
        """Return the start, if there is one, and the boundaries that were given."""
        if self.start is None:
            return self.boundaries
        return [self.start, *self.boundaries]

    def check(self, clock: Clock) -> None:
        """Refuse stages that the run is known to have no room for."""
        end = clock.end
        total = clock.in_batches(end)
        for time in self.times():
            if time.unit == "dur":
                is_late = time.value >= 1
            else:
                batches = clock.in_batches(time)
                is_late = time.unit == end.unit and time.value >= end.value
                is_late |= total is not None and batches is not None and batches >= total
            if is_late:
                raise ValueError(
                    f"APEX: {time} is not before the run's end at {end}. Move it, or train longer."
                )
        if total is not None and self.parts > total:
            raise ValueError(
                f"APEX: {self.parts} stages do not fit in {total} batches. Use fewer, or train longer."
            )

    def rewarm_steps(self, clock: Clock) -> int:
        if self.rewarm is None:
            return 0
        batches = clock.in_batches(self.rewarm)
        if batches is None:
            raise ValueError(
                f"APEX cannot tell how many batches rewarm={self.rewarm} is in this run. Give it in `ba`."
            )
        return batches

    def crossed(self, before: Clock, now: Clock, origin: Fraction) -> bool:
        """Whether a boundary lies between two moments. Equal stages divide what is left after the share `origin`."""
        cuts = [Time(cut, "dur") for cut in equal_edges(origin, 1, self.parts)[1:-1]]
        return any(now.reached(time) and not before.reached(time) for time in (*self.boundaries, *cuts))

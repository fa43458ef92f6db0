"""A trainer's clock, and the times in any unit at which a user asks for the stages to begin and end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from apex_composer.times import DEFAULT_STAGES, Time, read_time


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
        batches_in: dict[str, Any] = {"ba": 1, "ep": self.batches_per_epoch}
        if self.rows_per_batch:
            batches_in["sp"] = Fraction(1, self.rows_per_batch)
        each = self.in_batches(self.end) if time.unit == "dur" else batches_in.get(time.unit)
        if not each:
            return None
        return math.ceil(time.value * each)


class Stages:
    """A run's stages, as equal parts or given boundaries. With `numbers_are_steps`, a time may be a plain number."""

    def __init__(
        self, stages: int | None, boundaries: Any, start: Any, rewarm: Any, *, numbers_are_steps: bool
    ) -> None:
        def read(value: Any, name: str) -> Time:
            time = read_time(f"{value}ba" if numbers_are_steps and type(value) is int else str(value))
            if time is None or time.value < 0:
                raise ValueError(
                    f"{name} is {value!r}, but must be a time such as '100ba' (steps), '1ep', '5000sp' (rows), "
                    "'3e9tok' or '0.5dur' (of the run), and cannot be negative."
                )
            return time

        if stages is not None and boundaries is not None:
            raise ValueError("Give `stages` or `boundaries`, not both.")
        if stages is not None and (type(stages) is not int or stages < 1):
            raise ValueError(f"stages is {stages!r}, but must be a whole number from 1.")
        self.parts = stages or DEFAULT_STAGES
        self.boundaries = []
        if boundaries is not None:
            if isinstance(boundaries, str) or not hasattr(boundaries, "__iter__"):
                example = boundaries if isinstance(boundaries, int) else str(boundaries)
                raise ValueError(f"boundaries must be a list, such as [{example!r}].")
            self.parts = 1
            self.boundaries = [read(time, "a boundary") for time in boundaries]
        self.times = list(self.boundaries)  # after the start, if there is one
        self.start = None
        if start is not None and read(start, "start").value:
            self.start = read(start, "start")
            self.times.insert(0, self.start)
        self.rewarm = read("0ba" if rewarm is None else rewarm, "rewarm")
        last: dict[str, Fraction] = {}
        for time in self.times:
            if time.value <= last.get(time.unit, 0):
                raise ValueError(f"The boundary {time} leaves a stage empty: they must rise from `start` on.")
            last[time.unit] = time.value

    def check(self, clock: Clock) -> None:
        """Refuse stages that the run is known to have no room for, and a re-warming of unknown length."""
        end = clock.end
        total = clock.in_batches(end)
        for time in self.times:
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
        if clock.in_batches(self.rewarm) is None:
            raise ValueError(f"APEX cannot tell how many batches rewarm={self.rewarm} is. Give it in `ba`.")

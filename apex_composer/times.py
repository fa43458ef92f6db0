"""Times in a run, and the arithmetic of stages. Recipes use this too, so it imports no torch."""

import re
from fractions import Fraction
from typing import NamedTuple

DEFAULT_STAGES = 3
_TIME = re.compile(r"(-?\d[\d_]*(?:\.\d+)?(?:e\+?\d{1,2})?)(ba|ep|sp|tok|dur)")


class Time(NamedTuple):
    value: Fraction
    unit: str  # Composer's: "ba" (optimizer steps), "ep", "sp" (rows), "tok", "dur" (shares of the run)

    def __str__(self) -> str:
        if self.value.denominator == 1:
            return f"{self.value}{self.unit}"
        return f"{float(self.value)}{self.unit}"


def read_time(text: str) -> Time | None:
    """Parse a number and a unit, such as '3e9tok'. Return None for any other text."""
    match = _TIME.fullmatch(text)
    if not match:
        return None
    return Time(Fraction(match[1].replace("_", "")), match[2])


def equal_edges(start: Fraction | int, end: int, stages: int) -> list[Fraction]:
    """Return the `stages + 1` edges of equal stages, from `start` to `end`."""
    return [start + (end - start) * Fraction(stage, stages) for stage in range(stages + 1)]


def rewarm_factor(step: int, rewarm_steps: int) -> float:
    """Return what multiplies the learning rate at `step` after a boundary, counted from 1."""
    return min(1, step / (rewarm_steps + 1))

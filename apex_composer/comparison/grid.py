"""The runs of a comparison: one for each method, learning rate, seed and length."""

import hashlib
from dataclasses import dataclass, field
from typing import Literal
from urllib.parse import quote

from apex_composer.errors import UserError
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.times import parse_time

_LONGEST_NAME = 120


@dataclass(frozen=True)
class Contender:
    """One of the things compared: a method with its options, other recipe keys, and its first learning rates."""

    name: str
    options: tuple[str, ...]  # each is key=value, under `method`
    rates: tuple[float, ...]
    keys: tuple[str, ...] = ()  # each is key=value, outside `method`
    given_as: str = field(default="", compare=False)  # the --variant flag as typed, for messages
    pace: float = field(default=1.0, compare=False)  # its run's batches over the baseline's
    work: float = field(default=1.0, compare=False)  # the FLOPs of its run, over the baseline's
    automatic: bool = False  # whether `rates` are multiples of the rate that `optimizer.lr: auto` finds

    @property
    def label(self) -> str:
        return " ".join((self.name, *self.options, *self.keys))

    @property
    def place(self) -> str:
        return self.given_as or f"--method `{self.label}`"

    @property
    def folder_name(self) -> str:
        name = quote(",".join((self.name, *sorted(self.options), *sorted(self.keys))), safe=",=")
        if self.keys and len(name) > _LONGEST_NAME:  # paths would make it longer than a file's name may be
            return f"{name[:_LONGEST_NAME]}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"
        return name

    def length(self, batches: int) -> int:
        """How many batches this contender trains for when the baseline trains for `batches`."""
        return max(1, round(batches * self.pace))


@dataclass(frozen=True)
class Cell:
    """One run of the grid: a contender at one length, learning rate and seed."""

    contender: Contender
    batches: int  # the length of the baseline's run that this one is compared with
    rate: float | Literal["auto"]
    seed: int

    @property
    def length(self) -> int:
        return self.contender.length(self.batches)

    @property
    def name(self) -> str:
        """The run's folder name. It does not depend on the rest of the grid, so a wider grid reuses the run."""
        rate = "auto" if self.rate == "auto" else f"lr{self.rate:g}"
        return f"{self.contender.folder_name}_{self.length}ba_{rate}_seed{self.seed}"


@dataclass(frozen=True)
class Grid:
    contenders: tuple[Contender, ...]  # the first is the baseline
    seeds: tuple[int, ...]
    lengths: tuple[int, ...]  # in batches, ascending
    shortlist: bool = False
    refine: int = 0  # the most rates that tuning may add for each method, at each length
    confidence: float = 0.95

    @property
    def baseline(self) -> Contender:
        return self.contenders[0]

    @property
    def comparisons(self) -> int:
        """The number of differences whose intervals must hold together."""
        return max(1, len(self.contenders) - 1) * len(self.lengths)


def listed(text: str) -> list[str]:
    return text.replace(",", " ").split()


def read_seeds(text: str, recipe: Recipe) -> tuple[int, ...]:
    """Parse --seeds. One number is a count, from the recipe's seed on; several are the seeds themselves."""
    try:
        numbers = list(map(int, listed(text)))
    except ValueError:
        numbers = []
    if len(numbers) == 1 and 0 < numbers[0] <= 1000:
        return tuple(range(recipe.seed, recipe.seed + numbers[0]))
    if len(numbers) < 2 or len(set(numbers)) < len(numbers):
        raise UserError(
            f"--seeds is `{text}`. Give a count up to 1000, such as 3, or distinct seeds, such as 7,8,9."
        )
    return tuple(numbers)


def read_lengths(text: str | None, recipe: Recipe) -> list[str]:
    """Parse --budget into the lengths of the baseline's runs, as times such as `0.2dur`."""
    times = [recipe.max_duration]
    if text is not None:
        times = listed(text) or [""]  # An empty list is refused as an empty time is.
    for time in times:
        try:
            if not parse_time(time)[0]:
                raise ValueError("must be above zero")
        except ValueError as error:
            raise UserError(f"--budget is `{time}`, but {error}.") from None
    return times

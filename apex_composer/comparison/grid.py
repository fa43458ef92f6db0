"""The runs of a comparison: methods, by learning rates, by seeds, by lengths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from apex_composer.errors import UserError
from apex_composer.runs.recipe import Recipe
from apex_composer.runs.times import parse_time


@dataclass(frozen=True)
class Contender:
    """A method with its options, and the rates that it may try."""

    name: str
    options: tuple[str, ...]  # each is key=value, under `method`
    rates: tuple[float, ...]

    @property
    def label(self) -> str:
        return " ".join((self.name, *self.options))


@dataclass(frozen=True)
class Cell:
    """One run."""

    contender: Contender
    batches: int
    rate: float
    seed: int

    @property
    def name(self) -> str:
        """Of its folder. It does not depend on the rest of the grid, so that a wider grid finds the run again."""
        method = quote(",".join((self.contender.name, *sorted(self.contender.options))), safe=",=")
        return f"{method}_{self.batches}ba_lr{self.rate:g}_seed{self.seed}"


@dataclass(frozen=True)
class Grid:
    contenders: tuple[Contender, ...]  # the first is the baseline
    seeds: tuple[int, ...]
    lengths: tuple[int, ...]  # in batches, ascending
    shortlist: bool = False


def read_contenders(methods: Sequence[str], rates: str | None, recipe: Recipe) -> tuple[Contender, ...]:
    lr = recipe.optimizer.lr
    common = _rates(f"{lr / 2},{lr},{lr * 2}" if rates is None else rates, "--lr")
    own = "apex" if recipe.method.name == "full" else recipe.method.name
    texts = [each for text in methods for each in ([text] if "=" in text else _listed(text))]
    contenders = tuple(_contender(text, common) for text in (texts if methods else ["full", own]))
    if len(contenders) < 2:
        raise UserError("A comparison needs two methods, the baseline first: --method full --method apex.")
    seen = set()
    for contender in contenders:
        if (keys := (contender.name, frozenset(contender.options))) in seen:
            raise UserError(f"--method `{contender.label}` is given twice. Remove one.")
        seen.add(keys)
        if len(contender.rates) != len(contenders[0].rates):
            raise UserError(
                f"--method `{contender.label}` has {len(contender.rates)} rates and `{contenders[0].label}` has "
                f"{len(contenders[0].rates)}. Give every method as many, so that all are tuned equally hard."
            )
    return contenders


def _contender(text: str, common: tuple[float, ...]) -> Contender:
    name, *words = text.split()
    if "=" in name or "," in name or not all("=" in word for word in words):
        raise UserError(
            f"--method `{text}` is not one name followed by its options. Write it as 'apex k=0.25 stages=2'."
        )
    options = dict(word.removeprefix("method.").split("=", 1) for word in words)
    rates = _rates(options.pop("lr"), f"--method `{text}`") if "lr" in options else common
    return Contender(name, tuple(f"{key}={value}" for key, value in options.items()), rates)


def _listed(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _rates(text: str, place: str) -> tuple[float, ...]:
    try:
        rates = {float(f"{float(each):g}") for each in _listed(text)}  # to the digits that a run's name has
    except ValueError:
        rates = set()
    if not rates or not all(0 < rate < math.inf for rate in rates):
        raise UserError(f"{place}: `{text}` is not a list of rates above zero. Write it as 5e-5,1e-4,2e-4.")
    return tuple(sorted(rates))


def read_seeds(text: str, recipe: Recipe) -> tuple[int, ...]:
    """One number is a count, from the recipe's seed on; several are the seeds themselves."""
    try:
        numbers = list(map(int, _listed(text)))
    except ValueError:
        numbers = []
    if len(numbers) == 1 and 0 < numbers[0] <= 1000:
        return tuple(range(recipe.seed, recipe.seed + numbers[0]))
    if len(numbers) < 2 or len(set(numbers)) < len(numbers):
        raise UserError(
            f"--seeds is `{text}`. Give a count up to 1000, such as 3, or distinct seeds, such as 7,8,9."
        )
    return tuple(numbers)


def read_budgets(text: str | None, recipe: Recipe) -> list[str]:
    budgets = [recipe.max_duration] if text is None else _listed(text)
    for budget in budgets or [""]:
        try:
            if not parse_time(budget)[0]:
                raise ValueError("must be above zero")
        except ValueError as error:
            raise UserError(f"--budget is `{budget}`, but {error}.") from None
    return budgets

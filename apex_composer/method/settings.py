"""APEX's settings, with their defaults and their checks. Recipes use these too, so this file imports no torch."""

from dataclasses import dataclass
from typing import Any, Literal, get_args

PAPERS_K = 0.1875
LARGEST_K = 0.5  # P and N then hold every unit between them
LARGE_BUDGET = 0.5  # from this `trainable` on, the embeddings and the head train, and K is the paper's

OperatorKind = Literal["monarch", "dense", "none"]
Selection = Literal["votes", "mean", "gradient", "random"]
ExpandedAttention = Literal["all", "value_output"]
DInit = Literal["1/sqrt(d)", "1/d"]
_CHOICES = {"operator": OperatorKind, "selection": Selection, "attention": ExpandedAttention, "d_init": DInit}


@dataclass(frozen=True)
class Settings:
    """The options that `apply_apex` describes. The defaults are the paper's method."""

    k: float = PAPERS_K
    trainable: float = 1.0
    operator: OperatorKind = "monarch"
    selection: Selection = "votes"
    attention: ExpandedAttention = "all"
    gains: bool = False
    reset_optimizer: bool = False
    lr_scale: float = 1.0
    d_init: DInit = "1/sqrt(d)"

    def __post_init__(self) -> None:
        for name in ("trainable", "k", *_CHOICES, "lr_scale"):
            value = getattr(self, name)
            if rule := broken_rule(name, value):
                raise ValueError(f"{name} is {value!r}, but {rule}.")
        if conflict := conflict_in(self):
            raise ValueError(f"APEX {conflict}.")

    @property
    def budgeted(self) -> bool:
        return self.trainable < 1

    @property
    def expands(self) -> bool:
        return self.k > 0 and self.operator != "none"


def default_k(trainable: float) -> float:
    if trainable >= LARGE_BUDGET:
        return PAPERS_K
    return trainable / 2


def make_settings(k: float | None, **options: Any) -> Settings:
    if k is None:
        k = default_k(options.get("trainable", Settings.trainable))
    return Settings(k, **options)


def broken_rule(name: str, value: Any) -> str | None:
    """Return the rule that a setting's value breaks, as a clause that begins with "must", or None."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if name == "k" and not (is_number and 0 <= value <= LARGEST_K):
        return "must be a share from 0 to 0.5, so that no unit both lends and borrows; the paper's 18.75% is 0.1875"
    if name == "trainable" and not 0 < value <= 1:
        return "must be a share above 0 and up to 1; 2.4% is 0.024"
    if name == "lr_scale" and not value > 0:
        return "must be above 0. For no expansion, set `k` to 0"
    if name in _CHOICES and value not in get_args(_CHOICES[name]):
        return f"must be one of: {', '.join(get_args(_CHOICES[name]))}"
    return None


def conflict_in(keys: Any) -> str | None:
    """Return a clause on why `Settings`, or a recipe's keys of the same names, contradict each other, or None."""
    if keys.operator == "none" and keys.trainable == 1:
        return "has no operator and trains every weight, which is plain training. Set `trainable`"
    if keys.gains and (keys.operator == "none" or keys.k == 0):
        return "has `gains`, which are part of the operator, and no operator. Turn `gains` off"
    return None

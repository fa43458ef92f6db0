"""The `method:` section of a recipe. docs/methods.md explains each key."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, PositiveFloat, PositiveInt, field_validator, model_validator

from apex_composer.runs.recipe.section import Section
from apex_composer.runs.recipe.times import Length, Time

_PAPERS_K = 0.1875
_LORAS_SHARE = 0.024  # rank 64 on Llama-2-7B


def _budget(share: float) -> float:
    if not 0 < share <= 1:
        raise ValueError("must be a share above 0 and up to 1; 2.4% is 0.024")
    return share


Budget = Annotated[float, AfterValidator(_budget)]


class MethodSection(Section):
    """The base of every method's keys. Its properties say what code outside the method must know of it."""

    @property
    def assessment(self) -> str | None:
        """How long the method assesses the model before its first stage: a time, "auto", or None for not at all."""
        return None

    @property
    def rewarm_time(self) -> str | None:
        """How long the rate takes to rise again after each boundary, if it restarts there."""
        return None

    @property
    def splits_weights(self) -> bool:
        """Whether attaching the method splits weights in two, which rounds the loss before training."""
        return False


class Staged(MethodSection):
    stages: PositiveInt | Literal["epochs"] | None = None
    boundaries: list[Length] | None = None

    @model_validator(mode="before")
    @classmethod
    def _one_way_to_cut(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        given = [key for key in ("stages", "boundaries") if keys.get(key) is not None]
        if len(given) == 2:
            raise ValueError("takes `stages` or `boundaries`, not both")
        return keys if given else {**keys, "stages": 3}


class Apex(Staged):
    name: Literal["apex"] = "apex"
    trainable: Budget = 1.0
    k: float = _PAPERS_K
    start: Time | None = None
    assess_duration: Length | None = None
    operator: Literal["monarch", "dense", "none"] = "monarch"
    selection: Literal["votes", "mean", "gradient", "random"] = "votes"
    attention: Literal["all", "value_output"] = "all"
    gains: bool = False
    reset_optimizer: bool = False
    lr_scale: PositiveFloat = 1.0
    d_init: Literal["1/sqrt(d)", "1/d"] = "1/sqrt(d)"
    rewarm: Time | None = None

    @model_validator(mode="before")
    @classmethod
    def _k_follows_a_small_budget(cls, keys: Any) -> Any:
        share = keys.get("trainable") if isinstance(keys, dict) else None
        return {"k": share / 2, **keys} if isinstance(share, float) and 0 < share < 0.5 else keys

    @field_validator("k")
    @classmethod
    def _share(cls, k: float) -> float:
        if not 0 <= k <= 0.5:
            raise ValueError("must be a share from 0 to 0.5; the paper's 18.75% is 0.1875")
        return k

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.operator == "none" and self.trainable == 1:
            raise ValueError(
                "has no operator and trains every weight, which is plain training. Set `trainable`"
            )
        if self.gains and (self.operator == "none" or self.k == 0):
            raise ValueError("has `gains`, which are part of the operator, and no operator. Turn them off")
        return self

    @property
    def assessment(self) -> str | None:
        needless = self.selection == "random" or (self.k, self.trainable) == (0, 1)
        return None if needless else self.assess_duration or "auto"

    @property
    def rewarm_time(self) -> str | None:
        return self.rewarm


class Full(MethodSection):
    name: Literal["full"]


class Lora(MethodSection):
    name: Literal["lora", "dora", "pissa"]
    trainable: Budget = _LORAS_SHARE
    alpha: PositiveFloat | None = None

    @property
    def splits_weights(self) -> bool:
        return self.name == "pissa"


class Relora(Staged):
    name: Literal["relora"]
    trainable: Budget = _LORAS_SHARE
    alpha: PositiveFloat | None = None
    t_rewarm: Time = "0.01dur"

    @property
    def rewarm_time(self) -> str | None:
        return self.t_rewarm


class S2ft(MethodSection):
    name: Literal["s2ft"]
    trainable: Budget = _LORAS_SHARE


class Hft(MethodSection):
    name: Literal["hft"]
    trainable: Budget = 0.52


class Masked(MethodSection):
    name: Literal["rmt", "gmt"]
    trainable: Budget = 0.6


class ActRegu(MethodSection):
    name: Literal["act_regu"]
    trainable: Budget = 1.0
    strength: PositiveFloat = 0.1


# The first is the default.
MethodKeys = Apex | Full | Lora | Relora | S2ft | Hft | Masked | ActRegu

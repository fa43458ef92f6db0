"""The `method:` section of a recipe. docs/methods.md explains each key."""

from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt, ValidationInfo, model_validator

from apex_composer.method import settings
from apex_composer.method.settings import Settings
from apex_composer.runs.recipe.section import Section
from apex_composer.runs.recipe.times import Length, Time
from apex_composer.times import DEFAULT_STAGES

_LORAS_SHARE = 0.024  # rank 64 on Llama-2-7B


def _check_as_a_setting(value: float, info: ValidationInfo) -> float:
    if rule := settings.broken_rule(str(info.field_name), value):
        raise ValueError(rule)
    return value


Checked = Annotated[float, AfterValidator(_check_as_a_setting)]  # by the rule for APEX's setting of that name


def _one_of(keys: Any, usual: str, other: str, default: Any) -> Any:
    """Refuse a section that has both of two keys. If it has neither, give the `usual` one its default."""
    if not isinstance(keys, dict):
        return keys
    given = [key for key in (usual, other) if keys.get(key) is not None]
    if len(given) == 2:
        raise ValueError(f"takes `{usual}` or `{other}`, not both")
    if given:
        return keys
    return {**keys, usual: default}


class MethodSection(Section):
    """The base of every method's keys. Its properties say what code without torch must know of the method."""

    # The keys that the stored state depends on.
    fixed_in_a_branch: ClassVar[tuple[str, ...]] = ("name", "trainable")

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

    @property
    def quantised(self) -> bool:
        """Whether the frozen projections are held in 4 bits."""
        return False


class Staged(MethodSection):
    stages: PositiveInt | Literal["epochs"] | None = None
    boundaries: list[Length] | None = None

    @model_validator(mode="before")
    @classmethod
    def _stages_or_boundaries(cls, keys: Any) -> Any:
        return _one_of(keys, "stages", "boundaries", DEFAULT_STAGES)


class Apex(Staged):
    fixed_in_a_branch = ("name", "trainable", "k", "operator", "selection", "attention", "gains")

    name: Literal["apex"] = "apex"
    trainable: Checked = Settings.trainable
    k: Checked = Settings.k
    start: Time | None = None
    assess_duration: Length | None = None
    operator: settings.OperatorKind = Settings.operator
    selection: settings.Selection = Settings.selection
    attention: settings.ExpandedAttention = Settings.attention
    gains: bool = Settings.gains
    reset_optimizer: bool = Settings.reset_optimizer
    lr_scale: Checked = Settings.lr_scale
    d_init: settings.DInit = Settings.d_init
    rewarm: Time | None = None

    @model_validator(mode="before")
    @classmethod
    def _k_follows_a_small_budget(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        share = keys.get("trainable")
        if isinstance(share, float) and 0 < share < settings.LARGE_BUDGET:
            return {"k": settings.default_k(share), **keys}
        return keys

    @model_validator(mode="after")
    def _no_conflict(self) -> Self:
        if conflict := settings.conflict_in(self):
            raise ValueError(conflict)
        return self

    @property
    def assessment(self) -> str | None:
        is_plain = self.k == 0 and self.trainable == 1
        if is_plain or self.selection == "random":
            return None
        return self.assess_duration or "auto"

    @property
    def rewarm_time(self) -> str | None:
        return self.rewarm


class Full(MethodSection):
    name: Literal["full"]


class Adapters(MethodSection):
    fixed_in_a_branch = ("name", "trainable", "rank", "alpha", "targets")

    if TYPE_CHECKING:  # Each variant has its own.
        name: str
    trainable: Checked | None = None
    rank: PositiveInt | None = None
    alpha: PositiveFloat | None = None
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    targets: Annotated[list[str], Field(min_length=1)] | None = None
    quantize: Literal["nf4"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _trainable_or_rank(cls, keys: Any) -> Any:
        return _one_of(keys, "trainable", "rank", _LORAS_SHARE)

    @model_validator(mode="after")
    def _only_lora_is_quantised(self) -> Self:
        if self.quantize and self.name != "lora":
            raise ValueError(
                f"`{self.name}` rescales or rewrites the frozen weights, so they cannot be held in 4 bits. "
                "Use `method.name=lora`, or `method.quantize=null`"
            )
        return self

    @property
    def quantised(self) -> bool:
        return self.quantize is not None


class Lora(Adapters):
    name: Literal["lora", "dora", "pissa"]

    @property
    def splits_weights(self) -> bool:
        return self.name == "pissa"


class Relora(Adapters, Staged):
    name: Literal["relora"]
    t_rewarm: Time = "0.01dur"

    @property
    def rewarm_time(self) -> str | None:
        return self.t_rewarm


class S2ft(MethodSection):
    name: Literal["s2ft"]
    trainable: Checked = _LORAS_SHARE


class Hft(MethodSection):
    name: Literal["hft"]
    trainable: Checked = 0.52


class Masked(MethodSection):
    name: Literal["rmt", "gmt"]
    trainable: Checked = 0.6


class ActRegu(MethodSection):
    name: Literal["act_regu"]
    trainable: Checked = 1.0
    strength: PositiveFloat = 0.1


# The first is the default.
MethodKeys = Apex | Full | Lora | Relora | S2ft | Hft | Masked | ActRegu

"""The `data:` section of a recipe."""

from typing import Annotated, Literal, Self

from pydantic import ByteSize, Field, TypeAdapter, ValidationError, field_validator, model_validator

from apex_composer.runs.recipe.section import Place, Section, requiring

# A resumed run may change these. They do not affect training, or else the data's fingerprint checks them.
HARMLESS = frozenset({"path", "mix", "watch", "cache_dir", "cache_limit", "seen_file"})
# `reserve` turns a part of each domain's held-out rows into a watched set named `reserved/DOMAIN`.
RESERVED = "reserved"
Weight = Annotated[float, Field(ge=0, le=1e18)]
_NOT_ALL_ZERO = requiring(
    lambda weights: not weights or any(weights.values()),
    "every weight is 0, which leaves nothing to train on",
)


class Shards(Section):
    """A folder of shards, on disk or in a bucket."""

    path: Place
    # For other tools' shards, whose `bytes` column does not say how wide a token is.
    token_encoding_type: Literal["uint16", "int32", "uint32", "int64"] | None = None


class Weighted(Shards):
    """A folder that is trained on. Without `weights`, its domains have the shares that `convert` gave them."""

    weights: Annotated[dict[str, Weight], _NOT_ALL_ZERO] = Field(default_factory=dict)


class Mixed(Weighted):
    """A further folder, and its share of the rows that training sees."""

    proportion: float = Field(gt=0, lt=1)


class DataConfig(Weighted):
    """What a run trains on and what it measures."""

    mix: dict[str, Mixed] = Field(default_factory=dict)
    watch: dict[str, Shards] = Field(default_factory=dict)
    reserve: float = Field(default=0.0, ge=0, lt=1)
    mask_documents: bool = False
    seen_file: Place | None = None  # `compare` sets it, so that all its runs measure the same tokens
    cache_dir: Place | Literal[""] | None = None
    cache_limit: int | str | None = None

    @property
    def cache_bytes(self) -> int | None:
        if self.cache_limit is None:
            return None
        return _size(self.cache_limit)

    @field_validator("cache_limit")
    @classmethod
    def _is_a_size(cls, limit: int | str | None) -> int | str | None:
        if limit is not None:
            _size(limit)
        return limit

    @model_validator(mode="after")
    def _room_for_the_main_folder(self) -> Self:
        if sum(mixed.proportion for mixed in self.mix.values()) > 1 - 1e-9:
            raise ValueError("the proportions under `mix` must add up to less than 1; `path` gets the rest")
        return self


def _size(limit: int | str) -> int:
    try:
        return int(TypeAdapter(ByteSize).validate_python(str(limit)))
    except ValidationError:
        raise ValueError(f"{limit!r} is not a size such as 200GB") from None

"""The base of every part of a recipe."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

_LONGEST_NAME = 255
_LONGEST_PATH = 4000


class Section(BaseModel):
    """A strict group of a recipe's keys. An unknown key is an error, and so is `true` or `"8"` for a number."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @field_validator("*")
    @classmethod
    def _fits_64_bits(cls, value: Any) -> Any:
        if isinstance(value, int) and value >= 2**63:
            raise ValueError("is too large")
        return value


def requiring(test: Callable[[Any], object], rule: str) -> AfterValidator:
    """Return an annotation that refuses a value for which `test` is false, with `rule` as the reason."""

    def checked(value: Any) -> Any:
        if not test(value):
            raise ValueError(rule)
        return value

    return AfterValidator(checked)


def _is_a_place(text: str) -> bool:
    if "://" in text:
        return text.isprintable()
    data = text.encode()
    longest_name = max(map(len, data.split(b"/")))
    return b"\0" not in data and len(data) <= _LONGEST_PATH and longest_name <= _LONGEST_NAME


# A path, an address or a name on the hub.
Place = Annotated[str, Field(min_length=1), requiring(_is_a_place, "cannot be a path or an address")]

"""The base of every part of a recipe."""

from collections.abc import Callable
from typing import Any

from pydantic import AfterValidator, BaseModel, ConfigDict


class Section(BaseModel):
    """Frozen and strict: an unknown key is an error, and neither `true` nor `"8"` passes for a number."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def requiring(test: Callable[[Any], object], rule: str) -> AfterValidator:
    """An annotation that refuses a value for which `test` is false, with `rule` as the reason."""

    def checked(value: Any) -> Any:
        if not test(value):
            raise ValueError(rule)
        return value

    return AfterValidator(checked)

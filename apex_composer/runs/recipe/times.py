"""Lengths of training and of wall-clock time, as a recipe writes them."""

import re
from fractions import Fraction
from typing import Annotated, Any

from pydantic import BeforeValidator

from apex_composer.times import read_time

_CLOCK = re.compile(r"(?:(\d{1,18})h)?(?:(\d{1,18})m)?(?:(\d{1,18})s(?:ec)?)?")
# A fraction such as 1e999999999 would fill the memory.
_ENORMOUS = re.compile(r"[eE][-+]?[\d_]{3}|[\d_]{60}")
_TIME_FORMS = (
    "a number and a unit, such as 100ba (batches), 2ep, 10e9tok, 5000sp (rows) or 0.1dur (of the run)"
)


def parse_time(text: str) -> tuple[Fraction, str]:
    """Split a length of training, such as `3e9tok`, into its number and its unit."""
    if _ENORMOUS.search(text):
        raise ValueError("is too large or too fine a number")
    if (time := read_time(text)) is None or text.startswith("-"):
        raise ValueError(f"must be {_TIME_FORMS}")
    value, unit = time
    if value >= 2**63:
        raise ValueError("is too large")
    if unit in ("ba", "sp", "tok") and value.denominator != 1:
        raise ValueError(f"must be a whole number of `{unit}`")
    return value, unit


def parse_clock(text: str) -> int | None:
    """Return the seconds in a wall-clock time such as `1h30m`, or None if `text` is no such time."""
    match = _CLOCK.fullmatch(text)
    if not match or not text:
        return None
    hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return 3600 * hours + 60 * minutes + seconds


def _time(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be {_TIME_FORMS}")
    parse_time(value)
    return value


def _length(value: Any) -> str:
    if parse_time(_time(value))[0] == 0:
        raise ValueError("must be above zero")
    return value


def _clock(value: Any) -> str:
    if not isinstance(value, str) or not parse_clock(value):
        raise ValueError("must be a wall-clock time above zero, such as 23h30m, 45m or 90s")
    return value


def _interval(value: Any) -> str:
    if isinstance(value, str) and parse_clock(value) is not None:
        return _clock(value)
    return _length(value)


Time = Annotated[str, BeforeValidator(_time)]
Length = Annotated[str, BeforeValidator(_length)]
Clock = Annotated[str, BeforeValidator(_clock)]
LengthOrClock = Annotated[str, BeforeValidator(_interval)]

"""Looking up a record's fields, with allowance for how people spell their names."""

import json
import math
from collections.abc import Sequence
from typing import Any

ABSENT = object()
NAME_THE_FIELDS = (
    "Pass --text-field NAME; or, to convert chat, --prompt-field and --response-field, or --messages-field"
)
_KINDS = {
    type(None): "null",
    bool: "a boolean",
    int: "a number",
    float: "a number",
    list: "a list",
    str: "text",
}


class BadRecord(Exception):
    """What is wrong with one record, without its file and line. After a `fatal` one, reading cannot go on."""

    def __init__(self, problem: str, fatal: bool = False) -> None:
        super().__init__(problem)
        self.fatal = fatal


class MissingField(BadRecord):
    """A table whose header lacks the wanted column. `cells` are those of its first rows."""

    def __init__(self, problem: str, cells: Sequence[str] = ()) -> None:
        super().__init__(problem)
        self.cells = cells


def same_name(found: str, wanted: str) -> bool:
    return found.strip(" \t\xa0\ufeff").casefold() == wanted.strip().casefold()


def lookup(record: Any, field: str) -> Any:
    """A field's value, or `ABSENT`. Case and padding may differ if no name is exact, and `a.b` is a nested field."""
    if not isinstance(record, dict):
        return ABSENT
    if field in record:
        return record[field]
    alike = [name for name in record if same_name(name, field)]
    if len(alike) > 1:
        return BadRecord(f"both `{alike[0]}` and `{alike[1]}` could be `{field}`. Name one exactly")
    if alike:
        return record[alike[0]]
    outer, dot, inner = field.partition(".")
    if not dot:
        return ABSENT
    return lookup(lookup(record, outer), inner)


def record_of(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The pairs as a dict. A name given twice with different values is an error only if it is looked up."""
    record = dict(pairs)
    if len(record) < len(pairs):
        for name, value in pairs:
            if record[name] != value:
                record[name] = BadRecord(f"`{name}` is given twice, with different values")
    return record


def text_in(record: Any, field: str, remedy: str = "") -> str:
    """The text in a record's field. If the field is missing, the `BadRecord` ends with `remedy`."""
    if (value := lookup(record, field)) is ABSENT:
        raise BadRecord(f"no `{field}` field (found {names_in(record)}){remedy}")
    return as_string(value, field)


def as_string(value: Any, field: str) -> str:
    if isinstance(value, BadRecord):
        raise value
    if not isinstance(value, str | bytes):
        raise BadRecord(f"`{field}` is {kind_of(value)}, not text")
    try:
        if isinstance(value, bytes):
            return value.decode()
        value.encode()
    except UnicodeError:
        raise BadRecord(
            f"`{field}` is not valid Unicode: it has stray bytes or half of a surrogate pair"
        ) from None
    return value


def parsed(value: Any) -> Any:
    """The list or object that a string spells in JSON, as a table's cell does. Anything else is returned as it is."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        try:
            return json.loads(value)
        except (ValueError, RecursionError):
            pass
    return value


def as_list(value: Any) -> list[Any]:
    """A list as it is, or any other value as a list of one."""
    if isinstance(value, list):
        return value
    return [value]


def is_empty(value: Any) -> bool:
    """Whether a value holds nothing. A table's writer may have put NaN where it had none."""
    if isinstance(value, str):
        return not value.strip()
    return value in (None, [], {}) or (isinstance(value, float) and math.isnan(value))


def names_in(record: Any) -> str:
    """A record's first field names, for an error message."""
    if not isinstance(record, dict) or not record:
        return "no fields"
    return ", ".join(f"`{name}`" for name in list(record)[:12])


def kind_of(value: Any) -> str:
    """A value's type in JSON's words, for an error message."""
    return _KINDS.get(type(value), "an object")

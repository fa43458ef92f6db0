"""A record's fields, found as people spell them."""

from typing import Any

from apex_composer.data.read.formats import Broken, same_name

ABSENT = object()


def lookup(record: Any, field: str) -> Any:
    """The exact name, else one that differs in case or padding; dots lead into nested objects."""
    if not isinstance(record, dict):
        return ABSENT
    if field in record:
        return record[field]
    alike = [name for name in record if same_name(name, field)]
    if len(alike) > 1:
        return Broken(f"both `{alike[0]}` and `{alike[1]}` could be `{field}`. Name one exactly")
    if alike:
        return record[alike[0]]
    outer, dot, inner = field.partition(".")
    return lookup(lookup(record, outer), inner) if dot else ABSENT


def as_string(value: Any, field: str) -> str | Broken:
    if isinstance(value, Broken):
        return value
    try:
        if isinstance(value, bytes):
            return value.decode()
        if isinstance(value, str):
            value.encode()
            return value
    except UnicodeError:
        return Broken(f"`{field}` is not valid Unicode: it has stray bytes or half of a surrogate pair")
    return Broken(f"`{field}` is {kind_of(value)}, not text")


def names_in(record: dict[str, Any]) -> str:
    return ", ".join(f"`{name}`" for name in list(record)[:12]) or "no fields"


def kind_of(value: Any) -> str:
    kinds = {type(None): "null", bool: "a boolean", int: "a number", float: "a number", list: "a list"}
    return {**kinds, str: "text"}.get(type(value), "an object")

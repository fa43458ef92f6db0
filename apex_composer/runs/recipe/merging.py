"""Merging a recipe's raw keys with the help of its schema, and suggesting what an unknown key should have been."""

import difflib
from collections.abc import Iterator
from typing import Any, get_args, get_origin

from apex_composer.runs.recipe.section import Section

Keys = dict[str, Any]

# Each of these keys excludes the other, so giving one drops the other from the layers below.
_ALTERNATIVES = {"stages": "boundaries", "boundaries": "stages", "trainable": "rank", "rank": "trainable"}


def variants(section: type[Section], key: str) -> list[type[Section]]:
    """Return the section classes that `key` can hold. The list is empty if it holds a plain value."""
    field = section.model_fields.get(key)
    if field is None or get_origin(field.annotation) in (list, dict):
        return []
    options = get_args(field.annotation) or (field.annotation,)
    return [option for option in options if isinstance(option, type) and issubclass(option, Section)]


def names(section: type[Section]) -> tuple[str, ...]:
    """Return the values of `name` that select this section class."""
    if field := section.model_fields.get("name"):
        return get_args(field.annotation)
    return ()


def variant(section: type[Section], key: str, keys: Any) -> type[Section] | None:
    """Return the section class that `keys`, the value of `key`, selects by its `name`."""
    options = variants(section, key)
    if not options or not isinstance(keys, dict):
        return None
    if len(options) == 1 or "name" not in keys:
        return options[0]
    return next((option for option in options if keys["name"] in names(option)), None)


def merged(base: Keys, top: Keys, section: type[Section] | None, *, whole_values: bool = False) -> Keys:
    """Merge `top` into `base`. With `whole_values`, a mapping that is not a section is replaced and not merged."""
    result = dict(base)
    for key, value in top.items():
        below = result.get(key)
        if isinstance(value, dict) and isinstance(below, dict):
            inner = None
            if section:
                inner = variant(section, key, {**below, **value})
                below = _without_keys_of(variant(section, key, below), inner, below)
            if inner or not whole_values:
                value = merged(below, value, inner, whole_values=whole_values)
        if section and value is not None and key in _ALTERNATIVES and _ALTERNATIVES[key] not in top:
            result.pop(_ALTERNATIVES[key], None)
        result[key] = value
    return result


def _without_keys_of(outgoing: type[Section] | None, incoming: type[Section] | None, keys: Keys) -> Keys:
    """Drop the keys that only the outgoing variant has, as when `method.name=full` overrides an APEX recipe."""
    if not outgoing or not incoming or outgoing is incoming:
        return keys
    dropped = set(outgoing.model_fields) - set(incoming.model_fields)
    return {key: value for key, value in keys.items() if key not in dropped and value is not None}


def flattened(keys: Keys, section: type[Section], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each plain value under its dotted key."""
    for key, value in keys.items():
        if inner := variant(section, key, value):
            yield from flattened(value, inner, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def dotted_keys(section: type[Section], prefix: str = "") -> Iterator[str]:
    for key in section.model_fields:
        yield prefix + key
        for inner in variants(section, key):
            yield from dotted_keys(inner, f"{prefix}{key}.")


def advice_for_unknown(path: tuple[str, ...], keys: Keys, root: type[Section]) -> str:
    """Say what to write in place of the unknown key at `path`."""
    section = root
    prefix = ""
    unknown = path[-1]
    parents = iter(path[:-1])
    for parent in parents:
        keys = keys[parent]
        prefix += f"{parent}."
        annotation = section.model_fields[parent].annotation
        if get_origin(annotation) is dict:  # sections by name
            name = next(parents)
            keys = keys[name]
            prefix += f"{name}."
            section = get_args(annotation)[1]
            continue
        options = variants(section, parent)
        inner = variant(section, parent, keys)
        if inner is None:
            return "Remove it."
        section = inner
        owners = [option for option in options if names(option) and unknown in option.model_fields]
        if owners:
            return f"It belongs to `{prefix}name: {names(owners[0])[0]}`. Remove it, or change the name."
    siblings = list(section.model_fields)
    if section is root:
        siblings.append("phases")
    if "." in unknown:
        return "In a file, indent the inner key under the outer; dots are for the command line."
    spellings = (unknown, "".join(word[:1] for word in unknown.split("_")))  # learning_rate -> lr
    nearest = (
        [prefix + key for key in siblings if key in spellings]
        or [prefix + key for key in difflib.get_close_matches(unknown.lower(), siblings, cutoff=0.75)]
        or [key for key in dotted_keys(root) if key.rpartition(".")[2] in spellings]
        or [prefix + key for key in difflib.get_close_matches(unknown.lower(), siblings, cutoff=0)]
    )
    return f"Did you mean `{nearest[0]}`?"

"""Keeping a recipe's passwords, tokens and signatures out of the copies that others may read."""

import re
from collections.abc import Iterator
from typing import Any

from apex_composer.errors import UserError, redacted
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.merging import Keys

HIDDEN = "***"
# The sections that can hold an address or a tracker's credentials.
_SECTIONS = ("data", "loggers")
_SECRET_KEY = re.compile(
    r"(^|[_.-])(key|apikey|token|secret|password|passwd|credentials?|auth|authorization)$"
)
_SECRET_PARAMETER = re.compile(r"(?<=[?&;])(password|pwd|token|secret)=[^&;]*", re.IGNORECASE)


def public_keys(recipe: Recipe) -> Keys:
    """Return the recipe's keys, with `***` in place of each secret."""
    return without_secrets(recipe.model_dump())


def without_secrets(keys: Keys) -> Keys:
    return keys | {name: _hidden(keys[name], name) for name in _SECTIONS if name in keys}


def _hidden(value: Any, key: object) -> Any:
    if isinstance(value, dict):
        return {name: _hidden(each, name) for name, each in value.items()}
    if isinstance(value, list):
        return [_hidden(each, key) for each in value]
    if not isinstance(value, str):
        return value
    if _SECRET_KEY.search(str(key).lower()):
        return HIDDEN
    if "://" not in value:
        return value
    return _SECRET_PARAMETER.sub(rf"\1={HIDDEN}", redacted(value))  # as in the address of a database


def require_secrets(recipe: Recipe) -> None:
    """Refuse a recipe that has taken a value from a stored config, where its secret was hidden."""
    for key, text in _texts(recipe.model_dump(include=set(_SECTIONS))):
        if text == HIDDEN or ("://" in text and HIDDEN in text):
            raise UserError(
                f"`{key}` is `{text}`, since a run stores no password or token. Give its value again, in the "
                "recipe or on the command line."
            )


def _texts(value: Any, *path: object) -> Iterator[tuple[str, str]]:
    """Yield each string in nested keys, with its dotted key."""
    if isinstance(value, dict):
        for name, each in value.items():
            yield from _texts(each, *path, name)
    elif isinstance(value, list):
        for each in value:
            yield from _texts(each, *path)
    elif isinstance(value, str):
        yield ".".join(map(str, path)), value

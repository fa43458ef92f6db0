"""Keeping the passwords, tokens and signed addresses that a recipe may hold from what others read."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from apex_composer.errors import redacted
from apex_composer.runs.recipe.keys import Recipe

_SECRET_NAME = re.compile(r"(.*_)?(password|secret|token|api_?key)", re.IGNORECASE)


def without_secrets(value: Any) -> Any:
    """A copy of nested keys and lists, with the secrets of each address hidden."""
    if isinstance(value, Mapping):
        return {key: without_secrets(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(without_secrets, value))
    if isinstance(value, str):
        return redacted(value)
    return value


def shown_keys(recipe: Recipe) -> dict[str, Any]:
    """The recipe's keys for a report. A tracker's arguments are left out, as any of them may be a secret."""
    return without_secrets(recipe.model_dump(exclude={"loggers"}))


def secret_keys(keys: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """The dotted names of the keys that hold an address with a secret, or are named as a password or a token."""
    for key, value in keys.items():
        name = f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from secret_keys(value, f"{name}.")
        elif without_secrets(value) != value or _SECRET_NAME.fullmatch(str(key)):
            yield name

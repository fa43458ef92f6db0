"""Naming what a conversation holds and its template does not show."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from apex_composer.data.read.fields import BadRecord
from apex_composer.data.read.turns import Turn
from apex_composer.data.tokenize.answers import shows
from apex_composer.data.tokenize.rendering import Template


def omissions(
    template: Template, turns: Sequence[Turn], variables: Mapping[str, Any], whole: str, trained: str
) -> Iterator[str]:
    """Names such as `messages[user].name`. `whole` is the rendering of all turns, and `trained` all that is learnt.

    A text counts as shown if it is found. A key's value may be too short for that, or may steer the template
    without being shown, so a key counts as used if the rendering changes without it.
    """

    def last_prompt(these: Sequence[Turn], with_these: Mapping[str, Any]) -> str:
        return template.render(these[:-1] or these, with_these, prompt=True)

    def is_used(these: Sequence[Turn], with_these: Mapping[str, Any]) -> bool:
        with suppress(BadRecord):
            is_same = template.render(these, with_these) == whole
            return not is_same or last_prompt(these, with_these) != last_prompt(turns, variables)
        return True

    for name, value in variables.items():
        if not is_used(turns, {key: each for key, each in variables.items() if key != name}):
            yield name
        elif isinstance(value, list | dict):
            yield from _missing(name, value, trained)
    for role, key in dict.fromkeys((turn.role, key) for turn in turns for key in turn.other_keys):
        values = [turn.other_keys[key] for turn in turns if turn.role == role and key in turn.other_keys]
        if all(value in ("", [], {}) for value in values):
            continue
        if not is_used([turn.without(key) if turn.role == role else turn for turn in turns], variables):
            yield f"messages[{role}].{key}"
        else:
            nested = [value for value in values if isinstance(value, list | dict)]
            yield from _missing(f"messages[{role}].{key}", nested, trained)
    for turn in turns:
        held = {"content": turn.content, turn.reasoning_key: turn.reasoning, "tool_calls": turn.calls}
        yield from _missing(f"messages[{turn.role}]", held, trained)


def _missing(name: str, value: Any, text: str) -> Iterator[str]:
    if isinstance(value, dict):
        for key, each in value.items():
            # Templates have their own words for types. The names below these two are the user's, and are many.
            if key != "type" or not isinstance(each, str):
                yield from _missing(
                    name if name.endswith((".arguments", ".parameters")) else f"{name}.{key}", each, text
                )
    elif isinstance(value, list):
        for each in value:
            yield from _missing(name, each, text)
    elif isinstance(value, bool):
        yield from [name] * (str(value) not in text and str(value).lower() not in text)
    elif value is not None and not shows(text, str(value)):
        yield name

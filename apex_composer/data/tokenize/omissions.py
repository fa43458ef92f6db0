"""Finding what a conversation holds and its template does not show."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from apex_composer.data.read.fields import BadRecord, is_empty, lookup
from apex_composer.data.read.turns import Turn
from apex_composer.data.tokenize.answers import end_of, shows
from apex_composer.data.tokenize.rendering import EXTEND_IT, Template

MOST_KEYS = 100


def omissions(
    template: Template, turns: Sequence[Turn], whole: str, trained: str
) -> Iterator[tuple[str, Any]]:
    """Yield the name and value of each field that the template leaves out, such as `messages[user].name`.

    The value is None if no answer can depend on it.

    `whole` is the rendering of all turns, and `trained` all that is learnt. A text counts as shown if it is found.
    A key's value may be too short for that, or may steer the template without being shown, so a key counts as used
    if the rendering changes without it. A prompt, reasoning or tools that are not shown raise a `BadRecord`.
    """
    variables = template.variables

    def renders_otherwise(changed: Template, these: Sequence[Turn]) -> bool:
        with suppress(BadRecord):
            if changed.render(these) == whole:
                last_prompt = template.render(turns[:-1] or turns, prompt=True)
                return changed.render(these[:-1] or these, prompt=True) != last_prompt
        return True

    keys = dict.fromkeys((turn.role, key) for turn in turns for key in turn.other_keys)
    if len(keys) + len(variables) > MOST_KEYS:
        raise BadRecord(f"the messages and settings have more than {MOST_KEYS} different keys. Remove some")
    for name, value in variables.items():
        others = {key: each for key, each in variables.items() if key != name}
        is_read = renders_otherwise(template.given(others), turns)
        if name == "tools":
            if not is_read:
                _check_tools_are_in_a_prompt(template, value, turns)
            # A model's own template decides how much of a schema that model sees.
            for missing, _ in _missing(name, value, trained):
                yield missing, None
        elif not is_read:
            yield name, value
        elif isinstance(value, list | dict):
            yield from _missing(name, value, trained)
    for role, key in keys:
        name = f"messages[{role}].{key}"
        values = [turn.other_keys.get(key) for turn in turns if turn.role == role]
        if all(map(is_empty, values)):
            continue
        without_key = [turn.without(key) if turn.role == role else turn for turn in turns]
        if renders_otherwise(template, without_key):
            nested = [value for value in values if isinstance(value, list | dict)]
            yield from _missing(name, nested, trained)
        elif (role, key) == ("tool", "name"):  # the call has it too
            yield name, None
        else:
            yield name, values
    for name in _texts_not_shown(template, turns, trained):
        yield name, None


def _check_tools_are_in_a_prompt(
    template: Template, tools: list[dict[str, Any]], turns: Sequence[Turn]
) -> None:
    """Refuse tools that the template does not show, unless the system message lists them as well."""
    names = [str(lookup(each, "function.name")) for each in tools]
    if turns[0].role == "system" and all(name in turns[0].content for name in names):
        return
    remedy = EXTEND_IT
    if template.shows_calls:
        remedy = "This model expects them in the system message, so list them there"
    raise BadRecord(
        f"the chat template does not show the row's tools. {remedy}. If no answer depends on them, pass "
        "--ignore-field tools --ignore-field functions"
    )


def _texts_not_shown(template: Template, turns: Sequence[Turn], trained: str) -> set[str]:
    """Name the turns' texts that are left out harmlessly, and refuse others. Each is sought after the turn before."""
    answers = [number for number, turn in enumerate(turns) if turn.role == "assistant" and turn.learn]
    names: set[str] = set()
    start = 0
    for number, turn in enumerate(turns[: max(answers, default=-1) + 1]):
        held = {"content": turn.content, turn.reasoning_key: turn.reasoning, "tool_calls": turn.calls}
        ends = [start]
        for name, value in _leaves(f"messages[{turn.role}]", held):
            if name in names:
                continue
            end = end_of(str(value), trained, start)
            if end is not None:
                ends.append(end)
            elif not _is_shown(value, trained):
                names.add(name)
                if turn.role == "assistant":
                    continue
                # A prompt may be shown in another form, as without `/no_think`.
                answer = next(each for each in answers if each > number)
                if not template.shows_text_of(turns[: answer + 1], number):
                    remedy = template.remedy(for_tools=turn.role == "tool")
                    raise BadRecord(
                        f"the chat template leaves out message {number + 1}, the {turn.role}'s. {remedy}"
                    )
        is_doubtful = f"messages[assistant].{turn.reasoning_key}" in names
        if turn.learn and turn.learn_reasoning and is_doubtful and not shows(trained, turn.reasoning):
            raise BadRecord(
                f"the chat template leaves out the reasoning in message {number + 1}. To learn it, name a reasoning "
                f"model under --chat-template. To learn the answers alone, pass --ignore-field {turn.reasoning_key}"
            )
        start = max(ends)
    return names


def _is_shown(value: Any, text: str) -> bool:
    is_as_in_json = isinstance(value, bool) and str(value).lower() in text
    return is_as_in_json or shows(text, str(value))


def _missing(name: str, value: Any, text: str) -> list[tuple[str, Any]]:
    return [(leaf_name, leaf) for leaf_name, leaf in _leaves(name, value) if not _is_shown(leaf, text)]


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield each plain value inside lists and objects, with its dotted name."""
    if isinstance(value, dict):
        for key, each in value.items():
            if key == "type" and isinstance(each, str):  # templates have their own words for types
                continue
            is_users_key = name.endswith((".arguments", ".parameters"))  # Those are too many to name.
            yield from _leaves(name if is_users_key else f"{name}.{key}", each)
    elif isinstance(value, list):
        for each in value:
            yield from _leaves(name, each)
    elif value is not None:
        yield name, value

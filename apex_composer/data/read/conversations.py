"""Chat rows of any common layout, as lists of messages."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from apex_composer.data.read.fields import ABSENT, as_string, kind_of, lookup, names_in
from apex_composer.data.read.formats import Broken, same_name
from apex_composer.errors import UserError

Message = dict[str, str]

ROLES = {
    "system": "system",
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model"), "assistant"),
}
_MESSAGES = ("messages", "conversations", "conversation")
_PROMPTS = ("instruction", "prompt")
_CONTEXTS = ("input", "context")  # Alpaca's and Dolly's, which follow an `instruction`
_RESPONSES = ("output", "response", "completion")
_SYSTEMS = ("system", "system_prompt")


class BadRow(Exception):
    """What is wrong with one row. The reader adds the file and line."""


@dataclass(frozen=True)
class ChatOptions:
    """`template` is "tokenizer", "tulu" or a Jinja file. A field left unnamed is found by its usual names."""

    template: str | None = None
    pack: bool = False
    messages_field: str | None = None
    prompt_fields: Sequence[str] = ()
    response_field: str | None = None
    system_field: str | None = None
    roles: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.messages_field and (self.prompt_fields or self.response_field):
            raise UserError("Pass --messages-field, or --prompt-field and --response-field, but not both.")
        for name, role in self.roles.items():
            if role not in ("system", "user", "assistant"):
                raise UserError(
                    f"--role {name}={role}: the form is NAME=system, NAME=user or NAME=assistant."
                )

    @property
    def lists(self) -> Sequence[str]:
        if self.prompt_fields or self.response_field:
            return ()
        return [self.messages_field] if self.messages_field else _MESSAGES

    @property
    def responses(self) -> Sequence[str]:
        return [self.response_field] if self.response_field else () if self.messages_field else _RESPONSES

    @property
    def keys(self) -> list[str]:
        """Every conversation has one of these fields."""
        return [*self.lists, *self.responses]


@dataclass(frozen=True)
class Layout:
    """The fields of one row that make up its conversation."""

    system: str | None
    messages: str | None = None
    history: str | None = None
    prompts: Sequence[str] = ()
    response: str | None = None

    def unused(self, record: dict[str, Any]) -> list[str]:
        used = filter(None, [self.system, self.messages, self.history, *self.prompts, self.response])
        outer = {part for name in used for part in (name, name.partition(".")[0])}
        filled = [name for name, value in record.items() if value not in (None, "", [])]
        return [name for name in filled if not any(same_name(name, each) for each in outer)]


def layout_of(record: Any, options: ChatOptions) -> Layout | None:
    def first(names: Sequence[str]) -> str | None:
        """Tables have null where a row of another layout has a value."""
        found = [(value is None, name) for name in names if (value := lookup(record, name)) is not ABSENT]
        return min(found, key=lambda each: each[0])[1] if found else None

    system = options.system_field or first(_SYSTEMS)
    messages, response = first(options.lists), first(options.responses)
    prompts = options.prompt_fields or list(filter(None, [first(_PROMPTS)]))
    if messages and not (prompts and response and lookup(record, messages) is None):
        return Layout(system, messages)
    if not prompts or not response:
        return None
    if options.prompt_fields:
        return Layout(system, prompts=prompts, response=response)
    if prompts == ["instruction"]:
        prompts = [*prompts, *(name for name in _CONTEXTS if lookup(record, name) not in (ABSENT, None))]
    return Layout(system, history=first(["history"]), prompts=prompts, response=response)


def messages_of(record: Any, options: ChatOptions) -> list[Message]:
    if not isinstance(record, dict):
        raise BadRow(
            f"expected a conversation, found {kind_of(record)}. Convert plain text into a folder of its own, "
            "and mix the two under `data.mix`"
        )
    layout = layout_of(record, options)
    if layout is None:
        named = [options.messages_field, options.response_field]
        wanted = next((f"`{name}` field" for name in named if name and lookup(record, name) is ABSENT), None)
        raise BadRow(
            f"no {wanted or 'conversation'} (found {names_in(record)}). "
            "Name its fields with --messages-field, or with --prompt-field and --response-field"
        )
    messages = list(_turns(record, layout, options))
    if layout.system and lookup(record, layout.system) is not None:
        system = _text(record, layout.system)
        if system.strip() and messages and messages[0] != {"role": "system", "content": system}:
            messages.insert(0, {"role": "system", "content": system})
    return messages


def _turns(record: dict[str, Any], layout: Layout, options: ChatOptions) -> Iterator[Message]:
    for number, turn in enumerate(_list(record, layout.messages) if layout.messages else [], 1):
        try:
            yield _message(turn, options.roles)
        except BadRow as error:
            raise BadRow(f"message {number}: {error}") from None
    if layout.history and lookup(record, layout.history) not in (None, ""):
        for pair in _list(record, layout.history):
            if not isinstance(pair, list) or len(pair) != 2:
                raise BadRow(f"`{layout.history}` must be a list of [prompt, response] pairs")
            for role, content in zip(("user", "assistant"), pair, strict=True):
                yield {"role": role, "content": _checked(content, layout.history)}
    if layout.response:
        parts = [_text(record, name) for name in layout.prompts]
        yield {"role": "user", "content": "\n\n".join(part for part in parts if part.strip())}
        yield {"role": "assistant", "content": _text(record, layout.response)}


def _message(turn: Any, renames: Mapping[str, str]) -> Message:
    if not isinstance(turn, dict):
        raise BadRow(f"expected an object with `role` and `content`, found {kind_of(turn)}")
    who, what = ("role", "content") if lookup(turn, "from") in (ABSENT, None) else ("from", "value")
    name = _text(turn, who)
    role = renames.get(name) or ROLES.get(name.strip().lower())
    if role is None:
        name = name[:40]
        raise BadRow(
            f"unknown role `{name}`. Say whose text it is: --role {shlex.quote(name)}=user, =assistant or =system"
        )
    if turn.get("tool_calls") or turn.get("function_call"):
        raise BadRow("structured tool calls are not read. Write them into the message's text")
    if turn.get("weight") == 0 and role == "assistant":
        raise BadRow("`weight` is 0, but every answer carries loss. Remove the answer, or its `weight`")
    if not isinstance(parts := lookup(turn, what), list):
        return {"role": role, "content": _text(turn, what)}
    if any(lookup(part, "type") != "text" for part in parts):
        raise BadRow(f"`{what}` has a part that is not text")
    return {"role": role, "content": "".join(_text(part, "text") for part in parts)}


def _list(record: dict[str, Any], name: str) -> list[Any]:
    value = lookup(record, name)
    if isinstance(value, Broken):
        raise BadRow(value.problem)
    if isinstance(value, str):  # as a table's cell has it
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise BadRow(f"`{name}` is text, and not a list in JSON") from None
    if not isinstance(value, list):
        raise BadRow(f"`{name}` is {kind_of(value)}, not a list")
    return value


def _text(record: dict[str, Any], name: str) -> str:
    if (value := lookup(record, name)) is ABSENT:
        raise BadRow(f"no `{name}` field (found {names_in(record)})")
    return _checked(value, name)


def _checked(value: Any, name: str) -> str:
    if isinstance(text := as_string(value, name), Broken):
        raise BadRow(text.problem)
    return text

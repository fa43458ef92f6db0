"""Chat rows of any common layout, as lists of messages."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from apex_composer.data.read.fields import (
    ABSENT,
    BadRecord,
    as_string,
    kind_of,
    lookup,
    names_in,
    same_name,
    text_in,
)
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


@dataclass(frozen=True)
class ChatOptions:
    """The flags for chat. `template` is "tokenizer", "tulu" or a Jinja file, and fields default to usual names."""

    messages_field: str | None = None
    prompt_fields: Sequence[str] = ()
    response_field: str | None = None
    system_field: str | None = None
    template: str | None = None
    pack: bool = False
    roles: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.messages_field and (self.prompt_fields or self.response_field):
            raise UserError("Pass --messages-field, or --prompt-field and --response-field, but not both.")
        for name, role in self.roles.items():
            if role not in ("system", "user", "assistant"):
                raise UserError(
                    f"--role {name}={role}: the form is NAME=system, NAME=user or NAME=assistant."
                )

    def with_role_flags(self, flags: Sequence[str] | None) -> "ChatOptions | None":
        """These options with the values of `--role NAME=ROLE`, or None if no flag for chat was given."""
        options = replace(self, roles=dict(each.partition("=")[::2] for each in flags or ()))
        return None if options == ChatOptions() else options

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
        """The field names of which every conversation has at least one."""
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
        """The first of `names` that the row has, preferring one that is not null, as tables pad with nulls."""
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
        raise BadRecord(
            f"expected a conversation, found {kind_of(record)}. Convert plain text into a folder of its own, "
            "and mix the two under `data.mix`"
        )
    layout = layout_of(record, options)
    if layout is None:
        named = [options.messages_field, options.response_field]
        wanted = next((f"`{name}` field" for name in named if name and lookup(record, name) is ABSENT), None)
        raise BadRecord(
            f"no {wanted or 'conversation'} (found {names_in(record)}). "
            "Name its fields with --messages-field, or with --prompt-field and --response-field"
        )
    messages = list(_turns(record, layout, options))
    if layout.system and lookup(record, layout.system) is not None:
        system = text_in(record, layout.system)
        if system.strip() and messages and messages[0] != {"role": "system", "content": system}:
            messages.insert(0, {"role": "system", "content": system})
    return messages


def _turns(record: dict[str, Any], layout: Layout, options: ChatOptions) -> Iterator[Message]:
    for number, turn in enumerate(_list(record, layout.messages) if layout.messages else [], 1):
        try:
            yield _message(turn, options.roles)
        except BadRecord as error:
            raise BadRecord(f"message {number}: {error}") from None
    if layout.history and lookup(record, layout.history) not in (None, ""):
        for pair in _list(record, layout.history):
            if not isinstance(pair, list) or len(pair) != 2:
                raise BadRecord(f"`{layout.history}` must be a list of [prompt, response] pairs")
            for role, content in zip(("user", "assistant"), pair, strict=True):
                yield {"role": role, "content": as_string(content, layout.history)}
    if layout.response:
        parts = [text_in(record, name) for name in layout.prompts]
        yield {"role": "user", "content": "\n\n".join(part for part in parts if part.strip())}
        yield {"role": "assistant", "content": text_in(record, layout.response)}


def _message(turn: Any, renames: Mapping[str, str]) -> Message:
    if not isinstance(turn, dict):
        raise BadRecord(f"expected an object with `role` and `content`, found {kind_of(turn)}")
    who, what = ("role", "content") if lookup(turn, "from") in (ABSENT, None) else ("from", "value")
    name = text_in(turn, who)
    role = renames.get(name) or ROLES.get(name.strip().lower())
    if role is None:
        name = name[:40]
        raise BadRecord(
            f"unknown role `{name}`. Say whose text it is: --role {shlex.quote(name)}=user, =assistant or =system"
        )
    if turn.get("tool_calls") or turn.get("function_call"):
        raise BadRecord("structured tool calls are not read. Write them into the message's text")
    if turn.get("weight") == 0 and role == "assistant":
        raise BadRecord("`weight` is 0, but every answer carries loss. Remove the answer, or its `weight`")
    if not isinstance(parts := lookup(turn, what), list):
        return {"role": role, "content": text_in(turn, what)}
    if any(lookup(part, "type") != "text" for part in parts):
        raise BadRecord(f"`{what}` has a part that is not text")
    return {"role": role, "content": "".join(text_in(part, "text") for part in parts)}


def _list(record: dict[str, Any], name: str) -> list[Any]:
    value = lookup(record, name)
    if isinstance(value, BadRecord):
        raise value
    if isinstance(value, str):  # as a table's cell has it
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise BadRecord(f"`{name}` is text, and not a list in JSON") from None
    if not isinstance(value, list):
        raise BadRecord(f"`{name}` is {kind_of(value)}, not a list")
    return value

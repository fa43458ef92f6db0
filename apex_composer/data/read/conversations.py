"""Chat rows of any common layout, as lists of messages."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby
from typing import Any

from apex_composer.data.read.fields import (
    ABSENT,
    BadRecord,
    is_empty,
    kind_of,
    lookup,
    names_in,
    parsed,
    same_name,
    text_in,
)
from apex_composer.data.read.tools import tools_in
from apex_composer.data.read.turns import CALL, Turn, Unused, is_message, take_marks, turns_in, with_objects
from apex_composer.errors import UserError

TEXT_BESIDE_CALLS = "text_beside_calls"  # its name under --ignore-field

_MESSAGES = ("messages", "conversations", "conversation")
_PROMPTS = ("instruction", "prompt")
_CONTEXTS = ("input", "context")  # Alpaca's and Dolly's, which follow the prompt
_RESPONSES = ("output", "response", "completion", "chosen")
_PREFERENCE = re.compile(
    r"rejected|(score|rating)[_-](chosen|rejected)|(chosen|rejected)[_-](score|rating|model)"
)
_SYSTEMS = ("system", "system_prompt")
_SWITCHES = ("enable_thinking", "reasoning_effort")


@dataclass(frozen=True)
class ChatOptions:
    """The flags for chat. `template` is "tokenizer", "tulu", a model or a file. Fields default to usual names."""

    messages_field: str | None = None
    prompt_fields: Sequence[str] = ()
    response_field: str | None = None
    system_field: str | None = None
    template: str | None = None
    pack: bool = False
    roles: Mapping[str, str] = field(default_factory=dict)
    show_tools: bool = False
    ignored_fields: Sequence[str] = ()
    as_written: bool = False
    truncate: bool = False

    def __post_init__(self) -> None:
        if self.messages_field and (self.prompt_fields or self.response_field):
            raise UserError("Pass --messages-field, or --prompt-field and --response-field, but not both.")
        for name, role in self.roles.items():
            if role not in ("system", "user", "assistant", "tool", CALL):
                raise UserError(
                    f"--role {name}={role}: the form is NAME=system, NAME=user, NAME=assistant, NAME=tool "
                    f"or NAME={CALL}."
                )

    def with_role_flags(self, flags: Sequence[str] | None) -> "ChatOptions | None":
        """These options with the values of `--role NAME=ROLE`, or None if no flag for chat was given."""
        roles = {}
        for flag in flags or ():
            name, _, role = flag.partition("=")
            roles[name] = role
        options = replace(self, roles=roles)
        if options == ChatOptions():
            return None
        return options

    def settings(self) -> dict[str, Any]:
        """What decides the tokens, beside the template's source. Shards store a digest of this.

        A new option is listed only where it is set, so that stored digests stay valid.
        """
        settings = {**asdict(self), "template": None}
        del settings["show_tools"], settings["truncate"]
        for name in ("ignored_fields", "as_written"):
            if not settings[name]:
                del settings[name]
        return settings

    @property
    def keys(self) -> list[str]:
        """The field names of which every conversation has at least one."""
        if named := self.messages_field or self.response_field:
            return [named]
        if self.prompt_fields:
            return list(_RESPONSES)
        return [*_MESSAGES, *_RESPONSES]


@dataclass(frozen=True)
class ChatLayout:
    """The fields of one row that make up its conversation."""

    system: str | None
    messages: str | None = None
    history: str | None = None
    prompts: Sequence[str] = ()
    response: str | None = None


@dataclass(frozen=True)
class Conversation:
    """A row's turns, the `variables` for its template, such as `tools`, and all else that it holds."""

    layout: ChatLayout
    turns: list[Turn]
    variables: dict[str, Any]
    unused: Unused
    is_rejected: bool  # the row is labelled as bad, or as not for training

    @property
    def uses_tools(self) -> bool:
        return "tools" in self.variables or any(turn.calls or turn.role == "tool" for turn in self.turns)


def layout_of(record: Any, options: ChatOptions) -> ChatLayout | None:
    """Find the fields that hold a row's conversation. None if it has no conversation."""
    if isinstance(record, list):
        return ChatLayout(None, "messages")
    system = options.system_field or _first_field(record, _SYSTEMS)
    if options.messages_field:
        return ChatLayout(system, options.messages_field) if _first_field(record, options.keys) else None
    response = _first_field(record, [options.response_field] if options.response_field else _RESPONSES)
    messages = None
    if not (options.prompt_fields or options.response_field):
        messages = _first_field(record, _MESSAGES)
    prompts = options.prompt_fields or _usual_prompt_fields(record)
    is_pair = prompts and response
    if messages and not (is_pair and lookup(record, messages) is None):
        return ChatLayout(system, messages)
    if not prompts and response == "chosen" and isinstance(parsed(lookup(record, response)), list):
        return ChatLayout(system, messages=response)
    if not is_pair:
        return None
    history = None
    if "history" not in prompts:
        history = _first_field(record, ["history"])
    return ChatLayout(system, history=history, prompts=prompts, response=response)


def _first_field(record: Any, names: Sequence[str]) -> str | None:
    """The first of `names` that the row has, preferring one that is not null, as tables pad with nulls."""
    present = [name for name in names if lookup(record, name) is not ABSENT]
    return min(present, key=lambda name: lookup(record, name) is None, default=None)


def _usual_prompt_fields(record: Any) -> list[str]:
    """The row's `instruction` or `prompt`, and the fields of context that follow it."""
    first = _first_field(record, _PROMPTS)
    if first is None:
        return []
    names = [first]
    prompt = lookup(record, first)
    if not isinstance(prompt, str) or _are_messages(parsed(prompt)):
        return names
    for name in _CONTEXTS:
        context = lookup(record, name)
        if not isinstance(context, str | bytes) or is_empty(context):
            continue
        if first == "instruction" or str(context) not in prompt:  # A `prompt` may have it already.
            names.append(name)
    return names


def conversation_of(record: Any, options: ChatOptions, domain_field: str | None = None) -> Conversation:
    """Read a row of any layout, or raise a `BadRecord` that says why it is no conversation."""
    if isinstance(record, list):
        record = {"messages": record}
        options = replace(options, messages_field=None, prompt_fields=(), response_field=None)
    if not isinstance(record, dict):
        raise BadRecord(
            f"expected a conversation, found {kind_of(record)}. Convert plain text into a folder of its own, "
            "and mix the two under `data.mix`"
        )
    ignored = options.ignored_fields
    record = {name: each for name, each in record.items() if not _is_among(name, ignored)}
    layout = layout_of(record, options)
    if layout is None:
        raise BadRecord(
            f"no conversation (found {names_in(record)}). "
            "Name its fields with --messages-field, or with --prompt-field and --response-field"
        )
    unused: Unused = []
    turns = _with_calls_joined(_turns(record, layout, options, unused))
    if ignored:
        turns = [_without(turn, ignored) for turn in turns]
    if not options.as_written:
        _skip_unasked(turns)
    if layout.system and lookup(record, layout.system) is not None:
        system = text_in(record, layout.system)
        if system.strip() and turns and (turns[0].role, turns[0].content) != ("system", system):
            turns.insert(0, Turn("system", [(system, True)]))
    variables, variable_fields = _variables(record)
    in_layout = [layout.system, layout.messages, layout.history, *layout.prompts, layout.response]
    used = [name for name in (*in_layout, *variable_fields, domain_field) if name]
    rest = dict(_unused(record, used))
    is_rejected = not take_marks(rest)
    # What describes a preference pair does not change its good half.
    if lookup(record, "chosen") is not ABSENT:
        rest = {name: each for name, each in rest.items() if not _PREFERENCE.fullmatch(name)}
    return Conversation(layout, turns, variables, [*unused, *rest.items()], is_rejected)


def _is_among(name: str, names: Sequence[str]) -> bool:
    return any(same_name(name, each) for each in names)


def _without(turn: Turn, ignored: Sequence[str]) -> Turn:
    """A turn without what --ignore-field names."""
    if turn.reasoning_key in ignored:
        turn = replace(turn, reasoning="")
    if turn.calls and TEXT_BESIDE_CALLS in ignored:
        turn = replace(turn, parts=[])
    return turn.without(*ignored)


def _skip_unasked(turns: Sequence[Turn]) -> None:
    """Take the loss off each answer that follows only blank messages of the user, since its question is lost."""
    is_asked = True
    for role, run in groupby(turns, lambda turn: turn.role):
        if role == "user":
            is_asked = any(turn.content.strip() or turn.extras for turn in run)
        elif role == "assistant":
            for turn in run:
                turn.learn &= is_asked


def _turns(record: dict[str, Any], layout: ChatLayout, options: ChatOptions, unused: Unused) -> list[Turn]:
    def listed(name: str) -> list[Turn]:
        return turns_in(lookup(record, name), name, options.roles, unused)

    def has_messages(name: str) -> bool:
        value = lookup(record, name)
        return _are_messages(with_objects(value)) or (not options.as_written and _are_messages(parsed(value)))

    if layout.messages:
        return listed(layout.messages)
    assert layout.response
    history = []
    if layout.history and not is_empty(lookup(record, layout.history)):
        history = listed(layout.history)
    prompt, *others = layout.prompts
    if not others and (has_messages(prompt) or isinstance(lookup(record, prompt), list)):
        asked = [replace(turn, learn=False) for turn in listed(prompt)]
    else:
        parts = [text_in(record, name) for name in layout.prompts]
        asked = [Turn("user", [("\n\n".join(part for part in parts if part.strip()), True)])]
    if not has_messages(layout.response):
        return [*history, *asked, Turn("assistant", [(text_in(record, layout.response), True)])]
    # In preference data the answer's list often repeats the prompt.
    answered = listed(layout.response)
    questions = [(turn.role, turn.content.strip()) for turn in asked]
    answers = [(turn.role, turn.content.strip()) for turn in answered]
    if answers[: len(questions)] == questions:
        answered = answered[len(asked) :]
    elif answered[0].role != "assistant" and set(questions) <= set(answers):
        asked = []
    return history + asked + answered


def _are_messages(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_message, value))


def _with_calls_joined(turns: Iterable[Turn]) -> list[Turn]:
    """Join each turn that has calls and no text to the answer before it, since a model writes both in one go."""
    joined: list[Turn] = []
    for turn in turns:
        only_calls = turn.calls and not (turn.content or turn.other_keys)
        if only_calls and joined and (joined[-1].role, joined[-1].learn) == ("assistant", turn.learn):
            last = joined[-1]
            last.calls += turn.calls
            last.reasoning = "\n\n".join(filter(None, [last.reasoning, turn.reasoning]))
            last.learn_calls &= turn.learn_calls
            last.learn_reasoning &= turn.learn_reasoning
        else:
            joined.append(turn)
    return joined


def _variables(record: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """What a row gives to the template beside its messages, and the fields that this comes from."""
    variables: dict[str, Any] = {}
    taken = []
    for name in ("tools", "functions", "documents", *_SWITCHES, "chat_template_kwargs"):
        value = parsed(lookup(record, name))
        if value is ABSENT or is_empty(value):
            pass
        elif name == "chat_template_kwargs" and isinstance(value, dict):
            variables |= {key: each for key, each in value.items() if each is not None}
        elif name in ("tools", "functions") and "tools" not in variables and tools_in(value):
            variables["tools"] = tools_in(value)
        elif name == "documents" and isinstance(value, list) and tools_in(value):  # These too are objects.
            variables[name] = value
        elif name in _SWITCHES and isinstance(value, str | bool):
            variables[name] = {"true": True, "false": False}.get(str(value).lower(), value)
        else:
            continue
        taken.append(name)
    return variables, taken


def _unused(record: dict[str, Any], used: list[str]) -> Iterator[tuple[str, Any]]:
    """The fields that hold something and are not among `used`, with names such as `meta.source`."""
    for name, value in record.items():
        if is_empty(value) or _is_among(name, used):
            continue
        paths = [each.partition(".") for each in used]
        inner = [rest for outer, _, rest in paths if same_name(name, outer)]
        if inner and isinstance(value, dict):
            yield from ((f"{name}.{key}", each) for key, each in _unused(value, inner))
        else:
            yield name, value

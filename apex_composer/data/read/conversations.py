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
from apex_composer.data.read.turns import (
    CALL,
    Turn,
    Unused,
    is_message,
    take_marks,
    turns_in,
    with_objects,
    with_pairs_named,
)
from apex_composer.errors import UserError

MOST_TURNS = 10_000
TEXT_BESIDE_CALLS = "text_beside_calls"  # its name under --ignore-field

_MESSAGES = ("messages", "conversations", "conversation")
_PROMPTS = ("instruction", "prompt")
_CONTEXTS = ("input", "context")  # Alpaca's and Dolly's, which follow the prompt
_RESPONSES = ("output", "response", "completion", "chosen")
_PREFERENCE = re.compile(
    r"rejected|(score|rating)[_-](chosen|rejected)|(chosen|rejected)[_-](score|rating|model)"
)
_SYSTEMS = ("system", "system_prompt")
_VARIABLES = (
    "tools",
    "functions",
    "documents",
    "enable_thinking",
    "reasoning_effort",
    "chat_template_kwargs",
)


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
        options = replace(self, roles=dict(each.partition("=")[::2] for each in flags or ()))
        return None if options == ChatOptions() else options

    def settings(self) -> dict[str, Any]:
        """What decides the tokens, beside the template's source. Shards store a digest of this."""
        settings = {**asdict(self), "template": None}
        del settings["show_tools"], settings["truncate"]
        for name in ("ignored_fields", "as_written"):
            if not settings[name]:  # older folders lack them
                del settings[name]
        return settings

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


@dataclass(frozen=True)
class Conversation:
    """A row's turns, the `variables` for its template, such as `tools`, and all else that it holds."""

    layout: Layout
    turns: list[Turn]
    variables: dict[str, Any]
    unused: Unused
    is_rejected: bool  # the row is labelled as bad, or as not for training

    @property
    def uses_tools(self) -> bool:
        return "tools" in self.variables or any(turn.calls or turn.role == "tool" for turn in self.turns)


def layout_of(record: Any, options: ChatOptions) -> Layout | None:
    def first(names: Sequence[str]) -> str | None:
        """The first of `names` that the row has, preferring one that is not null, as tables pad with nulls."""
        found = [(value is None, name) for name in names if (value := lookup(record, name)) is not ABSENT]
        return min(found, key=lambda each: each[0])[1] if found else None

    if isinstance(record, list):
        return Layout(None, "messages")
    system = options.system_field or first(_SYSTEMS)
    messages, response = first(options.lists), first(options.responses)
    prompts = options.prompt_fields or list(filter(None, [first(_PROMPTS)]))
    if messages and not (prompts and response and lookup(record, messages) is None):
        return Layout(system, messages)
    if not prompts and response == "chosen" and isinstance(parsed(lookup(record, response)), list):
        return Layout(system, messages=response)
    if not prompts or not response:
        return None
    if not options.prompt_fields and isinstance(prompt := lookup(record, prompts[0]), str):
        for name in _CONTEXTS:
            context = lookup(record, name)
            if not isinstance(context, str | bytes) or is_empty(context) or _are_messages(parsed(prompt)):
                continue
            if prompts[0] == "instruction" or str(context) not in prompt:  # a `prompt` may have it already
                prompts = [*prompts, name]
    history = first([name for name in ["history"] if name not in prompts])
    return Layout(system, history=history, prompts=prompts, response=response)


def conversation_of(record: Any, options: ChatOptions, domain_field: str | None = None) -> Conversation:
    if isinstance(record, list):
        record = {"messages": record}
        options = replace(options, messages_field=None, prompt_fields=(), response_field=None)
    if not isinstance(record, dict):
        raise BadRecord(
            f"expected a conversation, found {kind_of(record)}. Convert plain text into a folder of its own, "
            "and mix the two under `data.mix`"
        )
    ignored = options.ignored_fields
    record = {name: each for name, each in record.items() if not any(same_name(name, one) for one in ignored)}
    layout = layout_of(record, options)
    if layout is None:
        named = [options.messages_field, options.response_field]
        wanted = next((f"`{name}` field" for name in named if name and lookup(record, name) is ABSENT), None)
        raise BadRecord(
            f"no {wanted or 'conversation'} (found {names_in(record)}). "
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
    variables, taken = _variables(record)
    used = [
        layout.system,
        layout.messages,
        layout.history,
        *layout.prompts,
        layout.response,
        *taken,
        domain_field,
    ]
    rest = dict(_unused(record, list(filter(None, used))))
    is_rejected = not take_marks(rest)
    # What describes a preference pair does not change its good half.
    if lookup(record, "chosen") is not ABSENT:
        rest = {name: each for name, each in rest.items() if not _PREFERENCE.fullmatch(name)}
    return Conversation(layout, turns, variables, [*unused, *rest.items()], is_rejected)


def _without(turn: Turn, ignored: Sequence[str]) -> Turn:
    if turn.reasoning_key in ignored:
        turn = replace(turn, reasoning="")
    if turn.calls and TEXT_BESIDE_CALLS in ignored:
        turn = replace(turn, parts=[])
    return turn.without(*ignored)


def _skip_unasked(turns: Sequence[Turn]) -> None:
    """Take the loss off each answer whose question has been lost, so that the user's messages before it are blank."""
    is_asked = True
    for role, run in groupby(turns, lambda turn: turn.role):
        if role == "user":
            is_asked = any(turn.content.strip() or turn.extras for turn in run)
        elif role == "assistant":
            for turn in run:
                turn.learn &= is_asked


def _turns(record: dict[str, Any], layout: Layout, options: ChatOptions, unused: Unused) -> list[Turn]:
    def listed(value: Any, name: str) -> list[Turn]:
        turns = []
        for number, entry in enumerate(
            with_pairs_named(_list(value, name), options.roles, name == "history")
        ):
            as_object = parsed(entry)  # some writers of tables keep each message as JSON
            try:
                turns += turns_in(
                    as_object if is_message(as_object) else entry, number, options.roles, unused
                )
            except BadRecord as error:
                raise BadRecord(f"message {number + 1}: {error}") from None
        return turns

    if layout.messages:
        return listed(lookup(record, layout.messages), layout.messages)
    assert layout.response
    history = []
    if layout.history and not is_empty(lookup(record, layout.history)):
        history = listed(lookup(record, layout.history), layout.history)
    prompt = lookup(record, layout.prompts[0])
    response = lookup(record, layout.response)
    if not options.as_written:
        prompt, response = _with_messages_parsed(prompt, response)
    if isinstance(with_objects(prompt), list) and len(layout.prompts) == 1:
        asked = [replace(turn, learn=False) for turn in listed(prompt, layout.prompts[0])]
    else:
        parts = [text_in(record, name) for name in layout.prompts]
        asked = [Turn("user", [("\n\n".join(part for part in parts if part.strip()), True)])]
    if not _are_messages(response := with_objects(response)):
        return [*history, *asked, Turn("assistant", [(text_in(record, layout.response), True)])]
    answered = listed(response if isinstance(response, list) else [response], layout.response)
    return history + _joined_once(asked, answered)


def _with_messages_parsed(prompt: Any, response: Any) -> tuple[Any, Any]:
    """An answer may well be an object in JSON with a `role`, so alone only a list is taken for messages."""
    parsed_prompt = parsed(prompt)
    parsed_response = parsed(response)
    are_both = _are_messages(parsed_prompt) and _are_messages(parsed_response)
    if are_both or _is_list_of_messages(parsed_prompt):
        prompt = parsed_prompt
    if are_both or _is_list_of_messages(parsed_response):
        response = parsed_response
    return prompt, response


def _joined_once(asked: list[Turn], answered: list[Turn]) -> list[Turn]:
    """A prompt and its answer's turns. In preference data those are often the whole conversation, prompt and all."""
    prompts = [(turn.role, turn.content.strip()) for turn in asked]
    others = [(turn.role, turn.content.strip()) for turn in answered]
    if others[: len(prompts)] == prompts:
        return asked + answered[len(asked) :]
    if others and others[0][0] != "assistant" and set(prompts) <= set(others):
        return answered
    return asked + answered


def _is_list_of_messages(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(is_message, value))


def _are_messages(value: Any) -> bool:
    """Whether a value is one object with a role, or a list of them."""
    entries = value if isinstance(value, list) else [value]
    return bool(entries) and all(
        {"role", "from"} & set(each) if isinstance(each, dict) else False for each in entries
    )


def _with_calls_joined(turns: Iterable[Turn]) -> list[Turn]:
    """A turn that has calls and no text joins the answer before it, since a model writes both in one go."""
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
    for name in _VARIABLES:
        if (value := parsed(lookup(record, name))) is ABSENT or is_empty(value):
            taken.append(name)
        elif name == "chat_template_kwargs" and isinstance(value, dict):
            variables |= {key: each for key, each in value.items() if each is not None}
            taken.append(name)
        elif name in ("tools", "functions", "documents"):
            key = "documents" if name == "documents" else "tools"
            schemas = tools_in(value)
            if schemas and key not in variables and (key == "tools" or isinstance(value, list)):
                variables[key] = schemas if key == "tools" else value
                taken.append(name)
        elif isinstance(value, str | bool):
            variables[name] = {"true": True, "false": False}.get(str(value).lower(), value)
            taken.append(name)
    return variables, taken


def _unused(record: dict[str, Any], used: list[str]) -> Iterator[tuple[str, Any]]:
    """The fields that hold something and are not among `used`, with names such as `meta.source`."""
    for name, value in record.items():
        if is_empty(value) or any(same_name(name, each) for each in used):
            continue
        inner = [rest for outer, _, rest in (each.partition(".") for each in used) if same_name(name, outer)]
        if inner and isinstance(value, dict):
            yield from ((f"{name}.{key}", each) for key, each in _unused(value, inner))
        else:
            yield name, value


def _list(value: Any, name: str) -> list[Any]:
    if isinstance(value, BadRecord):
        raise value
    value = with_objects(parsed(value))  # a table's cell has it as text
    if isinstance(value, str):
        raise BadRecord(
            f"`{name}` is text, and not a list in JSON. If Python printed it, save the data as JSON Lines or Parquet"
        )
    if not isinstance(value, list):
        raise BadRecord(f"`{name}` is {kind_of(value)}, not a list")
    if len(value) > MOST_TURNS:
        raise BadRecord(f"a conversation of more than {MOST_TURNS:,} messages. Split it")
    return value

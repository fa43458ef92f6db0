"""A row's list of messages, in any usual spelling, as turns."""

import json
import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby, product
from typing import Any

from apex_composer.data.read.fields import (
    BadRecord,
    as_list,
    as_string,
    kind_of,
    lookup,
    names_in,
    parsed,
    same_name,
)
from apex_composer.data.read.tools import Call, calls_in

MOST_TURNS = 10_000
CALL = "function_call"  # ShareGPT's role for an assistant's turn whose text is a tool call in JSON
ROLES = {
    "system": "system",
    "developer": "developer",
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "model", "bot", "ai"), "assistant"),
    **dict.fromkeys((CALL, "tool_call", "tool_calls"), CALL),
    **dict.fromkeys(("tool", "function", "observation", "ipython"), "tool"),
    **dict.fromkeys(("tool_response", "tool_result", "function_response"), "tool"),
}
REASONING = ("reasoning_content", "thinking", "reasoning")

# The fields that a conversation leaves out, each with its name and value.
Unused = list[tuple[str, Any]]

_PLAIN_ROLES = ("system", "user", "assistant", "human", "gpt")  # nobody asks these as a question
_WHO = ("from", "role", "speaker")
_WHAT = ("content", "value", "text", "parts")
_EXCHANGE = {**ROLES, "input": "user", "prompt": "user", "output": "assistant", "response": "assistant"}
_TEXT_PARTS = (None, "text", "input_text", "output_text")
# Keys that say whether to train on a turn or a part, and keys that say whether not to.
_TRAINS = (
    *("train", "training", "trainable", "do_train", "learn", "label", "weight", "kto_tag", "chosen"),
    *("loss", "has_loss", "loss_weight", "loss_scale", "loss_mask", "step_loss_mask"),
)
_SKIPS = ("masked", "mask", "ignore", "no_loss", "rejected")
_ONLY_AS_BOOLEANS = ("label", "mask", "chosen", "rejected")  # as numbers or words they may mean other things
_WORDS = {
    **dict.fromkeys(("false", "no", "0", "0.0"), False),
    **dict.fromkeys(("true", "yes", "1", "1.0"), True),
}


@dataclass
class Turn:
    """A message. Each of its `parts` is a text, and whether to learn it if the turn is an answer with `learn` set."""

    role: str
    parts: list[tuple[str, bool]] = field(default_factory=list)
    reasoning: str = ""
    reasoning_key: str = "reasoning"  # as the row has it
    calls: list[Call] = field(default_factory=list)
    other_keys: dict[str, Any] = field(default_factory=dict)
    learn: bool = True
    learn_reasoning: bool = True
    learn_calls: bool = True

    @property
    def content(self) -> str:
        return "".join(text for text, _ in self.parts)

    @property
    def extras(self) -> list[str]:
        """The other keys that may hold an answer, as OLMo's `function_calls` does."""
        return [key for key, each in self.other_keys.items() if each and key not in ("name", "id")]

    @property
    def is_learnt_whole(self) -> bool:
        return (
            self.learn and self.learn_reasoning and self.learn_calls and all(learn for _, learn in self.parts)
        )

    def without(self, *keys: str) -> "Turn":
        """A copy that lacks these of its `other_keys`."""
        return replace(
            self, other_keys={key: each for key, each in self.other_keys.items() if key not in keys}
        )


def is_message(value: Any) -> bool:
    """Whether a value is an object with a known role, or with both keys of a usual message."""
    if not isinstance(value, dict):
        return False
    is_usual = {"role", "content"} <= set(value) or {"from", "value"} <= set(value)
    return is_usual or any(_role(lookup(value, key), {}) for key in _WHO)


def with_objects(value: Any) -> Any:
    """A list of objects, from the object of lists that a table may store. Any other value is returned as it is."""
    if isinstance(value, dict) and value and all(isinstance(each, list) for each in value.values()):
        if len(set(map(len, value.values()))) > 1:
            raise BadRecord(f"the lists {names_in(value)} differ in length")
        return [dict(zip(value, each, strict=True)) for each in zip(*value.values(), strict=True)]
    return value


def turns_in(value: Any, name: str, renames: Mapping[str, str], unused: Unused) -> list[Turn]:
    """The turns in the value of the field `name`. What they leave out is added to `unused`."""
    if isinstance(value, BadRecord):
        raise value
    entries = with_objects(parsed(value))  # a table's cell has it as text
    if not isinstance(entries, list):
        raise BadRecord(
            f"`{name}` is {kind_of(entries)}, not a list in JSON. If Python printed it, save the data as JSON Lines"
        )
    if len(entries) > MOST_TURNS:
        raise BadRecord(f"a conversation of more than {MOST_TURNS:,} messages. Split it")
    if entries and entries[0] in _PLAIN_ROLES:
        raise BadRecord(
            f"`{entries[0]}` is a role, not a question. Make each conversation one list of messages"
        )
    pair_keys = _keys_of_pairs(entries, renames, is_history=name == "history")
    turns = []
    for number, entry in enumerate(entries):
        if _is_pair(entry):
            entry = dict(zip(pair_keys, entry, strict=True))
        elif is_message(parsed(entry)):  # Some writers of tables keep each message as JSON.
            entry = parsed(entry)
        elif isinstance(entry, str):
            entry = {"role": "assistant" if number % 2 else "user", "content": entry}
        try:
            turns += _turns_of_entry(entry, renames, unused)
        except BadRecord as error:
            raise BadRecord(f"message {number + 1}: {error}") from None
    return turns


def _keys_of_pairs(entries: list[Any], renames: Mapping[str, str], is_history: bool) -> tuple[str, str]:
    """Tell whether a list's pairs are [role, content] or [prompt, response].

    They have roles if half of them begin with a known one or, outside a history, if all begin with a single word.
    """
    firsts = [each[0] for each in entries if _is_pair(each)]
    if len(entries) == 1:
        have_roles = any(each in _PLAIN_ROLES for each in firsts)
    else:
        have_names = all(re.fullmatch(r"[A-Za-z_]+ ?\d?", each) for each in firsts)
        known = sum(bool(_role(each, renames)) for each in firsts)
        have_roles = 2 * known >= len(firsts) or (have_names and not is_history)
    return ("role", "content") if have_roles else ("user", "assistant")


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)


def _turns_of_entry(entry: Any, renames: Mapping[str, str], unused: Unused) -> list[Turn]:
    if not isinstance(entry, dict):
        raise BadRecord(f"expected an object with `role` and `content`, found {kind_of(entry)}")
    keys = _without_nulls(entry)
    name = _take(keys, *_WHO)
    if name is None:
        return _exchange(keys, renames, unused)
    name = as_string(name, "role")
    role = _role(name, renames)
    if role is None:
        raise BadRecord(
            f"unknown role `{name[:40]}`. Say whose text it is: --role {shlex.quote(name[:40])}=user, "
            "=assistant, =system or =tool"
        )
    content = _take(keys, "value", *_WHAT) if "from" in entry else _take(keys, *_WHAT)  # ShareGPT has `from`.
    if role in ("user", "assistant") and (turns := _split_at_results(role, content, keys, unused)):
        return turns
    try:
        return [_turn(role, content, keys, unused)]
    except BadRecord as error:
        if role != CALL:
            raise
        flag = f"--role {shlex.quote(name)}=assistant"
        raise BadRecord(f"{error}. To learn such turns as they are written, pass {flag}") from None


def _turn(role: str, content: Any, keys: dict[str, Any], unused: Unused) -> Turn:
    """Make a message's turn. Its marks, reasoning and calls are taken out of `keys`, and the turn keeps the rest."""
    learn = take_marks(keys)
    turn = Turn(role, other_keys=keys)
    if role in ("assistant", CALL):
        turn = Turn("assistant", other_keys=keys, learn=learn)
        for name in (*REASONING, "thought"):
            if isinstance(keys.get(name), str) and turn.reasoning in ("", keys[name]):
                turn.reasoning = as_string(keys.pop(name), name)
                turn.reasoning_key = name
        for name in ("tool_calls", "tool_call", CALL):
            if (calls := _take(keys, name)) and calls != "null":
                _add_calls(turn, calls)
    if content is None:
        if not (turn.calls or turn.reasoning or (role == "assistant" and turn.extras)):
            raise BadRecord(f"`content` is null or missing (found {names_in(keys)} beside the role)")
    elif role == CALL:
        if isinstance(content, str) and (thought := re.match(r"\s*<think>(.*?)</think>", content, re.DOTALL)):
            turn.reasoning = thought[1].strip("\n")
            content = content[thought.end() :]
        _add_calls(turn, content)
    else:
        are_texts = isinstance(content, list) and set(map(_type_of, content)) == {"text"}
        if role == "tool" and not (are_texts or isinstance(content, str | bytes)):
            content = json.dumps(content, ensure_ascii=False, default=str)
        _read_content(turn, content, unused)
        if role == "assistant" and (spans := _take(keys, "train_detail", "training_details")):
            turn.parts = _cut_at_offsets(turn.content, parsed(spans))
    return turn


def _split_at_results(role: str, content: Any, keys: dict[str, Any], unused: Unused) -> list[Turn]:
    """Split a message that holds tools' results into turns, in order. Any other message gives none."""
    parts = as_list(with_objects(content or []))
    if role == "assistant":
        responses = as_list(parsed(_take(keys, "tool_responses")) or [])  # Gemma's, which precede the text
        if not all(isinstance(each, dict) and "response" in each for each in responses):
            raise BadRecord("`tool_responses` must list objects with a `response`")
        # The empty text gives the calls a turn before their results.
        parts = ["", *({**each, "type": "tool_result"} for each in responses), *parts]
    if "tool_result" not in map(_type_of, parts):
        return []
    marks = {key: each for key, each in keys.items() if key.strip().lower() in _TRAINS + _SKIPS}
    turns = []
    for are_results, run in groupby(parts, lambda part: _type_of(part) == "tool_result"):
        if not are_results:
            turns.append(_turn(role, list(run), keys, unused))
            keys = dict(marks)
            continue
        for result in map(_without_nulls, run):
            value = _take(result, "response", *_WHAT)
            result.setdefault("tool_call_id", _take(result, "tool_use_id"))
            others = {key: each for key, each in result.items() if each and key != "type"}
            turns.append(_turn("tool", "" if value is None else value, others, unused))
    return turns


def _type_of(part: Any) -> str | None:
    return str(part.get("type")) if isinstance(part, dict) else None


def _without_nulls(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: each for key, each in keys.items() if each is not None}  # tables pad with nulls


def _take(keys: dict[str, Any], *names: str) -> Any:
    """Remove and return the value of the first of `names` that is there."""
    for name, key in product(names, keys):
        if same_name(key, name):
            if isinstance(keys[key], BadRecord):
                raise keys[key]
            return keys.pop(key)
    return None


def _role(name: Any, renames: Mapping[str, str]) -> str | None:
    if not isinstance(name, str):
        return None
    return renames.get(name) or ROLES.get(name.strip().lower().replace("-", "_"))


def _exchange(entry: dict[str, Any], renames: Mapping[str, str], unused: Unused) -> list[Turn]:
    """The turns of an object such as {"human": ..., "assistant": ...}."""
    roles = {key: renames.get(key) or _EXCHANGE.get(key.lower()) for key in entry}
    if not {"user", "assistant"} & set(roles.values()):
        raise BadRecord(f"no `role` field (found {names_in(entry)})")
    learn = take_marks(entry)
    turns = []
    for role in ("system", "user", "assistant"):
        for key in [key for key in entry if roles[key] == role]:
            turn = Turn(role, learn=learn)
            _read_content(turn, entry.pop(key), unused)
            if turn.content or role != "system":
                turns.append(turn)
    unused.extend((f"messages.{key}", each) for key, each in entry.items())
    return turns


def take_marks(keys: dict[str, Any]) -> bool:
    """Remove the keys that say yes or no to training, and return their verdict. A weight such as 0.5 stays."""
    learn = True
    for key, value in list(keys.items()):
        name = key.strip().lower()
        if name not in _TRAINS + _SKIPS:
            continue
        word = str(value).strip().lower()
        is_boolean = isinstance(value, bool | str) and word in ("true", "false")
        if word not in _WORDS or (name in _ONLY_AS_BOOLEANS and not is_boolean):
            continue
        learn &= _WORDS[word] if name in _TRAINS else not _WORDS[word]
        del keys[key]
    return learn


def _add_calls(turn: Turn, given: Any) -> None:
    """Add calls to a turn. A mark against training on one holds for all, as a template writes them as one text."""
    for call in calls_in(given):
        turn.learn_calls &= take_marks(call)
        turn.calls.append(call)


def _read_content(turn: Turn, content: Any, unused: Unused) -> None:
    """Put a text or a list of parts into `turn`."""
    for part in as_list(with_objects(content)):
        if not isinstance(part, dict):
            turn.parts.append((as_string(part, "content"), True))
            continue
        keys = _without_nulls(part)
        kind = _take(keys, "type")
        learn = take_marks(keys) or turn.role != "assistant"
        if kind in (*REASONING, "reasoning_text", "summary_text") or keys.pop("thought", None) is True:
            # OpenAI and Mistral write it as a list of parts.
            keys = {key: each for key, each in keys.items() if each != []}
            inner = Turn("assistant")
            _read_content(inner, _take(keys, *REASONING, *_WHAT, "summary"), unused)
            if inner.calls or not inner.is_learnt_whole:
                raise BadRecord("the reasoning has a part that is not plain text")
            turn.reasoning += inner.reasoning + inner.content
            turn.learn_reasoning &= learn
        elif kind in ("tool_use", "tool_call", CALL):
            _add_calls(turn, _take(keys, *_WHAT) or dict(keys))
            turn.learn_calls &= learn
            continue
        elif kind in _TEXT_PARTS and (text := _take(keys, "text", *_WHAT)) is not None:
            turn.parts.append((as_string(text, "content"), learn))
        else:
            raise BadRecord(
                f"`content` has a part that is not text, of type `{str(kind)[:40]}` with {names_in(keys)}"
            )
        unused.extend((f"messages.content.{key}", each) for key, each in keys.items())
    turn.parts = _joined(turn.parts)


def _joined(parts: Iterable[tuple[str, bool]]) -> list[tuple[str, bool]]:
    """Join neighbouring parts that are both learnt or both not."""
    runs = groupby(parts, lambda part: part[1])
    return [("".join(text for text, _ in run), learn) for learn, run in runs]


def _cut_at_offsets(text: str, spans: Any) -> list[tuple[str, bool]]:
    """Cut a text into parts by Axolotl's spans. Only those with `train` are learnt, their last offset included."""
    learnt = [False] * len(text)
    try:
        for span in spans:
            for place in range(max(0, span["begin_offset"]), min(len(text), span["end_offset"] + 1)):
                learnt[place] = _WORDS[str(span["train"]).strip().lower()]
    except (TypeError, KeyError):
        raise BadRecord(
            "`train_detail` must list objects with `begin_offset`, `end_offset` and `train`"
        ) from None
    return _joined(zip(text, learnt, strict=True))

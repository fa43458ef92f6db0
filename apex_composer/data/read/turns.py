"""One entry of a row's list of messages, in any usual spelling, as turns."""

import json
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import groupby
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
_REASONING_PARTS = (*REASONING, "reasoning_text", "summary_text")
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
    """A list of objects, from a table's other ways to store one: an object of lists, or a list of maps.

    Any other value is returned as it is.
    """
    if isinstance(value, list):
        return list(map(_map_as_object, value))
    if isinstance(value, dict) and value and all(isinstance(each, list) for each in value.values()):
        if len(set(map(len, value.values()))) > 1:
            raise BadRecord(f"the lists {names_in(value)} differ in length")
        return [dict(zip(value, each, strict=True)) for each in zip(*value.values(), strict=True)]
    return value


def _map_as_object(entry: Any) -> Any:
    """A list of (key, value) pairs as an object. Arrow gives a map so, as does JSON that was written from it."""
    if not isinstance(entry, list) or not entry:
        return entry
    keys = {each[0] for each in entry if _is_pair(each) and isinstance(each[0], str)}
    if len(keys) == len(entry):
        return dict(entry)
    return entry


def with_pairs_named(entries: list[Any], renames: Mapping[str, str], is_history: bool = False) -> list[Any]:
    """Make objects of a list's pairs, which are all [role, content] or all [prompt, response].

    They have roles if half of them begin with a known one or, outside a history, if all begin with a single word.
    """
    firsts = [each[0] for each in entries if _is_pair(each)]
    if len(entries) == 1:
        have_roles = any(each in _PLAIN_ROLES for each in firsts)
    else:
        have_names = all(isinstance(each, str) and re.fullmatch(r"[A-Za-z_]+ ?\d?", each) for each in firsts)
        known = sum(bool(_role(each, renames)) for each in firsts)
        have_roles = 2 * known >= len(firsts) or (have_names and not is_history)
    keys = ("role", "content") if have_roles else ("user", "assistant")
    named = []
    for entry in entries:
        if _is_pair(entry):
            entry = dict(zip(keys, entry, strict=True))
        named.append(entry)
    return named


def _is_pair(entry: Any) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2


def turns_in(entry: Any, number: int, renames: Mapping[str, str], unused: Unused) -> list[Turn]:
    """The turns in the `number`th entry of a list, from 0. What they leave out is added to `unused`."""
    if isinstance(entry, str):
        if number == 0 and entry in _PLAIN_ROLES:
            raise BadRecord(
                f"`{entry}` is a role, not a question. Make each conversation one list of messages"
            )
        speaker = "assistant" if number % 2 else "user"
        return [Turn(speaker, [(as_string(entry, "content"), True)])]
    if not isinstance(entry, dict):
        raise BadRecord(f"expected an object with `role` and `content`, found {kind_of(entry)}")
    rest = {key: each for key, each in entry.items() if each is not None}  # tables pad with nulls
    name = _take(rest, _WHO)
    if name is None:
        return _exchange(rest, renames, unused)
    name = as_string(name, "role")
    role = _role(name, renames)
    if role is None:
        raise BadRecord(
            f"unknown role `{name[:40]}`. Say whose text it is: --role {shlex.quote(name[:40])}=user, "
            "=assistant, =system or =tool"
        )
    content_keys: tuple[str, ...] = _WHAT
    if "from" in entry:  # ShareGPT's messages
        content_keys = ("value", *_WHAT)
    content = _take(rest, content_keys)
    if role == "assistant" and (messages := _split_at_results(name, content, rest)):
        return [turn for each in messages for turn in turns_in(each, number, renames, unused)]
    if role in ("assistant", CALL):
        turn = _answer_with(rest)
    else:
        take_marks(rest)  # Such a turn has no loss, whatever its marks say.
        turn = Turn(role, other_keys=rest)
    if content is None:
        if turn.calls or turn.reasoning or (role == "assistant" and turn.extras):
            return [turn]
        raise _no_content(entry)
    if role == CALL:
        _read_call(turn, content, name)
        return [turn]
    if role == "tool":
        content = _result(content)
    results = _read_content(turn, content, unused)
    if turn.role == "assistant" and (spans := _take(rest, ("train_detail", "training_details"))):
        turn.parts = _cut_at_offsets(turn.content, parsed(spans))
    if results and not turn.parts:
        return results
    return [*results, turn]


def _no_content(message: dict[str, Any]) -> BadRecord:
    for key in message:
        if key.lower() in _WHAT:
            return BadRecord(f"`{key}` is null, not text")
    return BadRecord(f"no `content` field (found {names_in(message)})")


def _split_at_results(role: str, content: Any, keys: dict[str, Any]) -> list[dict[str, Any]]:
    """Split an answer that holds its tools' results into messages, in order. Any other answer gives none."""
    parts = []
    if responses := parsed(_take(keys, ("tool_responses",))):  # Gemma's, which come before the text
        parts += [_as_result(each) for each in as_list(responses)]
    if content:
        parts += as_list(content)
    if not any(map(_is_result, parts)):
        return []
    marks = {key: each for key, each in keys.items() if key.strip().lower() in _TRAINS + _SKIPS}
    messages = [{**keys, "role": role, "content": []}]
    for are_results, run in groupby(parts, _is_result):
        if are_results:
            messages.append({"role": "user", "content": list(run)})
            messages.append({**marks, "role": role, "content": []})
        else:
            messages[-1]["content"] = list(run)
    if not messages[-1]["content"]:
        messages.pop()
    return messages


def _is_result(part: Any) -> bool:
    return isinstance(part, dict) and part.get("type") == "tool_result"


def _as_result(response: Any) -> dict[str, Any]:
    keys = {"response": response}
    if isinstance(response, dict) and "response" in response:
        keys = dict(response)
    return {"content": keys.pop("response"), **keys, "type": "tool_result"}


def _take(keys: dict[str, Any], names: tuple[str, ...]) -> Any:
    """Remove and return the value of the first of `names` that is there and not null."""
    for name in names:
        spellings = [name]
        if name not in keys:
            spellings = [key for key in keys if same_name(key, name)]
        for key in spellings:
            if isinstance(keys[key], BadRecord):
                raise keys[key]
            if keys[key] is not None:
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
        if name in _TRAINS:
            learn &= _WORDS[word]
        else:
            learn &= not _WORDS[word]
        del keys[key]
    return learn


def _answer_with(keys: dict[str, Any]) -> Turn:
    """An assistant's turn with no text yet. It takes its marks, reasoning and calls out of `keys`."""
    turn = Turn("assistant", other_keys=keys, learn=take_marks(keys))
    for name in (*REASONING, "thought"):
        if isinstance(keys.get(name), str) and turn.reasoning in ("", keys[name]):
            turn.reasoning = as_string(keys.pop(name), name)
            turn.reasoning_key = name
    for name in ("tool_calls", "tool_call", CALL):
        calls = _take(keys, (name,))
        if calls and calls != "null":
            _add_calls(turn, calls)
    return turn


def _add_calls(turn: Turn, given: Any) -> None:
    """Add calls to a turn. A mark against training on one holds for all, as a template writes them as one text."""
    for call in calls_in(given):
        turn.learn_calls &= take_marks(call)
        turn.calls.append(call)


def _read_call(turn: Turn, content: Any, role_name: str) -> None:
    if isinstance(content, str) and (thought := re.match(r"\s*<think>(.*?)</think>", content, re.DOTALL)):
        turn.reasoning = thought[1].strip("\n")
        content = content[thought.end() :]
    try:
        _add_calls(turn, content)
    except BadRecord as error:
        flag = f"--role {shlex.quote(role_name)}=assistant"
        raise BadRecord(f"{error}. To learn such turns as they are written, pass {flag}") from None


def _result(content: Any) -> Any:
    """A tool's result as text, or as parts that are text."""
    if isinstance(content, str | bytes):
        return content
    if isinstance(content, list) and content and all(map(_is_text_part, content)):
        return content
    return json.dumps(content, ensure_ascii=False, default=str)


def _is_text_part(part: Any) -> bool:
    return isinstance(part, dict) and part.get("type") == "text"


def _read_content(turn: Turn, content: Any, unused: Unused) -> list[Turn]:
    """Put a text or a list of parts into `turn`. Tools' results among the parts are returned as turns of their own."""
    results = []
    for part in as_list(with_objects(content)):
        if not isinstance(part, dict):
            turn.parts.append((as_string(part, "content"), True))
            continue
        rest = {key: each for key, each in part.items() if each is not None}
        kind = _take(rest, ("type",))
        learn = take_marks(rest) or turn.role != "assistant"
        if kind in _REASONING_PARTS or rest.pop("thought", None) is True:
            turn.reasoning += _reasoning_in(rest, unused)
            turn.learn_reasoning &= learn
        elif kind in _TEXT_PARTS:
            turn.parts.append((_text_of_part(rest, ("text", *_WHAT)), learn))
        elif kind in ("tool_use", "tool_call", CALL):
            _add_calls(turn, _take(rest, _WHAT) or dict(rest))
            turn.learn_calls &= learn
            continue
        elif kind == "tool_result":
            results.append(_result_turn(rest, unused))
        else:
            raise BadRecord(f"`content` has a part that is not text, of type `{str(kind)[:40]}`")
        unused.extend((f"messages.content.{key}", each) for key, each in rest.items())
    turn.parts = _joined(turn.parts)
    return results


def _result_turn(part: dict[str, Any], unused: Unused) -> Turn:
    """Take a tool's turn out of a part of the type `tool_result`."""
    turn = Turn("tool")
    if call_id := _take(part, ("tool_use_id", "tool_call_id")):
        turn.other_keys["tool_call_id"] = call_id
    if name := _take(part, ("name",)):
        turn.other_keys["name"] = name
    content = _take(part, _WHAT)
    if content is None:
        content = ""
    _read_content(turn, _result(content), unused)
    return turn


def _reasoning_in(part: dict[str, Any], unused: Unused) -> str:
    """Take the text of a part that is reasoning, which may itself be a list of parts."""
    names = (*REASONING, *_WHAT, "summary")
    for name in names:
        if isinstance(part.get(name), list) and part[name]:
            inner = Turn("assistant")
            if _read_content(inner, part.pop(name), unused) or inner.calls or not inner.is_learnt_whole:
                raise BadRecord(f"`{name}` has a part that is not plain text")
            return inner.reasoning + inner.content
    return _text_of_part(part, names)


def _text_of_part(part: dict[str, Any], names: tuple[str, ...]) -> str:
    if (text := _take(part, names)) is None:
        raise BadRecord(f"`content` has a part that is not text (found {names_in(part)})")
    return as_string(text, "content")


def _joined(parts: list[tuple[str, bool]]) -> list[tuple[str, bool]]:
    """Join neighbouring parts that are both learnt or both not."""
    joined = []
    for learn, run in groupby(parts, lambda part: part[1]):
        joined.append(("".join(text for text, _ in run), learn))
    return joined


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
    return _joined(list(zip(text, learnt, strict=True)))

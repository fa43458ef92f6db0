"""A chat template, and what trial conversations show of it: the form it wants messages in, and how it ends them."""

import copy
import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from apex_composer.data.read.fields import BadRecord
from apex_composer.data.read.turns import REASONING, Turn
from apex_composer.data.tokenize.templates import OTHER_TEMPLATE

Message = dict[str, Any]

EXTEND_IT = "Pass --show-tools to extend it"

# Texts that no template has, and that survive a change of case.
_ASKED, ANSWERED, _THOUGHT, _NAME, _VALUE, _RESULT = (f"5070{n}193" for n in range(6))
_QUESTION, _ANSWER = Turn("user", [(_ASKED, True)]), Turn("assistant", [(ANSWERED, True)])
_FUNCTION = {"name": _NAME, "arguments": {"key": _VALUE}}
_CALL = Turn("assistant", calls=[{"type": "function", "function": _FUNCTION}])
_CALL_AND_RESULT = [_QUESTION, _CALL, Turn("tool", [(_RESULT, True)])]
_PARAMETERS = {"type": "object", "properties": {"key": {"type": "string", "description": "b"}}}
_TOOLS = {
    "tools": [{"type": "function", "function": {"name": "a", "description": "b", "parameters": _PARAMETERS}}]
}
_DUMPED = r"""\{'(key|type)'|"type": "(text|thinking)"|\\"key"""


@dataclass(frozen=True)
class Form:
    """The ways in which a template's messages differ from the usual ones."""

    parts: bool = False  # `content` is a list
    thinking_part: bool = False  # the reasoning is in that list
    null_content: bool = False  # beside a call
    text_arguments: bool = False
    call_ids: bool = False  # every call and result needs one


class Template:
    """Renders turns as `apply_chat_template` does. `special` matches the tokenizer's special tokens."""

    def __init__(self, tokenizer: Any, name: str, source: str, special: re.Pattern[str]) -> None:
        self.tokenizer, self.name, self.source, self.special = tokenizer, name, source, special
        self.form, self.shows_calls = Form(), False
        self.variables: Mapping[str, Any] = {}
        if not self._fits([Form(), Form(parts=True)], [_QUESTION, _ANSWER], _ASKED, ANSWERED):
            self.render([_QUESTION, _ANSWER])  # for its error, if it has one
            raise BadRecord(
                f"the chat template drops or rewrites a plain question or answer. {OTHER_TEMPLATE}"
            )
        thinking = [_QUESTION, replace(_ANSWER, reasoning=_THOUGHT)]
        self._fits([self.form, replace(self.form, thinking_part=True)], thinking, _THOUGHT, ANSWERED)
        forms = [
            replace(self.form, call_ids=ids, null_content=null, text_arguments=text)
            for ids, null, text in product((False, True), repeat=3)
        ]
        self.shows_calls = self._fits(forms, _CALL_AND_RESULT, _NAME, _VALUE)
        self._find_endings()

    def given(self, variables: Mapping[str, Any]) -> "Template":
        """Return a copy that renders with a row's variables, such as `tools`."""
        bound = copy.copy(self)
        bound.variables = variables
        return bound

    def render(self, turns: Sequence[Turn], prompt: bool = False) -> str:
        messages = [self._message(turn) for turn in self.with_ids(turns)]
        try:
            return self.tokenizer.apply_chat_template(
                messages,
                chat_template=self.source,
                tokenize=False,
                add_generation_prompt=prompt,
                **self.variables,
            )
        except Exception as error:  # a template is a program, and can raise anything
            remedy = self.remedy(any(turn.calls or turn.role == "tool" for turn in turns))
            raise BadRecord(f"the chat template fails ({error}). {remedy}") from error

    def remedy(self, for_tools: bool) -> str:
        """What the user can do about a row that the template cannot show."""
        return EXTEND_IT if for_tools and not self.shows_calls else OTHER_TEMPLATE

    def shows_text_of(self, turns: Sequence[Turn], number: int) -> bool:
        """Whether a turn's text is rendered in any form, even a rewritten one."""
        marked = replace(turns[number], parts=[(turns[number].content + ANSWERED, True)])
        return ANSWERED in self.render([*turns[:number], marked, *turns[number + 1 :]])

    def with_ids(self, turns: Sequence[Turn]) -> Sequence[Turn]:
        """The turns, with an id for each call and result if the template needs one."""
        if self.form.call_ids:
            return _with_ids(turns)
        return turns

    def as_generated(self, rendered: str, has_calls: bool) -> str:
        """An answer, from its rendering as the last turn to what a model would write, up to the token it stops on."""
        text = rendered.removesuffix(self._trailer)
        if self._stop:
            return text + (self._call_stop if has_calls else self._stop)
        last = max(self.special.finditer(text), key=re.Match.end, default=None)
        return text[: last.end()] if last and not text[last.end() :].strip() else text + self.end_of_turn

    def _message(self, turn: Turn) -> Message:
        form = self.form
        role = "system" if turn.role == "developer" and "developer" not in self.source else turn.role
        message = {**turn.other_keys, "role": role, "content": turn.content}
        if form.parts or (form.thinking_part and turn.reasoning):
            message["content"] = [{"type": "text", "text": turn.content}]
        if form.thinking_part and turn.reasoning:
            message["content"].insert(0, {"type": "thinking", "thinking": turn.reasoning})
        elif turn.reasoning:
            message |= dict.fromkeys(REASONING, turn.reasoning)  # each template reads one of these
        if turn.calls:
            message["tool_calls"] = (
                list(map(_with_text_arguments, turn.calls)) if form.text_arguments else turn.calls
            )
            if form.null_content and not turn.content:
                message["content"] = None
        return message

    def _fits(self, forms: list[Form], turns: list[Turn], *texts: str) -> bool:
        """Take the first of `forms` in which `texts` are shown, and not as dumped objects, if there is one."""
        before = self.form
        for self.form in forms:
            with suppress(BadRecord):
                found = self.given(_TOOLS if turns is _CALL_AND_RESULT else {}).render(turns)
                if all(text in found for text in texts) and not re.search(_DUMPED, found):
                    return True
        self.form = before
        return False

    def _find_endings(self) -> None:
        """Find the `_trailer` that follows the token which closes an answer, or else a `_stop` to put in its place."""
        last = _after(self, ANSWERED, [_QUESTION, _ANSWER])
        between = _after(self, ANSWERED, [_QUESTION, _ANSWER, _QUESTION]).partition(_ASKED)[0]
        with_tools, call = self.given(_TOOLS), ""
        if self.shows_calls:
            with suppress(BadRecord):
                call = with_tools.render([_QUESTION, _CALL])
        self._trailer, self._stop, self._call_stop, self.adds_eos = last, "", "", False
        if closing := self.special.search(last):
            only_tokens = not self.special.sub("", last.rstrip()) and between.startswith(last.rstrip())
            self._trailer = last[len(last.rstrip()) if only_tokens else closing.end() :]
        elif not last.strip() and (opening := self._first_special(between)):
            # As in GLM, the model stops by opening the turn that comes next.
            after_call = call and _after(with_tools, call.removesuffix(last)[-20:], _CALL_AND_RESULT)
            self._stop, self._call_stop = opening, self._first_special(after_call) or opening
        elif between or last:
            self._trailer, self.adds_eos = last[len(last.rstrip()) :], True
            self._stop = self._call_stop = self.tokenizer.eos_token
        else:
            raise BadRecord(
                f"the chat template ends an answer with no special token to stop on. {OTHER_TEMPLATE}"
            )
        self.end_of_turn: str = self.special.findall(last.removesuffix(self._trailer) + self._stop)[-1]
        self.end_of_call = self.end_of_turn
        if call:
            self.end_of_call = self.special.findall(self.as_generated(call, has_calls=True))[-1]

    def _first_special(self, text: str) -> str:
        """The start of a text through a special token, if only spaces come before that."""
        found = self.special.search(text)
        return text[: found.end()] if found and not text[: found.start()].strip() else ""


def _after(template: Template, text: str, turns: list[Turn]) -> str:
    with suppress(BadRecord):
        return template.render(turns).rpartition(text)[2]
    return ""


def _with_text_arguments(call: dict[str, Any]) -> dict[str, Any]:
    given = call["function"]["arguments"]
    text = given if isinstance(given, str) else json.dumps(given, ensure_ascii=False)
    return {**call, "function": {**call["function"], "arguments": text}}


def _with_ids(turns: Sequence[Turn]) -> list[Turn]:
    """The turns with an id for each call that has none, and the same for its result, in order."""
    numbered, waiting, count = [], [], 0
    for turn in turns:
        if turn.calls:
            waiting = [{"id": f"call{count + n:05}", **call} for n, call in enumerate(turn.calls)]
            turn, count = replace(turn, calls=list(waiting)), count + len(waiting)
        elif turn.role == "tool" and waiting:
            turn = replace(turn, other_keys={"tool_call_id": waiting.pop(0)["id"], **turn.other_keys})
        numbered.append(turn)
    return numbered

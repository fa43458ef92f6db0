"""Rendering with a chat template. Trial conversations show the form it wants messages in, and how it ends them."""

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
_QUESTION = Turn("user", [(_ASKED, True)])
_ANSWER = Turn("assistant", [(ANSWERED, True)])
_FUNCTION = {"name": _NAME, "arguments": {"key": _VALUE}}
_CALL = Turn("assistant", calls=[{"type": "function", "function": _FUNCTION}])
_CALL_AND_RESULT = [_QUESTION, _CALL, Turn("tool", [(_RESULT, True)])]
_PARAMETERS = {"type": "object", "properties": {"key": {"type": "string", "description": "b"}}}
_TOOLS = {
    "tools": [{"type": "function", "function": {"name": "a", "description": "b", "parameters": _PARAMETERS}}]
}
# What a template writes if it prints a list or an object where it expects text.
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
        self.tokenizer = tokenizer
        self.name = name
        self.source = source
        self.special = special
        self.variables: Mapping[str, Any] = {}
        self.form = Form()
        self.shows_calls = False
        if not self._fits([Form(), Form(parts=True)], [_QUESTION, _ANSWER], [_ASKED, ANSWERED]):
            self.render([_QUESTION, _ANSWER])  # for its error, if it has one
            raise BadRecord(
                f"the chat template drops or rewrites a plain question or answer. {OTHER_TEMPLATE}"
            )
        thinking = [_QUESTION, replace(_ANSWER, reasoning=_THOUGHT)]
        self._fits([self.form, replace(self.form, thinking_part=True)], thinking, [_THOUGHT, ANSWERED])
        forms = [
            replace(self.form, call_ids=ids, null_content=null, text_arguments=text)
            for ids, null, text in product((False, True), repeat=3)
        ]
        self.shows_calls = self._fits(forms, _CALL_AND_RESULT, [_NAME, _VALUE], **_TOOLS)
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
        """Say what the user can do about a row that the template cannot show."""
        return EXTEND_IT if for_tools and not self.shows_calls else OTHER_TEMPLATE

    def shows_text_of(self, turns: Sequence[Turn], number: int) -> bool:
        """Whether a turn's text is rendered in any form, even a rewritten one."""
        marked = replace(turns[number], parts=[(turns[number].content + ANSWERED, True)])
        return ANSWERED in self.render([*turns[:number], marked, *turns[number + 1 :]])

    def with_ids(self, turns: Sequence[Turn]) -> Sequence[Turn]:
        """If the template needs ids, give one to each call that has none, and the same to its result, in order."""
        if not self.form.call_ids:
            return turns
        numbered = []
        unanswered: list[dict[str, Any]] = []
        count = 0
        for turn in turns:
            if turn.calls:
                unanswered = [{"id": f"call{n:05}", **call} for n, call in enumerate(turn.calls, count)]
                count += len(unanswered)
                turn = replace(turn, calls=list(unanswered))
            elif turn.role == "tool" and unanswered:
                turn = replace(turn, other_keys={"tool_call_id": unanswered.pop(0)["id"], **turn.other_keys})
            numbered.append(turn)
        return numbered

    def as_generated(self, rendered: str, has_calls: bool) -> str:
        """Turn an answer's rendering as the last turn into what a model would write, which ends with an EOS."""
        text = rendered.removesuffix(self._trailer)
        if has_calls and self._added_call_eos:
            return text + self._added_call_eos
        if self._added_eos:
            return text + self._added_eos
        last = max(self.special.finditer(text), key=re.Match.end, default=None)
        if last and not text[last.end() :].strip():
            return text[: last.end()]
        return text + self.end_of_turn

    def _message(self, turn: Turn) -> Message:
        form = self.form
        message = {**turn.other_keys, "role": turn.role, "content": turn.content}
        if turn.role == "developer" and "developer" not in self.source:
            message["role"] = "system"
        text_part = {"type": "text", "text": turn.content}
        if form.parts:
            message["content"] = [text_part]
        if turn.reasoning and form.thinking_part:
            message["content"] = [{"type": "thinking", "thinking": turn.reasoning}, text_part]
        elif turn.reasoning:
            message |= dict.fromkeys(REASONING, turn.reasoning)  # Each template reads one of these.
        for call in turn.calls:
            arguments = call["function"]["arguments"]
            if form.text_arguments and not isinstance(arguments, str):
                function = {**call["function"], "arguments": json.dumps(arguments, ensure_ascii=False)}
                call = {**call, "function": function}
            message.setdefault("tool_calls", []).append(call)
        if turn.calls and form.null_content and not turn.content:
            message["content"] = None
        return message

    def _tried(self, turns: list[Turn], **variables: Any) -> str:
        """Render a trial conversation, or return nothing if the template fails on it."""
        with suppress(BadRecord):
            return self.given(variables).render(turns)
        return ""

    def _fits(self, forms: list[Form], turns: list[Turn], texts: list[str], **variables: Any) -> bool:
        """Adopt the first of `forms` that shows all `texts`, and not in dumped objects. Return whether any does."""
        known = self.form
        for form in forms:
            self.form = form
            found = self._tried(turns, **variables)
            if all(text in found for text in texts) and not re.search(_DUMPED, found):
                return True
        self.form = known
        return False

    def _find_endings(self) -> None:
        """Find the EOS of an answer and of a tool call, which the template may write or may need to be given."""
        # What follows an answer in the last turn, and what lies between it and the next question.
        last = self._tried([_QUESTION, _ANSWER]).rpartition(ANSWERED)[2]
        between = self._tried([_QUESTION, _ANSWER, _QUESTION]).rpartition(ANSWERED)[2].partition(_ASKED)[0]
        call = self._tried([_QUESTION, _CALL], **_TOOLS) if self.shows_calls else ""

        ending = last.rstrip()
        self._trailer = last.removeprefix(ending)  # what the template writes and a model would not
        self._added_eos = ""
        self._added_call_eos = ""
        self.adds_eos = False
        own_eos = self.special.search(last)
        next_opening = self._through_first_special(between)
        if own_eos:
            is_only_tokens = not self.special.sub("", ending)
            if not (is_only_tokens and between.startswith(ending)):
                self._trailer = last[own_eos.end() :]
        elif next_opening and not ending:
            # As in GLM, the EOS is the token that opens the next turn.
            self._added_eos = next_opening
            if call:
                with_result = self._tried(_CALL_AND_RESULT, **_TOOLS)
                after_call = with_result.rpartition(call.removesuffix(last)[-20:])[2]
                self._added_call_eos = self._through_first_special(after_call)
        elif between or last:
            self._added_eos = self.tokenizer.eos_token
            self.adds_eos = True
        else:
            raise BadRecord(
                f"the chat template ends an answer with no special token to stop on. {OTHER_TEMPLATE}"
            )

        self.end_of_turn: str = self.special.findall(last.removesuffix(self._trailer) + self._added_eos)[-1]
        self.end_of_call = self.end_of_turn
        if call:
            self.end_of_call = self.special.findall(self.as_generated(call, has_calls=True))[-1]

    def _through_first_special(self, text: str) -> str:
        """Return a text up to the end of a special token that only spaces come before, or else nothing."""
        found = self.special.search(text)
        if found and not text[: found.start()].strip():
            return text[: found.end()]
        return ""

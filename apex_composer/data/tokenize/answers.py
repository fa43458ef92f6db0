"""The texts to train on for a conversation: each answer after the prompt that it would have at inference.

Most templates only ever add to a conversation, so one text holds all its answers. Others cut earlier reasoning or
move the system message, and then an answer that the whole does not begin with gets a text of its own.

Some templates do not render an answer as the model has to write it:

    the template                                                 what is learnt
    has `enable_thinking`, whose default does not fit            the answer after the other mode's prompt
    opens <think> only in the prompt, or cuts it from the end    the answer with its reasoning
    has no token that ends a turn, as GLM's                      the answer and the token that opens the next turn
    ends an answer with plain text                               the answer and the EOS
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise, takewhile

from apex_composer.data.read.conversations import TEXT_BESIDE_CALLS
from apex_composer.data.read.fields import BadRecord
from apex_composer.data.read.turns import Turn
from apex_composer.data.tokenize.rendering import ANSWERED, Template
from apex_composer.data.tokenize.templates import OTHER_TEMPLATE

# Up to this many turns, each answer is rendered after all the turns before it, whatever the template.
FEW_TURNS = 32
# Under a template that changes earlier turns it always is, so the work grows with the square of the turns.
MOST_REWRITTEN_TURNS = 500
MOST_REWRITTEN_CHARS = 64 << 20

_OPEN = "<think>"
_CLOSE = "</think>"
_UNMARKABLE = (
    f"the chat template rewrites an answer, so its parts that are not for training are lost. {OTHER_TEMPLATE}"
)
_TOO_LONG = (
    f"the chat template changes earlier turns, so a conversation may have at most {MOST_REWRITTEN_TURNS} messages, "
    f"and its rows {MOST_REWRITTEN_CHARS:,} characters in all. Split it"
)
# What a template may escape, trim or replace inside a text.
_UNSTEADY = re.compile(r'[\x00-\x1f"\\]|</?think>')

Span = tuple[int, int]


@dataclass
class RowText:
    """The text of one row, and the start and end of each span in it that carries loss."""

    text: str
    spans: list[Span] = field(default_factory=list)


def row_texts(template: Template, turns: Sequence[Turn], whole: str) -> list[RowText]:
    """Return as few texts as hold every answer of a conversation. `whole` is the rendering of all `turns`."""
    if len(turns) > FEW_TURNS:
        with suppress(BadRecord):  # If the record is at fault, the error comes again below.
            if rows := _in_linear_time(template, template.with_ids(turns), whole):
                return rows
    if len(turns) > MOST_REWRITTEN_TURNS:
        raise BadRecord(_TOO_LONG)
    rows = [RowText(whole)]
    for number in reversed(range(len(turns))):
        if not _is_to_learn(template, turns[:number], turns[number]):
            continue
        answer = _through_last_answer(template, turns[: number + 1])
        containing = next((row for row in rows if row.text.startswith(answer.text)), None)
        if containing:
            containing.spans[:0] = answer.spans
            continue
        rows.append(answer)
        if sum(len(row.text) for row in rows) > MOST_REWRITTEN_CHARS:
            raise BadRecord(_TOO_LONG)
    with_loss = [row for row in reversed(rows) if row.spans]
    return with_loss or rows


def end_of(value: str, text: str, start: int = 0) -> int | None:
    """Find where a value, perhaps trimmed or escaped, ends in a rendered text. None unless it follows `start`."""
    for piece in map(str.strip, _UNSTEADY.split(value)):
        start = text.find(piece, start)
        if start < 0:
            return None
        start += len(piece)
    return start


def shows(text: str, value: str) -> bool:
    return end_of(value, text) is not None


def _in_linear_time(template: Template, turns: Sequence[Turn], whole: str) -> list[RowText]:
    """Return what `row_texts` does in linear time, or nothing if the template does more than add each turn.

    The first and the last answer are rendered in full. The step from each answer to the next is rendered after the
    conversation's opening alone, and the steps must lead from the one to the other, character for character.
    """
    opening = list(takewhile(lambda turn: turn.role != "assistant", turns[:FEW_TURNS]))
    answers = [number for number, turn in enumerate(turns) if _is_to_learn(template, opening, turn)]
    if not answers:
        return [RowText(whole)]
    first = _through_last_answer(template, turns[: answers[0] + 1])
    last = _through_last_answer(template, turns[: answers[-1] + 1]).text
    if not last.startswith(first.text):
        return []
    end = len(first.text)
    spans_by_end = {end: first.spans}
    for previous, number in pairwise(answers):
        known = _through_last_answer(template, [*opening, turns[previous]]).text
        step = _through_last_answer(template, [*opening, *turns[previous : number + 1]])
        if not (step.text.startswith(known) and last.startswith(step.text[len(known) :], end)):
            return []
        shift = end - len(known)
        end = len(step.text) + shift
        spans_by_end[end] = [(start + shift, stop + shift) for start, stop in step.spans]
    if end != len(last):
        return []
    # The whole may lack the EOS of the last answer.
    shared = _common_length(whole, last)
    in_whole = RowText(whole)
    in_last = RowText(last)
    for end, spans in spans_by_end.items():
        row = in_whole if end <= shared else in_last
        row.spans += spans
    return [row for row in (in_last, in_whole) if row.spans]


def _through_last_answer(template: Template, turns: Sequence[Turn]) -> RowText:
    """Render the last turn after its prompt, with loss on that turn alone."""
    *before, turn = turns
    prompt, answer = _prompt_and_answer(template, before, turn)
    words_end = None
    if not turn.is_learnt_whole and (words := turn.content.rstrip()):
        # A mark shows where the text ends, since the calls and the reasoning may have the same words.
        marked = replace(turn, parts=[(words + ANSWERED + turn.content[len(words) :], True)])
        head, found, tail = _prompt_and_answer(template, before, marked)[1].rpartition(ANSWERED)
        if found and head + tail == answer:
            words_end = len(head)
    answer = template.as_generated(answer, has_calls=bool(turn.calls))
    spans = _learnt_spans(answer, turn, words_end)
    return RowText(prompt + answer, [(start + len(prompt), end + len(prompt)) for start, end in spans])


def _is_to_learn(template: Template, before: Sequence[Turn], turn: Turn) -> bool:
    """Whether a turn is an answer that carries loss. A blank one would teach the model to say nothing."""
    if turn.role != "assistant" or not turn.learn:
        return False
    has_words = any(text.strip() and learn for text, learn in turn.parts)
    has_calls = turn.calls and turn.learn_calls
    has_reasoning = turn.reasoning.strip() and turn.learn_reasoning
    if has_words or has_calls or has_reasoning:
        return True
    if not (turn.extras and turn.is_learnt_whole):
        return False
    bare = turn.without(*turn.extras)
    return template.render([*before, turn]) != template.render([*before, bare])


def _prompt_and_answer(template: Template, before: Sequence[Turn], turn: Turn) -> tuple[str, str]:
    """Return the prompt for an answer, and the answer as the template renders it when it is the last turn."""
    inline, has_inline, words = turn.content.rpartition(_CLOSE)
    thinks = bool(turn.reasoning.strip() or inline.replace(_OPEN, "").strip())
    prompt = template.render(before, prompt=True) if before else ""
    full = template.render([*before, turn])
    if not full.startswith(prompt):
        # A model that may think or not is asked in the way that this answer was written.
        switched = template.given({"enable_thinking": thinks, "thinking": thinks, **template.variables})
        with suppress(BadRecord):
            other_prompt = switched.render(before, prompt=True)
            other_full = switched.render([*before, turn])
            if other_full.startswith(other_prompt):
                prompt = other_prompt
                full = other_full
    if prompt and full.startswith(prompt):
        answer = full[len(prompt) :]
    else:
        if thinks and prompt.rstrip().endswith(_CLOSE):  # The prompt leaves no place for reasoning.
            turn = replace(turn, reasoning="", parts=[(words.lstrip("\n"), True)])
            full = template.render([*before, turn])
        start = _start_of_answer(template, before, prompt, full)
        prompt = prompt or full[:start]
        answer = full[start:]
    _check_is_shown(template, before, turn, answer)
    if _CLOSE in answer or prompt.rstrip().endswith(_CLOSE):
        return prompt, answer

    # Some templates cut the reasoning even from the last turn, though the model has to write it.
    if prompt.rstrip().endswith(_OPEN) and not full.startswith(prompt):
        reasoning = (turn.reasoning or inline.replace(_OPEN, "", 1)).strip("\n")
        return prompt, f"{reasoning}\n{_CLOSE}\n\n" + answer.lstrip("\n")
    if has_inline and thinks and not shows(answer, inline) and words.strip() in answer:
        place = answer.index(words.strip())
        head = answer[:place].removesuffix(words.removesuffix(words.lstrip()))
        tail = answer[place + len(words.strip()) :]
        return prompt, head + turn.content.rstrip() + tail
    return prompt, answer


def _start_of_answer(template: Template, before: Sequence[Turn], prompt: str, full: str) -> int:
    """Find where the last turn's answer starts in `full`, a text that does not begin with that answer's `prompt`."""
    with_plain_answer = template.render([*before, Turn("assistant", [(ANSWERED, True)])])
    latest = _common_length(with_plain_answer.rpartition(ANSWERED)[0], full)
    if not before:
        return latest
    # A template may put a space or an empty thought before the words. So look for the prompt's end: what follows
    # the last message in it, or else what it adds to the turns, such as the assistant's name.
    last_message = before[-1].content.strip()
    if last_message and last_message in prompt and last_message in full[:latest]:
        in_prompt = prompt.rpartition(last_message)[2]
        in_full = full[:latest].rpartition(last_message)[2]
        if in_full.startswith(in_prompt):
            return latest - len(in_full) + len(in_prompt)
    opening = prompt[_common_length(prompt, template.render(before)) :]
    if opening.strip() and full.count(opening, 0, latest) >= prompt.count(opening):
        return full.rfind(opening, 0, latest) + len(opening)
    return latest


def _check_is_shown(template: Template, before: Sequence[Turn], turn: Turn, answer: str) -> None:
    """Refuse a turn whose calls or text are missing from `answer`, its rendering."""
    message = f"message {len(before) + 1}"
    if not all(shows(answer, call["function"]["name"]) for call in turn.calls):
        remedy = template.remedy(for_tools=True)
        raise BadRecord(f"the chat template leaves out a tool call of {message}. {remedy}")
    has_text = bool(turn.content.strip())
    if turn.calls and not has_text:
        return
    words = turn.content.rpartition(_CLOSE)[2].strip()
    if shows(answer, words or turn.content or turn.reasoning):
        return
    if has_text and template.shows_text_of([*before, turn], len(before)):
        return
    if turn.calls:
        raise BadRecord(
            f"the chat template leaves out the text beside the tool call in {message}. "
            f"{OTHER_TEMPLATE}. To learn the calls alone, pass --ignore-field {TEXT_BESIDE_CALLS}"
        )
    raise BadRecord(f"the chat template leaves out the answer in {message}. {OTHER_TEMPLATE}")


def _learnt_spans(answer: str, turn: Turn, words_end: int | None) -> Iterator[Span]:
    """Yield the spans of a rendered answer that lie between whatever is marked as not for training."""
    skipped: list[Span] = []
    if not all(learn for _, learn in turn.parts):
        skipped += _skipped_parts(answer[: words_end or len(answer)], turn)
    reasoning = turn.reasoning.strip()
    if not turn.learn_reasoning and reasoning in answer:
        place = answer.index(reasoning)
        skipped.append((place, place + len(reasoning)))
    if turn.calls and not turn.learn_calls:  # Calls are written last.
        words = (turn.content or turn.reasoning).strip()
        calls_start = words_end or answer.find(words) + len(words)
        skipped.append((calls_start, len(answer)))
    start = 0
    for skip_start, skip_end in sorted(skipped):
        if start < skip_start:
            yield start, skip_start
        start = max(start, skip_end)
    if start < len(answer):
        yield start, len(answer)


def _skipped_parts(answer: str, turn: Turn) -> Iterator[Span]:
    """Yield the spans in a rendered answer of the parts of its text that are marked as not for training."""
    words = turn.content.strip()
    if not words:
        return
    place = answer.rfind(words)
    if place >= 0:
        # The template may have trimmed the spaces at either end.
        words_end = place + len(words)
        place -= len(turn.content) - len(turn.content.lstrip())
        for text, learn in turn.parts:
            if not learn and place < words_end:
                yield max(0, place), min(place + len(text), words_end)
            place += len(text)
        return
    # The template has rewritten the reasoning's tags, so each piece between them is looked for, from the end.
    place = len(answer)
    for text, learn in reversed(turn.parts):
        pieces = [piece.strip() for piece in re.split("</?think>", text) if piece.strip()]
        for piece in reversed(pieces):
            place = answer.rfind(piece, 0, place)
            if place < 0:
                raise BadRecord(_UNMARKABLE)
            if not learn:
                yield place, place + len(piece)


def _common_length(first: str, second: str) -> int:
    """Return the length of the longest beginning that two texts share."""
    return len(os.path.commonprefix([first, second]))  # noqa: RUF071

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

_OPEN, _CLOSE = "<think>", "</think>"
_UNMARKABLE = (
    f"the chat template rewrites an answer, so its parts that are not for training are lost. {OTHER_TEMPLATE}"
)
_TOO_LONG = (
    f"the chat template changes earlier turns, so a conversation may have at most {MOST_REWRITTEN_TURNS} messages, "
    f"and its rows {MOST_REWRITTEN_CHARS:,} characters in all. Split it"
)
# What a template may escape, trim or replace inside a text.
_UNSTEADY = re.compile(r'[\x00-\x1f"\\]|</?think>')


@dataclass
class Sample:
    """A text, and the start and end of each stretch in it that carries loss."""

    text: str
    spans: list[tuple[int, int]] = field(default_factory=list)


def samples_of(template: Template, turns: Sequence[Turn], whole: str) -> list[Sample]:
    """As few texts as hold every answer. `whole` is the rendering of all `turns`."""
    if len(turns) > FEW_TURNS:
        with suppress(BadRecord):  # if the row is at fault, the error comes again below
            if samples := _in_steps(template, template.with_ids(turns), whole):
                return samples
    if len(turns) > MOST_REWRITTEN_TURNS:
        raise BadRecord(_TOO_LONG)
    samples = [Sample(whole)]
    for number in reversed(range(len(turns))):
        if not _is_to_learn(template, turns[:number], turns[number]):
            continue
        last = _last_answer(template, turns[: number + 1])
        if home := next((each for each in samples if each.text.startswith(last.text)), None):
            home.spans[:0] = last.spans
        else:
            samples.append(last)
            if sum(len(each.text) for each in samples) > MOST_REWRITTEN_CHARS:
                raise BadRecord(_TOO_LONG)
    return [each for each in reversed(samples) if each.spans] or samples


def end_of(value: str, text: str, start: int = 0) -> int | None:
    """Where a value ends in a rendered text, if it is there after `start`. It may have been trimmed or escaped."""
    for piece in map(str.strip, _UNSTEADY.split(value)):
        if (start := text.find(piece, start)) < 0:
            return None
        start += len(piece)
    return start


def shows(text: str, value: str) -> bool:
    return end_of(value, text) is not None


def _in_steps(template: Template, turns: Sequence[Turn], whole: str) -> list[Sample]:
    """The texts, found in linear time, or none if the template does more than add each turn.

    The first and the last answer are rendered in full. The step from each answer to the next is rendered after the
    conversation's opening alone, and the steps must lead from the one to the other, character for character.
    """
    opening = list(takewhile(lambda turn: turn.role != "assistant", turns[:FEW_TURNS]))
    answers = [number for number, turn in enumerate(turns) if _is_to_learn(template, opening, turn)]
    if not answers:
        return [Sample(whole)]
    first = _last_answer(template, turns[: answers[0] + 1])
    last = _last_answer(template, turns[: answers[-1] + 1]).text
    if not last.startswith(first.text):
        return []
    end = len(first.text)
    spans_by_end = {end: first.spans}
    for previous, number in pairwise(answers):
        known = _last_answer(template, [*opening, turns[previous]]).text
        step = _last_answer(template, [*opening, *turns[previous : number + 1]])
        if not (step.text.startswith(known) and last.startswith(step.text[len(known) :], end)):
            return []
        shift = end - len(known)
        end = len(step.text) + shift
        spans_by_end[end] = [(start + shift, stop + shift) for start, stop in step.spans]
    if end != len(last):
        return []
    # The whole may lack the token that the last answer stops on.
    shared = len(os.path.commonprefix([whole, last]))  # noqa: RUF071
    in_whole = Sample(whole)
    in_last = Sample(last)
    for end, spans in spans_by_end.items():
        if end <= shared:
            in_whole.spans += spans
        else:
            in_last.spans += spans
    return [each for each in (in_last, in_whole) if each.spans]


def _last_answer(template: Template, turns: Sequence[Turn]) -> Sample:
    """The last turn after its prompt, with loss on that turn alone."""
    *before, turn = turns
    prompt, answer = _exchange(template, before, turn)
    words_end = _end_of_words(template, before, turn, answer)
    answer = template.as_generated(answer, bool(turn.calls))
    spans = [(len(prompt) + start, len(prompt) + end) for start, end in _learnt(answer, turn, words_end)]
    return Sample(prompt + answer, spans)


def _is_to_learn(template: Template, before: Sequence[Turn], turn: Turn) -> bool:
    """A blank answer is not, since it would teach the model to say nothing."""
    if turn.role != "assistant" or not turn.learn:
        return False
    words = any(text.strip() and learn for text, learn in turn.parts)
    if words or (turn.calls and turn.learn_calls) or (turn.reasoning.strip() and turn.learn_reasoning):
        return True
    if not (turn.extras and turn.is_learnt_whole):
        return False
    bare = turn.without(*turn.extras)
    return template.render([*before, turn]) != template.render([*before, bare])


def _end_of_words(template: Template, before: Sequence[Turn], turn: Turn, answer: str) -> int | None:
    """Where a partly learnt turn's text ends in `answer`, whose calls and reasoning may have the same words."""
    if turn.is_learnt_whole or not (words := turn.content.rstrip()):
        return None
    marked = replace(turn, parts=[(words + ANSWERED + turn.content[len(words) :], True)])
    head, found, tail = _exchange(template, before, marked)[1].rpartition(ANSWERED)
    return len(head) if found and head + tail == answer else None


def _exchange(template: Template, before: Sequence[Turn], turn: Turn) -> tuple[str, str]:
    """The prompt for an answer, and the answer as the template renders it when it is the last turn."""
    inline, has_inline, words = turn.content.rpartition(_CLOSE)
    thinks = bool(turn.reasoning.strip() or inline.replace(_OPEN, "").strip())
    prompt, full = _both(template, before, turn)
    if prompt and not full.startswith(prompt):
        # A model that may think or not is asked in the way that this answer was written.
        switches = {"enable_thinking": thinks, "thinking": thinks}
        with suppress(BadRecord):
            switched = _both(template.given({**switches, **template.variables}), before, turn)
            prompt, full = switched if switched[1].startswith(switched[0]) else (prompt, full)
    if prompt and full.startswith(prompt):
        answer = full[len(prompt) :]
    else:
        if thinks and prompt.rstrip().endswith(_CLOSE):  # the prompt leaves no place for reasoning
            turn = replace(turn, reasoning="", parts=[(words.lstrip("\n"), True)])
            full = template.render([*before, turn])
        start = _start_of_answer(template, before, prompt, full)
        prompt, answer = prompt or full[:start], full[start:]
    _check_is_shown(template, before, turn, answer)
    if _CLOSE in answer or prompt.rstrip().endswith(_CLOSE):
        return prompt, answer
    # Some templates cut the reasoning even from the last turn, though the model has to write it.
    if prompt.rstrip().endswith(_OPEN) and not full.startswith(prompt):
        reasoning = (turn.reasoning or inline.replace(_OPEN, "", 1)).strip("\n")
        return prompt, f"{reasoning}\n{_CLOSE}\n\n" + answer.lstrip("\n")
    if has_inline and thinks and not shows(answer, inline) and (place := answer.find(words.strip())) >= 0:
        kept = answer[:place].removesuffix(words[: len(words) - len(words.lstrip())])
        return prompt, kept + turn.content.rstrip() + answer[place + len(words.strip()) :]
    return prompt, answer


def _both(template: Template, before: Sequence[Turn], turn: Turn) -> tuple[str, str]:
    prompt = template.render(before, prompt=True) if before else ""
    return prompt, template.render([*before, turn])


def _start_of_answer(template: Template, before: Sequence[Turn], prompt: str, full: str) -> int:
    """Where the last turn's answer starts in `full`, a text that does not begin with that answer's `prompt`."""
    plain = template.render([*before, Turn("assistant", [(ANSWERED, True)])]).rpartition(ANSWERED)[0]
    latest = len(os.path.commonprefix([plain, full]))  # noqa: RUF071
    if not before:
        return latest
    # A template may put a space or an empty thought before the words. So look for the prompt's end: what follows
    # the last message in it, or else what it adds to the turns, such as the assistant's name.
    if (words := before[-1].content.strip()) and words in prompt and words in full[:latest]:
        tail, found = prompt.rpartition(words)[2], full[:latest].rpartition(words)[2]
        if found.startswith(tail):
            return latest - len(found) + len(tail)
    opening = prompt[len(os.path.commonprefix([prompt, template.render(before)])) :]  # noqa: RUF071
    if opening.strip() and full.count(opening, 0, latest) >= prompt.count(opening):
        return full.rfind(opening, 0, latest) + len(opening)
    return latest


def _check_is_shown(template: Template, before: Sequence[Turn], turn: Turn, answer: str) -> None:
    if not all(shows(answer, call["function"]["name"]) for call in turn.calls):
        remedy = template.remedy(for_tools=True)
        raise BadRecord(f"the chat template leaves out a tool call of message {len(before) + 1}. {remedy}")
    words = turn.content.rpartition(_CLOSE)[2].strip()
    if (turn.calls and not turn.content.strip()) or shows(answer, words or turn.content or turn.reasoning):
        return
    if turn.content.strip() and template.shows_text_of([*before, turn], len(before)):
        return
    if turn.calls:
        raise BadRecord(
            f"the chat template leaves out the text beside the tool call in message {len(before) + 1}. "
            f"{OTHER_TEMPLATE}. To learn the calls alone, pass --ignore-field {TEXT_BESIDE_CALLS}"
        )
    raise BadRecord(f"the chat template leaves out the answer in message {len(before) + 1}. {OTHER_TEMPLATE}")


def _learnt(answer: str, turn: Turn, words_end: int | None) -> Iterator[tuple[int, int]]:
    """The stretches of a rendered answer that are left without the parts which are marked as not for training."""
    skipped, end = [], words_end or len(answer)
    if not all(learn for _, learn in turn.parts):
        if (place := answer.rfind(turn.content.strip(), 0, end)) >= 0:
            place -= len(turn.content) - len(turn.content.lstrip())
            for text, learn in turn.parts:
                skipped += [(max(0, place), place + len(text))] * (not learn)
                place += len(text)
            # The template may have trimmed spaces that the last part ends with.
            end_of_words = place - (len(turn.content) - len(turn.content.rstrip()))
            skipped = [(start, min(stop, end_of_words)) for start, stop in skipped]
        else:
            for text, learn in reversed(turn.parts):
                for piece in filter(None, map(str.strip, reversed(re.split("</?think>", text)))):
                    if (end := answer.rfind(piece, 0, end)) < 0:
                        raise BadRecord(_UNMARKABLE)
                    skipped += [(end, end + len(piece))] * (not learn)
    if not turn.learn_reasoning and (place := answer.find(turn.reasoning.strip())) >= 0:
        skipped.append((place, place + len(turn.reasoning.strip())))
    if turn.calls and not turn.learn_calls:  # they are written last
        words = (turn.content or turn.reasoning).strip()
        skipped.append((words_end or answer.find(words) + len(words), len(answer)))
    start = 0
    for stop, resume in [*sorted(skipped), (len(answer), 0)]:
        if start < stop:
            yield start, stop
        start = max(start, resume)

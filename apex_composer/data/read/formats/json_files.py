"""Reading JSON and JSON Lines, one record at a time."""

import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TextIO

from apex_composer.data.read.decoding import UNDECODABLE
from apex_composer.data.read.fields import BadRecord, parsed, record_of
from apex_composer.data.read.formats import limits
from apex_composer.data.read.formats.limits import BAD_BYTES, CHARS_IN_A_VALUE, TOO_LONG, Records, lines_of

_SPACE = re.compile(r"[\s\ufeff]*")
_JSON = json.JSONDecoder(object_pairs_hook=record_of)


def json_records(file: TextIO, is_turn: Callable[[Any], bool]) -> Records:
    """Read JSON Lines, a JSON array, or indented objects one after another, whatever the extension says.

    An array whose first item `is_turn` is one record, a conversation. Any other is a list of records.
    """
    head = file.read(limits.BLOCK_CHARS)
    if re.match(r"[\s\ufeff]*(\[|\{\s*\n)", head) and not _are_lines_of_turns(head, is_turn):
        return _json_values(_Window(head, file), is_turn)
    return json_lines(lines_of(head, file))


def json_lines(lines: Iterable[str | None]) -> Records:
    for number, line in enumerate(lines, 1):
        if line is None:
            yield number, TOO_LONG
        elif UNDECODABLE in line:
            yield number, BAD_BYTES
        elif line := line.strip().lstrip("\ufeff"):  # files joined with `cat` keep their byte order marks
            try:
                yield number, _JSON.decode(line)
            except (ValueError, RecursionError) as error:
                yield number, BadRecord(_not_json(error))


def _are_lines_of_turns(head: str, is_turn: Callable[[Any], bool]) -> bool:
    first, _, rest = head.lstrip("\ufeff \t\n").partition("\n")
    found = parsed(first) if rest.strip() else None
    if not isinstance(found, list) or not found:
        return False
    is_pair = isinstance(found[0], list) and any(isinstance(each, str) for each in found[0][:1])
    return is_pair or is_turn(found[0])


def _json_values(window: "_Window", is_turn: Callable[[Any], bool]) -> Records:
    """Decode one value at a time, so that an array of any size fits in memory."""
    # ijson cannot do this: its errors have no line, it refuses the NaN that Python writes, and it turns half
    # of a surrogate pair into "?".
    try:
        while window.next_char():
            if not window.take("["):
                yield window.value()
            elif not window.take("]"):
                start = window.offset
                line, first = window.value()
                if not isinstance(first, str) and is_turn(first):
                    turns = [first]
                    for _, turn in window.further_items():
                        turns.append(turn)
                        if window.offset - start + CHARS_IN_A_VALUE * len(turns) > limits.RECORD_CHARS:
                            raise BadRecord(str(TOO_LONG))
                    yield line, next((each for each in turns if isinstance(each, BadRecord)), turns)
                else:
                    yield line, first
                    yield from window.further_items()
                if not window.take("]"):
                    mark = window.next_char()
                    problem = (
                        f"expected `,` or `]`, found {mark!r}" if mark else "the file ends inside the array"
                    )
                    raise BadRecord(f"not valid JSON: {problem}")
    except BadRecord as error:
        yield window.line, BadRecord(str(error), fatal=True)


@dataclass
class _Window:
    """The part of a JSON file that is in memory, with the offset and the line that decoding has reached."""

    text: str
    file: TextIO
    at: int = 0
    line: int = 1
    dropped: int = 0  # the characters before `text`

    @property
    def offset(self) -> int:
        return self.dropped + self.at

    def advance(self, to: int) -> None:
        self.line += self.text.count("\n", self.at, to)
        self.at = to

    def extend(self) -> bool:
        """Read on, and return whether the file had more. What is held now is the start of a single value."""
        held = len(self.text) - self.at
        if max(held, CHARS_IN_A_VALUE * self.text.count(",", self.at)) > limits.RECORD_CHARS:
            raise BadRecord(str(TOO_LONG))
        more = self.file.read(max(limits.BLOCK_CHARS, min(held, limits.RECORD_CHARS - held)))
        if more:
            self.dropped += self.at
            self.text, self.at = self.text[self.at :] + more, 0
        return bool(more)

    def next_char(self) -> str:
        while True:
            space = _SPACE.match(self.text, self.at)
            self.advance(space.end() if space else self.at)
            if self.at < len(self.text) or not self.extend():
                return self.text[self.at : self.at + 1]

    def take(self, mark: str) -> bool:
        found = self.next_char() == mark
        self.at += found
        return found

    def further_items(self) -> Records:
        while self.take(","):
            yield self.value()

    def value(self) -> tuple[int, Any]:
        self.next_char()
        while True:
            try:
                value, end = _JSON.raw_decode(self.text, self.at)
                break
            except (ValueError, RecursionError) as error:
                place = getattr(error, "pos", self.at)
                cut_short = str(error).startswith("Unterminated") or len(self.text) - place < 16
                if not (cut_short and self.extend()):
                    self.advance(place)
                    raise BadRecord(_not_json(error)) from None
        line = self.line
        if (place := self.text.find(UNDECODABLE, self.at, end)) >= 0:
            line, value = line + self.text.count("\n", self.at, place), BAD_BYTES
        self.advance(end)
        return line, value


def _not_json(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        near = error.doc[max(0, error.pos - 20) : error.pos + 20]
        return f"not valid JSON: {error.msg.removesuffix(' at')} at column {error.colno}, near {near!r}"
    return "not valid JSON: nested too deeply, or a number is too long"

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
    if not re.match(r"[\s\ufeff]*(\[|\{\s*\n)", head) or _are_lines_of_turns(head, is_turn):
        yield from json_lines(lines_of(head, file))
        return
    # Values are decoded one at a time, so that an array of any size fits in memory. ijson cannot do this: its errors
    # have no line, it refuses the NaN that Python writes, and it turns half of a surrogate pair into "?".
    window = _Window(head, file)
    try:
        while window.next_char():
            if not window.take("["):
                yield window.value()
            elif not window.take("]"):
                yield from _array_records(window, is_turn)
    except BadRecord as error:
        yield window.line, BadRecord(str(error), fatal=True)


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
    """Whether a file is JSON Lines whose rows are bare lists of turns, which begin as one array would."""
    first_line, _, rest = head.lstrip("\ufeff \t\n").partition("\n")
    row = parsed(first_line) if rest.strip() else None
    if not isinstance(row, list) or not row:
        return False
    first = row[0]
    is_pair = isinstance(first, list) and bool(first) and isinstance(first[0], str)
    return is_pair or is_turn(first)


def _array_records(window: "_Window", is_turn: Callable[[Any], bool]) -> Records:
    """Read an array from its first item to its closing bracket."""
    start = window.offset
    line, first = window.value()
    if isinstance(first, str) or not is_turn(first):
        yield line, first
        while window.take(","):
            yield window.value()
    else:
        turns = [first]
        while window.take(","):
            turns.append(window.value()[1])
            if window.offset - start + CHARS_IN_A_VALUE * len(turns) > limits.RECORD_CHARS:
                raise BadRecord(str(TOO_LONG))
        fault = next((each for each in turns if isinstance(each, BadRecord)), None)
        yield line, fault or turns
    if window.take("]"):
        return
    if mark := window.next_char():
        raise BadRecord(f"not valid JSON: expected `,` or `]`, found {mark!r}")
    raise BadRecord("not valid JSON: the file ends inside the array")


@dataclass
class _Window:
    """The part of a JSON file that is in memory, with the offset and the line that decoding has reached."""

    text: str
    file: TextIO
    at: int = 0
    line: int = 1
    offset: int = 0  # in the whole file, while `at` is in `text`

    def advance(self, to: int) -> None:
        self.line += self.text.count("\n", self.at, to)
        self.offset += to - self.at
        self.at = to

    def extend(self) -> bool:
        """Read on, and return whether the file had more. What is held now is the start of a single value."""
        held = len(self.text) - self.at
        if max(held, CHARS_IN_A_VALUE * self.text.count(",", self.at)) > limits.RECORD_CHARS:
            raise BadRecord(str(TOO_LONG))
        more = self.file.read(max(limits.BLOCK_CHARS, min(held, limits.RECORD_CHARS - held)))
        if more:
            self.text = self.text[self.at :] + more
            self.at = 0
        return bool(more)

    def next_char(self) -> str:
        """Skip white space, and return the character after it. It is empty at the end of the file."""
        while True:
            if space := _SPACE.match(self.text, self.at):
                self.advance(space.end())
            if self.at < len(self.text) or not self.extend():
                return self.text[self.at : self.at + 1]

    def take(self, mark: str) -> bool:
        """Move past `mark` if it comes next, and return whether it did."""
        if self.next_char() != mark:
            return False
        self.advance(self.at + 1)
        return True

    def value(self) -> tuple[int, Any]:
        """Decode the next value, and return it after its line."""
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
            line += self.text.count("\n", self.at, place)
            value = BAD_BYTES
        self.advance(end)
        return line, value


def _not_json(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        near = error.doc[max(0, error.pos - 20) : error.pos + 20]
        return f"not valid JSON: {error.msg.removesuffix(' at')} at column {error.colno}, near {near!r}"
    return "not valid JSON: nested too deeply, or a number is too long"

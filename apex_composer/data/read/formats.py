"""Readers of text, JSON and CSV. Each yields (line number, record), with a `BadRecord` for an unreadable one."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import Any, TextIO

from apex_composer.data.read.decoding import UNDECODABLE
from apex_composer.data.read.fields import BadRecord, parsed, same_name
from apex_composer.data.read.structure import structure_of

RECORD_CHARS = 64 << 20
# What a cell or an item of a list counts for, however short it is, since each takes memory.
CHARS_IN_A_VALUE = 16
TEXT_PART_CHARS = 8 << 20
TITLE_LINES = 50
_BLOCK_CHARS = 1 << 20
_SPACE = re.compile(r"[\s\ufeff]*")
_QUOTES_ARE_TEXT = "If the file's quotation marks are ordinary text, pass --quoting none"
NAME_THE_FIELDS = (
    "Pass --text-field NAME; or, to convert chat, --prompt-field and --response-field, or --messages-field"
)

Records = Iterator[tuple[int, Any]]

BAD_BYTES = BadRecord(
    "bytes that are not valid in the file's encoding. If the whole file is in another, name it: --encoding cp1252"
)
TOO_LONG = BadRecord(
    f"a record of more than {RECORD_CHARS:,} characters. Split it, or save it as a .txt file"
)


def prose(file: TextIO, is_page: bool) -> Records:
    """Like `plain_text`, but a file that is markup or serialised records is one bad record."""
    parts = plain_text(file)
    for line, text in parts:
        if isinstance(text, str) and (structure := structure_of(text, is_page)):
            yield line, BadRecord(f"this is {structure.name}, not prose. {structure.remedy}")
            return
        yield line, text
        if isinstance(text, str):
            yield from parts


def plain_text(file: TextIO) -> Records:
    """Read a text file as one document, or a very large one as several that are cut at paragraph breaks."""
    line, text = 1, ""
    while text := text + file.read(TEXT_PART_CHARS - len(text)):
        cut = len(text)
        if cut == TEXT_PART_CHARS:
            breaks = (text.rfind(mark, cut // 2) for mark in ("\n\n", "\n", " "))
            cut = next((place for place in breaks if place > 0), cut)
        part, text = text[:cut], text[cut:]
        if (place := part.find(UNDECODABLE)) >= 0:
            yield line + part.count("\n", 0, place), BAD_BYTES
        else:
            yield line, _strip_blank_lines(part)
        line += part.count("\n")


def _strip_blank_lines(text: str) -> str:
    start = text.rfind("\n", 0, len(text) - len(text.lstrip())) + 1
    end = text.find("\n", len(text.rstrip()))
    return text[start : end if end >= 0 else None]


def json_records(file: TextIO, is_turn: Callable[[Any], bool]) -> Records:
    """Read JSON Lines, a JSON array, or indented objects one after another, whatever the extension says.

    An array whose first item `is_turn` is one record, a conversation. Any other is a list of records.
    """
    head = file.read(_BLOCK_CHARS)
    if re.match(r"[\s\ufeff]*(\[|\{\s*\n)", head) and not _are_lines_of_turns(head, is_turn):
        return _json_values(_Window(head, file), is_turn)
    return json_lines(_lines(head, file))


def delimited(file: TextIO, columns: Sequence[str], quoting: str | None, named_tsv: bool) -> Records:
    """Read CSV or TSV. The header is the first line that names one of `columns`, and it shows the delimiter.

    `quoting` is "csv" if quotation marks enclose cells, and "none" if they are text. Without it they enclose
    cells, but reading stops where that may join the rows of a TSV, which is often written with no quoting.
    """
    lines = _lines("", file)
    top = _first_lines(lines)
    found = _header(top, columns)
    if found is None:
        if None in top:
            yield len(top), BadRecord(str(TOO_LONG), fatal=True)
        elif first := next((line.strip() for line in top if line and line.strip()), None):
            problem = (
                f"no `{columns[0]}` column in a header (the file starts {first[:80]!r}). {NAME_THE_FIELDS}"
            )
            yield 1, BAD_BYTES if UNDECODABLE in first else BadRecord(problem, fatal=True)
        return
    number, delimiter, names, column = found
    consumed: list[str | None] = []

    def feed() -> Iterator[str]:
        chars = values = 0
        for line in chain(top[number:], lines):
            if not consumed:
                chars = values = 0
            consumed.append(line)
            chars += len(line or "")
            values += 1 + (line or "").count(delimiter)
            if len(consumed) > 1 and max(chars, values * CHARS_IN_A_VALUE) > RECORD_CHARS:
                raise BadRecord(f"{TOO_LONG}. {_QUOTES_ARE_TEXT}", fatal=True)
            yield line or "\n"

    csv.field_size_limit(max(csv.field_size_limit(), RECORD_CHARS))
    # The space in "a, b" is not text if the header is written so, and the first row agrees.
    spaced = len(names) > 1 and all(re.fullmatch(r" .*\S", name) for name in names[1:])
    if spaced and number < len(top):
        spaced = (top[number] or "").partition(delimiter)[2].startswith((" ", '"'))
    needed = 1 + min(index for index, name in enumerate(names) if same_name(name, column))
    style: Any = csv.QUOTE_NONE if quoting == "none" else csv.QUOTE_MINIMAL
    rows = csv.reader(feed(), delimiter=delimiter, strict=True, skipinitialspace=spaced, quoting=style)
    is_tsv = delimiter == "\t" or (named_tsv and len(names) == 1)
    in_doubt = is_tsv and quoting is None and not (top[number - 1] or "").startswith('"')
    while True:
        number += len(consumed)
        consumed.clear()
        try:
            cells = next(rows)
        except StopIteration:
            return
        except BadRecord as error:
            yield number + 1, error
            return
        except csv.Error as error:
            if not is_tsv or len(consumed) > 1:
                problem = f"a quoted cell is not closed properly ({error}). {_QUOTES_ARE_TEXT}"
                yield number + 1, BadRecord(problem, fatal=len(consumed) > 1)
                continue
            cells = (consumed[0] or "").rstrip("\n").split(delimiter)
        else:
            if in_doubt and (len(consumed) > 1 or '""' in (consumed[0] or "")):
                if _could_be_rows(consumed, cells, needed, len(names)):
                    problem = (
                        f"a quotation mark opens a cell, and line {number + len(consumed)} closes it, but these "
                        f"lines could also be {len(consumed)} rows. If they are one row, pass --quoting csv. "
                    )
                    yield number + 1, BadRecord(problem + _QUOTES_ARE_TEXT, fatal=True)
                    return
                in_doubt = len(consumed) == 1 and not _has_doubled_quote(consumed, cells)
        if None in consumed:
            yield number + 1, TOO_LONG
        elif any(UNDECODABLE in cell for cell in cells):
            yield number + 1, BAD_BYTES
        elif cells == names or not any(cell.strip() for cell in cells):
            continue
        elif len(cells) < needed:
            yield number + 1, BadRecord(f"the row ends before the `{column}` column")
        elif any(cell.strip() for cell in cells[len(names) :]):
            problem = f"{len(cells)} cells under {len(names)} columns. Quote cells that hold {delimiter!r}"
            yield number + 1, BadRecord(problem)
        else:
            yield number + 1, record_of(list(zip(names, cells, strict=False)))


def _first_lines(lines: Iterator[str | None]) -> list[str | None]:
    """The lines among which a header may be. They end early at a very long one."""
    top = []
    for line in islice(lines, TITLE_LINES):
        top.append(line)
        if line is None or len(line) > RECORD_CHARS // TITLE_LINES:
            break
    return top


def _could_be_rows(lines: list[str | None], cells: list[str], fewest: int, most: int) -> bool:
    """Whether the lines that gave one quoted row would each be a row of a TSV that has no quoting."""
    widths = [line.count("\t") + 1 for line in lines if line and line.strip()]
    fit = all(max(fewest, min(2, most)) <= width <= most for width in widths)
    return len(lines) > 1 and fit and not _has_doubled_quote(lines, cells)


def _has_doubled_quote(lines: list[str | None], cells: list[str]) -> bool:
    """Whether a cell had a quotation mark written twice, which only a writer that quotes does."""
    text = "".join(filter(None, lines))
    return any('"' in cell and '"' + cell.replace('"', '""') + '"' in text for cell in cells)


def _header(top: list[str | None], columns: Sequence[str]) -> tuple[int, str, list[str], str] | None:
    for number, line in enumerate(top, 1):
        # No file contains \x1f, so it finds a single column, in whose cells a comma is text.
        for delimiter in "\x1f\t,;|":
            names = next(csv.reader([(line or "")[:100_000]], delimiter=delimiter), [])
            for column in columns:
                if any(same_name(name, column) for name in names):
                    is_data = _is_data(names, top[: number - 1], delimiter)
                    return None if is_data else (number, delimiter, names, column)
    return None


def _is_data(cells: list[str], before: list[str | None], delimiter: str) -> bool:
    """Whether a line that looks like the header is a row, as when a `type` column has the value `text`.

    A row has more of the table above it, where a header has at most a title.
    """

    def shape(row: list[str]) -> tuple[int, bool]:
        return len(row), all(cell.startswith(" ") for cell in row[1:])

    lines = [(line or "")[:100_000] for line in before]
    if sum(line.count('"') for line in lines) % 2:  # inside a quoted cell
        return True
    above = takewhile(any, reversed(list(csv.reader(lines, delimiter=delimiter))))
    return len(cells) > 1 and any(shape(row) == shape(cells) and all(row[1:]) for row in above)


def _lines(head: str, file: TextIO) -> Iterator[str | None]:
    """Yield the lines of `head` and then `file`, with None for one that is too long to hold in memory."""
    *whole, start = head.split("\n")
    yield from (line + "\n" for line in whole)
    while line := start + file.readline(RECORD_CHARS + 1 - len(start)):
        start = ""
        if len(line) <= RECORD_CHARS or line.endswith("\n"):
            yield line
            continue
        yield None
        while line and not line.endswith("\n"):
            line = file.readline(_BLOCK_CHARS)


def record_of(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """The pairs as a dict. A name given twice with different values is an error only if it is looked up."""
    record = dict(pairs)
    if len(record) < len(pairs):
        for name, value in pairs:
            if record[name] != value:
                record[name] = BadRecord(f"`{name}` is given twice, with different values")
    return record


_JSON = json.JSONDecoder(object_pairs_hook=record_of)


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
                        if window.offset - start + CHARS_IN_A_VALUE * len(turns) > RECORD_CHARS:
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
        if max(held, CHARS_IN_A_VALUE * self.text.count(",", self.at)) > RECORD_CHARS:
            raise BadRecord(str(TOO_LONG))
        more = self.file.read(max(_BLOCK_CHARS, min(held, RECORD_CHARS - held)))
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

"""Readers of text-based files. Each yields (line number, record), where a record may be `Broken`."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import Any, TextIO

from apex_composer.data.read.decoding import UNDECODABLE

RECORD_CHARS = 64 << 20
TEXT_PART_CHARS = 8 << 20
TITLE_LINES = 50
_BLOCK_CHARS = 1 << 20
_SPACE = re.compile(r"[\s\ufeff]*")


@dataclass(frozen=True)
class Broken:
    """What is wrong with a record. After a `fatal` one, the next record cannot be found."""

    problem: str
    fatal: bool = False


Records = Iterator[tuple[int, Any]]

BAD_BYTES = Broken(
    "bytes that are not valid in the file's encoding. If it has a legacy one, name it: --encoding cp1252"
)
TOO_LONG = Broken(f"a record of more than {RECORD_CHARS:,} characters. Split it, or save it as a .txt file")


def plain_text(file: TextIO) -> Records:
    """One document; a very large file is several, cut at paragraph breaks."""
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
            yield line, _without_blank_ends(part)
        line += part.count("\n")


def _without_blank_ends(text: str) -> str:
    start = text.rfind("\n", 0, len(text) - len(text.lstrip())) + 1
    end = text.find("\n", len(text.rstrip()))
    return text[start : end if end >= 0 else None]


def json_records(file: TextIO) -> Records:
    """JSON Lines, an array, or indented objects one after another, whatever the extension says."""
    head = file.read(_BLOCK_CHARS)
    if re.match(r"[\s\ufeff]*(\[|\{\s*\n)", head):
        return _json_values(head, file)
    return _json_lines(_lines(head, file))


def delimited(file: TextIO, columns: Sequence[str]) -> Records:
    """CSV or TSV. The header is the first line that names one of `columns`, and it shows the delimiter."""
    lines = _lines("", file)
    top = list(islice(lines, TITLE_LINES))
    found = _header(top, columns)
    if found is None:
        if first := next((line.strip() for line in top if line and line.strip()), None):
            problem = (
                f"no `{columns[0]}` column in a header (the file starts {first[:80]!r}). "
                "Pass --text-field; or, to convert chat, --prompt-field and --response-field"
            )
            yield 1, BAD_BYTES if UNDECODABLE in first else Broken(problem, fatal=True)
        return
    number, delimiter, names, column = found
    consumed: list[str | None] = []

    def feed() -> Iterator[str]:
        for line in chain(top[number:], lines):
            consumed.append(line)
            yield line or "\n"

    csv.field_size_limit(max(csv.field_size_limit(), RECORD_CHARS))
    # The space in "a, b" is not text if the header is written so, and the first row agrees.
    spaced = (
        all(re.fullmatch(r" .*\S", name) for name in names[1:])
        and all(
            (line or "").partition(delimiter)[2].startswith((" ", '"')) for line in top[number : number + 1]
        )
        and len(names) > 1
    )
    needed = 1 + min(index for index, name in enumerate(names) if same_name(name, column))
    rows = csv.reader(feed(), delimiter=delimiter, strict=True, skipinitialspace=spaced)
    while True:
        number += len(consumed)
        consumed.clear()
        try:
            cells = next(rows)
        except StopIteration:
            return
        except csv.Error as error:
            if delimiter != "\t" or len(consumed) > 1:
                yield number + 1, Broken(f"a quoted cell is not closed properly ({error})", len(consumed) > 1)
                continue
            cells = (consumed[0] or "").rstrip("\n").split("\t")  # TSV is often written with no quoting
        if None in consumed:
            yield number + 1, TOO_LONG
        elif any(UNDECODABLE in cell for cell in cells):
            yield number + 1, BAD_BYTES
        elif cells == names or not any(cell.strip() for cell in cells):
            continue
        elif len(cells) < needed:
            yield number + 1, Broken(f"the row ends before the `{column}` column")
        elif any(cell.strip() for cell in cells[len(names) :]):
            problem = f"{len(cells)} cells under {len(names)} columns. Quote cells that hold {delimiter!r}"
            yield number + 1, Broken(problem)
        else:
            yield number + 1, _unique(list(zip(names, cells, strict=False)))


def same_name(found: str, wanted: str) -> bool:
    return found.strip(" \t\xa0\ufeff").casefold() == wanted.strip().casefold()


def _header(top: list[str | None], columns: Sequence[str]) -> tuple[int, str, list[str], str] | None:
    for number, line in enumerate(top, 1):
        # With one column there is no delimiter, and a comma is text: no file uses the first of these.
        for delimiter in "\x1f\t,;|":
            names = next(csv.reader([(line or "")[:100_000]], delimiter=delimiter), [])
            for column in columns:
                if any(same_name(name, column) for name in names):
                    is_data = _is_data(names, top[: number - 1], delimiter)
                    return None if is_data else (number, delimiter, names, column)
    return None


def _is_data(cells: list[str], before: list[str | None], delimiter: str) -> bool:
    """A value such as `text` in a `type` column is no header: it has a table above it, and not a title."""

    def shape(row: list[str]) -> tuple[int, bool]:
        return len(row), all(cell.startswith(" ") for cell in row[1:])

    lines = [(line or "")[:100_000] for line in before]
    if sum(line.count('"') for line in lines) % 2:  # inside a quoted cell
        return True
    above = takewhile(any, reversed(list(csv.reader(lines, delimiter=delimiter))))
    return len(cells) > 1 and any(shape(row) == shape(cells) and all(row[1:]) for row in above)


def _lines(head: str, file: TextIO) -> Iterator[str | None]:
    """None stands for a line above the size limit, which is never held in memory."""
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


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A name that stands twice with different values matters only if it is looked up."""
    record = dict(pairs)
    if len(record) < len(pairs):
        for name, value in pairs:
            if record[name] != value:
                record[name] = Broken(f"`{name}` is given twice, with different values")
    return record


_JSON = json.JSONDecoder(object_pairs_hook=_unique)


def _json_lines(lines: Iterator[str | None]) -> Records:
    for number, line in enumerate(lines, 1):
        if line is None:
            yield number, TOO_LONG
        elif UNDECODABLE in line:
            yield number, BAD_BYTES
        elif line := line.strip().lstrip("\ufeff"):  # files joined with `cat` keep their byte order marks
            try:
                yield number, _JSON.decode(line)
            except (ValueError, RecursionError) as error:
                yield number, Broken(_not_json(error))


def _json_values(text: str, file: TextIO) -> Records:
    """Decodes one value at a time, so that an array of any size fits in memory."""
    window = _Window(text, file)
    while opening := window.next_char():
        if opening != "[":
            line, value = window.value()
            yield line, value
            if isinstance(value, Broken) and value.fatal:
                return
            continue
        window.advance(window.at + 1)
        mark = "]" if window.next_char() == "]" else ","
        while mark == ",":
            line, value = window.value()
            yield line, value
            if isinstance(value, Broken) and value.fatal:
                return
            if (mark := window.next_char()) == ",":
                window.advance(window.at + 1)
        if mark != "]":
            problem = f"expected `,` or `]`, found {mark!r}" if mark else "the file ends inside the array"
            yield window.line, Broken(f"not valid JSON: {problem}", fatal=True)
            return
        window.advance(window.at + 1)


class _Window:
    def __init__(self, text: str, file: TextIO) -> None:
        self.text, self.file = text, file
        self.at, self.line = 0, 1

    def advance(self, to: int) -> None:
        self.line += self.text.count("\n", self.at, to)
        self.at = to

    def extend(self) -> bool:
        more = self.file.read(max(_BLOCK_CHARS, len(self.text) - self.at))
        if more:
            self.text, self.at = self.text[self.at :] + more, 0
        return bool(more)

    def next_char(self) -> str:
        while True:
            space = _SPACE.match(self.text, self.at)
            self.advance(space.end() if space else self.at)
            if self.at < len(self.text) or not self.extend():
                return self.text[self.at : self.at + 1]

    def value(self) -> tuple[int, Any]:
        self.next_char()
        while True:
            try:
                value, end = _JSON.raw_decode(self.text, self.at)
                break
            except (ValueError, RecursionError) as error:
                place = getattr(error, "pos", self.at)
                cut_short = str(error).startswith("Unterminated") or len(self.text) - place < 16
                if cut_short and len(self.text) - self.at > RECORD_CHARS:
                    return self.line, Broken(TOO_LONG.problem, fatal=True)
                if not (cut_short and self.extend()):
                    self.advance(place)
                    return self.line, Broken(_not_json(error), fatal=True)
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

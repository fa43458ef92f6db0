"""Reading CSV and TSV, with the delimiter that the header shows."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import Any, TextIO

from apex_composer.data.read.decoding import UNDECODABLE
from apex_composer.data.read.fields import NAME_THE_FIELDS, BadRecord, MissingField, record_of, same_name
from apex_composer.data.read.formats import limits
from apex_composer.data.read.formats.limits import BAD_BYTES, CHARS_IN_A_VALUE, TOO_LONG, Records, lines_of

TITLE_LINES = 50
_QUOTES_ARE_TEXT = "If the file's quotation marks are ordinary text, pass --quoting none"
_HEADER_CHARS = 100_000  # how much of a line is searched for the columns' names


@dataclass(frozen=True)
class _Header:
    """The line that names a table's columns. `column` is the wanted one that it has."""

    line: int
    delimiter: str
    names: list[str]
    column: str

    @property
    def fewest_cells(self) -> int:
        """The number of cells that a row needs to reach `column`."""
        return 1 + min(index for index, name in enumerate(self.names) if same_name(name, self.column))


def delimited(file: TextIO, columns: Sequence[str], quoting: str | None, named_tsv: bool) -> Records:
    """Read CSV or TSV. The header is the first line that names one of `columns`, and it shows the delimiter.

    `quoting` is "csv" if quotation marks enclose cells, and "none" if they are text. Without it they enclose
    cells, but reading stops where that may join the rows of a TSV, which is often written with no quoting.
    """
    lines = lines_of("", file)
    top = _first_lines(lines)
    header = _find_header(top, columns)
    if header is None:
        yield from _missing_header(top, columns[0])
        return
    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_CHARS))
    style: Any = csv.QUOTE_MINIMAL
    if quoting == "none":
        style = csv.QUOTE_NONE
    row_lines: list[str | None] = []
    rows = csv.reader(
        _noting(chain(top[header.line :], lines), row_lines, header.delimiter),
        delimiter=header.delimiter,
        strict=True,
        skipinitialspace=_is_spaced(header, top),
        quoting=style,
    )
    is_tsv = header.delimiter == "\t" or (named_tsv and len(header.names) == 1)
    in_doubt = is_tsv and quoting is None and not (top[header.line - 1] or "").startswith('"')
    number = header.line + 1
    while True:
        number += len(row_lines)
        row_lines.clear()
        try:
            cells = next(rows)
        except StopIteration:
            return
        except BadRecord as error:
            yield number, error
            return
        except csv.Error as error:
            if not is_tsv or len(row_lines) > 1:
                problem = f"a quoted cell is not closed properly ({error}). {_QUOTES_ARE_TEXT}"
                yield number, BadRecord(problem, fatal=len(row_lines) > 1)
                continue
            cells = (row_lines[0] or "").rstrip("\n").split(header.delimiter)
        else:
            if in_doubt and _has_doubled_quote(row_lines, cells):
                in_doubt = False
            if in_doubt and len(row_lines) > 1:
                if _could_be_rows(row_lines, header):
                    yield number, _ambiguous_quote(number, len(row_lines))
                    return
                in_doubt = False
        if None in row_lines:
            yield number, TOO_LONG
        elif any(UNDECODABLE in cell for cell in cells):
            yield number, BAD_BYTES
        elif cells != header.names and any(cell.strip() for cell in cells):
            yield number, _record(cells, header)


def _noting(lines: Iterable[str | None], row_lines: list[str | None], delimiter: str) -> Iterator[str]:
    """Pass lines on to `csv.reader`, and add each to `row_lines`, which the caller clears before each row.

    A row that grows past the limit, as one does after an unclosed quotation mark, raises a `BadRecord`.
    """
    chars = values = 0
    for line in lines:
        if not row_lines:
            chars = values = 0
        row_lines.append(line)
        chars += len(line or "")
        values += 1 + (line or "").count(delimiter)
        if len(row_lines) > 1 and max(chars, values * CHARS_IN_A_VALUE) > limits.RECORD_CHARS:
            raise BadRecord(f"{TOO_LONG}. {_QUOTES_ARE_TEXT}", fatal=True)
        yield line or "\n"


def _record(cells: list[str], header: _Header) -> dict[str, str] | BadRecord:
    width = len(header.names)
    if len(cells) < width and len(cells) < header.fewest_cells:
        return BadRecord(f"the row ends before the `{header.column}` column")
    if any(cell.strip() for cell in cells[width:]):
        return BadRecord(
            f"{len(cells)} cells under {width} columns. Quote cells that hold {header.delimiter!r}"
        )
    return record_of(list(zip(header.names, cells, strict=False)))


def _could_be_rows(lines: list[str | None], header: _Header) -> bool:
    """Whether the lines that gave one quoted row would each be a row of a TSV that has no quoting."""
    most = len(header.names)
    fewest = max(header.fewest_cells, min(2, most))
    return all(fewest <= line.count("\t") + 1 <= most for line in lines if line and line.strip())


def _has_doubled_quote(lines: list[str | None], cells: list[str]) -> bool:
    """Whether a cell had a quotation mark written twice, which only a writer that quotes does."""
    text = "".join(filter(None, lines))
    return '""' in text and any('"' + cell.replace('"', '""') + '"' in text for cell in cells if '"' in cell)


def _ambiguous_quote(first_line: int, count: int) -> BadRecord:
    return BadRecord(
        f"a quotation mark opens a cell, and line {first_line + count - 1} closes it, but these lines could "
        f"also be {count} rows. If they are one row, pass --quoting csv. {_QUOTES_ARE_TEXT}",
        fatal=True,
    )


def _first_lines(lines: Iterator[str | None]) -> list[str | None]:
    """The lines among which a header may be. They end early at a very long one."""
    top = []
    for line in islice(lines, TITLE_LINES):
        top.append(line)
        if line is None or len(line) > limits.RECORD_CHARS // TITLE_LINES:
            break
    return top


def _find_header(top: list[str | None], columns: Sequence[str]) -> _Header | None:
    lines = [(line or "")[:_HEADER_CHARS] for line in top]
    for index, line in enumerate(lines):
        # No file contains \x1f, so it finds a single column, in whose cells a comma is text.
        for delimiter in "\x1f\t,;|":
            names = next(csv.reader([line], delimiter=delimiter), [])
            for column in columns:
                if any(same_name(name, column) for name in names):
                    if _is_data(names, lines[:index], delimiter):
                        return None
                    return _Header(index + 1, delimiter, names, column)
    return None


def _is_data(cells: list[str], before: list[str], delimiter: str) -> bool:
    """Whether a line that looks like the header is a row, as when a `type` column has the value `text`.

    A row has more of the table above it, where a header has at most a title.
    """

    def shape(row: list[str]) -> tuple[int, bool]:
        return len(row), all(cell.startswith(" ") for cell in row[1:])

    if sum(line.count('"') for line in before) % 2:  # inside a quoted cell
        return True
    above = takewhile(any, reversed(list(csv.reader(before, delimiter=delimiter))))
    return len(cells) > 1 and any(shape(row) == shape(cells) and all(row[1:]) for row in above)


def _missing_header(top: list[str | None], column: str) -> Records:
    """The fault of a file that has no header. A blank file has none."""
    first = next((line.strip() for line in top if line and line.strip()), "")
    if None in top:
        yield len(top), BadRecord(str(TOO_LONG), fatal=True)
    elif UNDECODABLE in first:
        yield 1, BAD_BYTES
    elif first:
        problem = f"no `{column}` column in a header (the file starts {first[:80]!r}). {NAME_THE_FIELDS}"
        cells = re.split(r'[\t\n|"]|[,;](?! )', "".join(each or "" for each in top))
        yield 1, MissingField(problem, cells)


def _is_spaced(header: _Header, top: list[str | None]) -> bool:
    """Whether the space in "a, b" is no part of the text: the header is written so, and the first row agrees."""
    if len(header.names) < 2 or not all(re.fullmatch(r" .*\S", name) for name in header.names[1:]):
        return False
    if header.line == len(top):
        return True
    after_first_cell = (top[header.line] or "").partition(header.delimiter)[2]
    return after_first_cell.startswith((" ", '"'))

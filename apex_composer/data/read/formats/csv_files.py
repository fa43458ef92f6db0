"""Reading CSV and TSV, with the delimiter that the header shows."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice, takewhile
from typing import Any, TextIO

from apex_composer.data.read.decoding import UNDECODABLE
from apex_composer.data.read.fields import NAME_THE_FIELDS, BadRecord, record_of, same_name
from apex_composer.data.read.formats import limits
from apex_composer.data.read.formats.limits import BAD_BYTES, CHARS_IN_A_VALUE, TOO_LONG, Records, lines_of

TITLE_LINES = 50
_QUOTES_ARE_TEXT = "If the file's quotation marks are ordinary text, pass --quoting none"


def delimited(file: TextIO, columns: Sequence[str], quoting: str | None, named_tsv: bool) -> Records:
    """Read CSV or TSV. The header is the first line that names one of `columns`, and it shows the delimiter.

    `quoting` is "csv" if quotation marks enclose cells, and "none" if they are text. Without it they enclose
    cells, but reading stops where that may join the rows of a TSV, which is often written with no quoting.
    """
    lines = lines_of("", file)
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
            if len(consumed) > 1 and max(chars, values * CHARS_IN_A_VALUE) > limits.RECORD_CHARS:
                raise BadRecord(f"{TOO_LONG}. {_QUOTES_ARE_TEXT}", fatal=True)
            yield line or "\n"

    csv.field_size_limit(max(csv.field_size_limit(), limits.RECORD_CHARS))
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
        if line is None or len(line) > limits.RECORD_CHARS // TITLE_LINES:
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

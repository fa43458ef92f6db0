"""`files.csv`, which says what became of every file that was found."""

import csv
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from apex_composer.data.convert.blocks import Block
from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.read import names
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.shards.manifest import FATES_FILE, WORK_FOLDER
from apex_composer.errors import printable, redacted
from apex_composer.files import atomic, storage

_COLUMNS = ("file", "fate", "documents", "tokens", "skipped records", "removed documents", "reason")


@dataclass
class Row:
    """What one file gave to one block. A block's rows and its documents are in the same order."""

    source: int  # its number then, which changes if a file is removed before the conversion goes on
    file: str
    member: str | None = None
    is_code: bool = False
    documents: int = 0
    tokens: int = 0
    skipped: int = 0
    removed: int = 0
    reason: str = ""

    def is_of(self, source: int, member: str | None) -> bool:
        """Whether it counts the records of that file. One that says why a file was left out counts none."""
        return (self.source, self.member) == (source, member) and self.documents + self.skipped > 0


def new_row(number: int, source: Source, member: str | None) -> Row:
    file = redacted(source.file.location)
    if member:
        is_code = names.is_code(member, source.rules.format_of(member))
        return Row(number, f"{file}/{member}", member, is_code)
    return Row(number, file, None, names.is_code(source.file.location, source.format))


def save_rows(scratch: Scratch, block: Block, rows: list[Row]) -> None:
    scratch.save(f"{block.name}.files", list[Row], rows)


def load_rows(scratch: Scratch, block: Block) -> list[Row]:
    return scratch.load(f"{block.name}.files", list[Row])


def write_list(
    out: str, left_out: Sequence[LeftOut], rows: Iterable[Row], unread: Sequence[Source], is_draw: bool
) -> None:
    """Write the list by way of a temporary file, since archives may have any number of members."""
    place = storage.join(out, FATES_FILE)
    near = None if storage.in_bucket(out) else storage.join(out, WORK_FOLDER)
    with tempfile.TemporaryDirectory(dir=near) as folder:
        path = Path(folder, FATES_FILE)
        with path.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(_COLUMNS)
            writer.writerows(_cells(Row(0, location, reason=reason)) for location, reason in left_out)
            writer.writerows(map(_cells, _of_each_file(rows)))
            for source in unread:
                reason = "the draw took nothing of it" if is_draw and source.file.size != 0 else ""
                writer.writerow(_cells(Row(0, source.file.location, reason=reason)))
        if storage.in_bucket(out):
            storage.upload(path, place, lambda: None)
        else:
            atomic.move_into_place(path, Path(place))


def _of_each_file(rows: Iterable[Row]) -> Iterator[Row]:
    """Add up each file's rows. Those of its pages that were left out come before the sum."""
    total = None
    for row in rows:
        if total and row.file == total.file:
            total.documents += row.documents
            total.tokens += row.tokens
            total.skipped += row.skipped
            total.removed += row.removed
            total.reason = total.reason or row.reason
        elif total and not row.documents and row.file.startswith(f"{total.file}, "):
            yield row
        else:
            if total:
                yield total
            total = row
    if total:
        yield total


def _cells(row: Row) -> list[str | int]:
    fate = "converted"
    reason = row.reason
    if not row.documents:
        fate = "left out"
        reason = reason or "it holds nothing to learn"
    elif row.removed == row.documents:
        fate = "removed"
    return [_as_text(row.file), fate, row.documents, row.tokens, row.skipped, row.removed, _as_text(reason)]


def _as_text(words: str) -> str:
    """Hide an address's secrets, and keep a spreadsheet from taking the cell for a formula."""
    words = printable(redacted(words))
    if words.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{words}"
    return words

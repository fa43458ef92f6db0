"""The formats of input files, and the reader of each.

To add a format, write a function from an `OpenFile` to its records, enter it in `READERS`, and give its suffixes
to `names.FORMATS`. A record is a text, an object with fields, or a `BadRecord`.
"""

import io
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any, TextIO

from apex_composer.data.read import decoding, names
from apex_composer.data.read.fields import ABSENT, lookup
from apex_composer.data.read.formats import csv_files, json_files, tables, text_files
from apex_composer.data.read.formats.limits import Records
from apex_composer.data.read.inputs import Source, format_by_content
from apex_composer.data.read.turns import is_message
from apex_composer.errors import UserError
from apex_composer.files import storage


@dataclass(frozen=True)
class ReadOptions:
    text_field: str = "text"
    domain_field: str | None = None
    encoding: str | None = None
    quoting: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, UnicodeError):
                raise UserError(
                    f"--encoding {self.encoding}: no such encoding. Try cp1252, latin-1 or utf-16-le."
                ) from None


@dataclass(frozen=True)
class OpenFile:
    """An input file, and what is wanted of it. A reader takes its content from `text` or from `seekable`."""

    source: Source
    options: ReadOptions
    keys: Sequence[str] | None  # the fields of which a chat record has at least one
    head: bytes  # the first bytes, decompressed
    rest: IO[bytes]
    is_compressed: bool
    stack: ExitStack  # closes when reading ends

    def text(self) -> TextIO:
        return decoding.as_text(self.head, self.rest, self.source.file.location, self.options.encoding)

    def seekable(self) -> IO[bytes]:
        """The content as bytes. A compressed file is first unpacked to a temporary one."""
        content = self.rest
        if self.is_compressed:
            content = self.stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            content.write(self.head)
            shutil.copyfileobj(self.rest, content)
        content.seek(0)
        return content

    @property
    def columns(self) -> list[str]:
        """The only fields to read from a table, or none to read them all."""
        if self.keys:
            return []
        return [each for each in (self.options.text_field, self.options.domain_field) if each]


def _text(file: OpenFile) -> Records:
    name = file.source.file.location
    if names.is_code(name, file.source.format):
        return text_files.plain_text(file.text())
    return text_files.prose(file.text(), is_page=names.suffix_of(name) in names.MARKED_UP)


def _json(file: OpenFile) -> Records:
    def is_turn(item: Any) -> bool:
        if not file.keys:
            return False
        if isinstance(item, str):  # A list of strings is text, unless the input is known to be chat.
            return file.options.text_field not in file.keys
        if isinstance(item, list):  # a pair such as ["user", "Hello"]
            return len(item) == 2 and is_message({"role": item[0]})
        return is_message(item) and all(lookup(item, key) is ABSENT for key in file.keys)

    return json_files.json_records(file.text(), is_turn)


def _csv(file: OpenFile) -> Records:
    named_tsv = ".tsv" in storage.file_name(file.source.file.location).lower()
    columns = file.keys or [file.options.text_field]
    return csv_files.delimited(file.text(), columns, file.options.quoting, named_tsv)


def _parquet(file: OpenFile) -> Records:
    return enumerate(tables.parquet_rows(file.seekable(), file.columns), 1)


def _arrow(file: OpenFile) -> Records:
    return enumerate(tables.arrow_rows(file.seekable(), file.head, file.columns), 1)


# For each format, what its records' numbers count, and its reader.
READERS: dict[str, tuple[str, Callable[[OpenFile], Records]]] = {
    "text": ("line", _text),
    "json": ("line", _json),
    "csv": ("line", _csv),
    "parquet": ("row", _parquet),
    "arrow": ("row", _arrow),
}


def records_of_file(
    file: io.BufferedReader,
    source: Source,
    options: ReadOptions,
    keys: Sequence[str] | None,
    stack: ExitStack,
) -> tuple[str, Records]:
    """Decompress a file and start its format's reader. Return what the records' numbers count, and the records."""
    stream = decoding.decompressed(file)
    head = stream.read(decoding.HEAD_BYTES)
    is_compressed = stream is not file
    named_as_compressed = source.file.location.lower().endswith(tuple(decoding.COMPRESSION_SUFFIXES))
    if named_as_compressed and not is_compressed and len(head) < 10:
        raise EOFError("it has no header")
    unit, read = READERS[source.format or names.FORMATS[f".{format_by_content(head)}"]]
    return unit, read(OpenFile(source, options, keys, head, stream, is_compressed, stack))

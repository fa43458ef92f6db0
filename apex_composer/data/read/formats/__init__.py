"""The formats of input files, and the reader of each.

To add a format, write a function from an `OpenFile` to its records, enter it in `READERS`, and give its suffixes
to `names.FORMATS`. A record is a text, an object with fields, or a `BadRecord`. A reader raises `BadFile` or
`NoText` for a whole file, and imports its library only when it is called.
"""

import io
import shutil
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any, TextIO

from apex_composer.data.read import decoding, names
from apex_composer.data.read.archives import Meter
from apex_composer.data.read.decoding import BadFile, NoText
from apex_composer.data.read.fields import ABSENT, lookup
from apex_composer.data.read.formats import code_files, csv_files, json_files, limits, tables, text_files
from apex_composer.data.read.formats.limits import Records
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.structure import format_by_content, format_by_signature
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
    """An input file, and what is wanted of it. A reader takes its content from `text`, `whole` or `seekable`."""

    source: Source
    format: str
    options: ReadOptions
    keys: Sequence[str] | None  # the fields of which a chat record has at least one
    head: bytes  # the first bytes, decompressed
    rest: IO[bytes]
    can_seek: bool
    stack: ExitStack  # closes when reading ends

    def text(self) -> TextIO:
        return decoding.as_text(self.head, self.rest, self.source.file.location, self.options.encoding)

    def whole(self, most_bytes: int) -> bytes:
        data = self.head + self.rest.read(max(0, most_bytes + 1 - len(self.head)))
        if len(data) > most_bytes:
            raise BadFile(f"it has more than {most_bytes:,} bytes. Split it")
        return data

    def seekable(self) -> IO[bytes]:
        """The content as bytes. A compressed file is first unpacked to a temporary one."""
        content = self.rest
        if not self.can_seek:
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
    source = file.source
    name = source.file.location
    is_code = names.is_code(name, source.format)
    # A key in a large file is one page of a crawl or a dump, which must not go for its sake.
    is_small = len(file.head) < decoding.HEAD_BYTES
    if is_small and not (source.is_named and source.rules.format):  # The shell may have expanded a `*`.
        code_files.require_no_secret(decoding.as_utf8_text(file.head), is_code)
    if is_code:
        return text_files.plain_text(file.text())
    return text_files.prose(file.text(), is_page=names.suffix_of(name) in names.MARKED_UP)


def _code(file: OpenFile) -> Records:
    if file.source.is_named:
        code = decoding.as_string(file.whole(limits.RECORD_CHARS), file.options.encoding)
    else:
        code_files.require_handwritten(file.head)
        code = decoding.as_string(file.head, file.options.encoding)
    code_files.require_no_secret(code, is_code=True)
    yield 1, code


def _notebook(file: OpenFile) -> Records:
    text = code_files.text_of_notebook(decoding.as_string(file.whole(limits.DOCUMENT_BYTES), None))
    code_files.require_no_secret(text, is_code=True)
    yield from _document(text)


def _html(file: OpenFile) -> Records:
    from apex_composer.data.read.formats.html_pages import text_of_page

    yield from _document(text_of_page(file.whole(limits.RECORD_CHARS), file.options.encoding))


def _pdf(file: OpenFile) -> Records:
    from apex_composer.data.read.formats.pdf_files import NEEDS_OCR, text_of_pdf

    text, scanned = text_of_pdf(file.whole(limits.DOCUMENT_BYTES))
    yield from _document(text)
    if scanned:
        yield scanned[0], NoText(f"{len(scanned):,} of the PDF's pages are scans, such as this. {NEEDS_OCR}")


def _docx(file: OpenFile) -> Records:
    from apex_composer.data.read.formats.word_files import text_of_docx

    yield from _document(text_of_docx(file.whole(limits.DOCUMENT_BYTES)))


def _warc(file: OpenFile) -> Records:
    from apex_composer.data.read.formats.crawls import pages_of

    return pages_of(decoding.joined(file.head, file.rest), file.options.encoding)


def _document(text: str) -> Records:
    if not text.strip():
        raise NoText("it holds no text")
    yield 1, text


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
    "code": ("line", _code),
    "notebook": ("line", _notebook),
    "html": ("line", _html),
    "pdf": ("page", _pdf),
    "docx": ("page", _docx),
    "warc": ("record", _warc),
}


def open_file(
    file: io.BufferedReader,
    source: Source,
    options: ReadOptions,
    keys: Sequence[str] | None,
    stack: ExitStack,
    meter: Meter,
    is_member: bool,
) -> OpenFile:
    """Decompress a file's start, and settle its format. What comes out of an archive counts against `meter`."""
    name = source.file.location
    stream = decoding.decompressed(file)
    head = stream.read(decoding.HEAD_BYTES)
    is_compressed = stream is not file
    if name.lower().endswith(tuple(decoding.COMPRESSION_SUFFIXES)) and not is_compressed and len(head) < 10:
        raise EOFError("it has no header")
    decoding.check_is_data(head)
    kind = source.format or names.FORMATS.get(f".{format_by_content(head)}", "archive")
    if source.format == "text" and (shown := format_by_signature(head)):
        is_markup_to_learn = names.is_code(name, "text") or names.suffix_of(name) in names.MARKED_UP
        if shown != "html" or not is_markup_to_learn:
            kind = shown
    if not head and kind in (*names.AUTHORED, "archive"):
        raise NoText("it is empty")
    if is_compressed and (is_member or kind == "archive"):
        meter.spend(len(head))
        stream = decoding.joined(b"", stream, meter.spend)
    is_remote_archive = kind == "archive" and storage.is_remote(name)  # Each member would be a request.
    can_seek = not (is_compressed or is_member or is_remote_archive)
    return OpenFile(source, kind, options, keys, head, stream, can_seek, stack)

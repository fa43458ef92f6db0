"""The pages of a web crawl: a WARC file's responses, or the text that a WET file has of them."""

from collections.abc import Iterator
from typing import IO, Any

from w3lib.encoding import http_content_type_encoding
from warcio.archiveiterator import WARCIterator
from warcio.exceptions import ArchiveLoadFailed
from warcio.statusandheaders import StatusAndHeadersParserException

from apex_composer.data.read import decoding
from apex_composer.data.read.decoding import BadFile, NoText
from apex_composer.data.read.formats import limits
from apex_composer.data.read.formats.html_pages import text_of_page

_HTML = ("text/html", "application/xhtml+xml")
_PLAIN = ("text/plain", "text/markdown")
_PDF = "application/pdf"
_DOCX = "application/vnd.openxmlformats-officedocument.wordprocessingml.document"


def pages_of(stream: IO[bytes], encoding: str | None) -> limits.Records:
    """Yield each page's text after its record's number, passing over requests, errors, pictures and scripts.

    Every crawl has pages that cannot be read and that nobody can repair, so each of those gives a `NoText`.
    """
    for number, record in enumerate(_whole_records(stream), 1):
        content_type = _content_type(record)
        if not content_type.lower().startswith((*_HTML, *_PLAIN, _PDF, _DOCX)):
            continue
        try:
            if text := _text(record.content_stream().read(limits.RECORD_CHARS + 1), content_type, encoding):
                yield number, text
        except (BadFile, NoText) as error:
            yield number, NoText(str(error))


def _content_type(record: Any) -> str:
    """The type of the page that a record holds, or an empty string if it holds none."""
    if record.rec_type == "conversion":
        return record.content_type or _PLAIN[0]
    if (
        record.rec_type == "response"
        and record.http_headers
        and record.http_headers.get_statuscode() == "200"
    ):
        return record.http_headers.get_header("Content-Type", _HTML[0])
    is_crawlers_log = record.rec_headers.get_header("WARC-Target-URI", "").startswith("metadata:")
    if record.rec_type == "resource" and not is_crawlers_log:
        return record.content_type or ""
    return ""


def _text(data: bytes, content_type: str, encoding: str | None) -> str:
    kind = content_type.lower()
    if len(data) > limits.RECORD_CHARS:
        raise BadFile(f"the page has more than {limits.RECORD_CHARS:,} bytes")
    if kind.startswith(_PDF):
        from apex_composer.data.read.formats.pdf_files import text_of_pdf

        return text_of_pdf(data)[0]
    if kind.startswith(_DOCX):
        from apex_composer.data.read.formats.word_files import text_of_docx

        return text_of_docx(data)
    if kind.startswith(_HTML):
        return text_of_page(data, encoding, content_type)
    return decoding.as_string(data, http_content_type_encoding(content_type) or encoding).strip()


def _whole_records(stream: IO[bytes]) -> Iterator[Any]:
    """Yield the records. warcio takes a file that is cut short for a shorter one, so its end is checked here."""
    watched = _Watched(stream)
    records = WARCIterator(watched)
    try:
        for record in records:
            yield record
            records.read_to_end()
            states_length = record.rec_headers.get_header("Content-Length", "").isdigit()
            if not states_length or record.raw_stream.tell() < record.length or records.err_count:
                raise OSError("a record does not have the length that it states")
    except (
        ArchiveLoadFailed,
        StatusAndHeadersParserException,
        AttributeError,
    ):  # The last is for a lost address.
        raise OSError("a record's header is broken") from None
    if records.offset < watched.tell():
        raise OSError("the last record has only a header")


class _Watched:
    """A stream whose early end warcio cannot take for a proper one, as it does an `EOFError`."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.stream = stream
        self.position = 0

    def read(self, size: int) -> bytes:
        try:
            data = self.stream.read(size)
        except EOFError as error:
            raise OSError(str(error)) from None
        self.position += len(data)
        return data

    def tell(self) -> int:
        return self.position

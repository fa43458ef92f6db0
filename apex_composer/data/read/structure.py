"""Telling prose from markup, headers and serialised records, whatever a file's name says."""

import csv
import html
import io
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

SAMPLE_CHARS = 1 << 16
_FEWEST_ROWS_WITHOUT_A_HEADER = 20
_EXTRACT = "Extract its text first"

_JSON_START = re.compile(r"""[\[\s]*\{\s*"[^"\n]*"\s*:|\[[\[\s]*"(\\.|[^"\\])*"\s*(,\s*["\[{]|\]\s*(\n|$))""")
_JSON_LINE = re.compile(r'[\[{][\[{\s]*".*[}\]],?')
_PYTHON_START = re.compile(r"[\[(\s]*\{\s*'[^'\n]*'\s*:|\[[\[(\s]*'[^'\n]*',\s*['\"]")
_PAGE_START = re.compile(
    r"(<!--.*?-->\s*)*+<(\?xml|!doctype|(html|head|body|mediawiki|doc)[\s>])", re.I | re.S
)
_HTML_START = re.compile(
    r"\s*(<!--.*?-->\s*|<\?xml[^>]*>\s*)*+<(!doctype\s+html|html|head|body)[\s>]", re.I | re.S
)
_SIGNATURES = {"pdf": rb"%PDF-\d", "warc": rb"WARC/\d\.\d+\r?\n", "archive": rb"(?s).{257}ustar(\x0000|  \0)"}
_OFFICE_ZIP = rb"(?s)PK\x03\x04.{26}(\[Content_Types]|_rels/|docProps/|word/|xl/|ppt/|mimetype|META-INF/)"
_TAG = re.compile(r"<(/?)([A-Za-z][\w:.-]*+)(\s[^<>]*+)?>")
_HEADER_BLOCK = re.compile(r"(From \S+ .*\n|HTTP/\d.*\n)?([A-Z][\w-]*: .*\n([ \t].*\n)*){2,}", re.I)
_KNOWN_HEADER = re.compile(
    r"^(Received|Message-ID|MIME-Version|Content-(Type|Length)|Newsgroups): ", re.I | re.M
)
_COLUMN = re.compile(r"[^\W\d][\w.-]{0,30}( \w{1,20})?")


@dataclass(frozen=True)
class Structure:
    """Something that is not prose. `format` is the value of `--format` that reads it, if there is one."""

    name: str
    is_in: Callable[[str], object]
    remedy: str = _EXTRACT
    format: str | None = None
    # Whether Markdown and its like may rightly look so.
    suits_pages: bool = False


def format_by_signature(head: bytes) -> str | None:
    """The format that a file's first bytes leave no doubt of."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head):
            return kind
    if re.match(_OFFICE_ZIP, head) and b"word/document" in head:
        return "docx"
    if head.startswith(b"PK\x03\x04") and not re.match(_OFFICE_ZIP, head):
        return "archive"
    if _HTML_START.match(_decoded(head[:SAMPLE_CHARS])):
        return "html"
    return None


def format_by_content(head: bytes) -> str:
    """The value of `--format` that suits a file's first bytes."""
    if kind := format_by_signature(head):
        return kind
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return "arrow"
    structure = structure_of(_decoded(head))
    if structure and structure.format:
        return structure.format
    return "text"


def _decoded(head: bytes) -> str:
    return head.decode(json.detect_encoding(head), "ignore")


def structure_of(text: str, is_page: bool = False) -> Structure | None:
    """What the start of a file is, or None if it is prose. `is_page` says that it is named as Markdown or its like."""
    sample = text[:SAMPLE_CHARS].lstrip("\ufeff \t\r\n").replace("\r\n", "\n")
    sample = _without_quotations(sample)
    for structure in _STRUCTURES:
        if not (is_page and structure.suits_pages) and structure.is_in(sample):
            return structure
    return None


def _without_quotations(text: str) -> str:
    """Prose may quote anything in a fenced block, but a text that is only such a block is judged by what it quotes."""
    outside = "".join(text.split("```")[::2])
    if outside.strip():
        return outside
    return re.sub(r"```.*", "", text).lstrip()


def _is_json(text: str) -> bool:
    in_records = sum(len(line) for line in text.split("\n") if _JSON_LINE.fullmatch(line.rstrip()))
    return bool(_JSON_START.match(text)) or 2 * in_records > len(text)


def _is_tagged(text: str) -> bool:
    """Whether an element opens the text, or tags are a tenth of it. `<unk>` and `<s>` are tokens, and do not count."""
    text = html.unescape(text)
    tags = list(_TAG.finditer(text))
    closed = {tag[2] for tag in tags if tag[1]} - {"s"}
    tags = [tag for tag in tags if tag[2] in closed]
    if re.match(r"<\w+ [\w:-]+=[\"']", text):
        return True
    if tags and not _TAG.sub("", text[: tags[0].start()]).strip():
        return True
    return len(tags) >= 6 and 10 * sum(len(tag[0]) for tag in tags) > len(text)


def _has_headers(text: str) -> bool:
    block = _HEADER_BLOCK.match(text)
    return bool(block and _KNOWN_HEADER.search(block[0]))


def _is_yaml(text: str) -> bool:
    first = re.match(r"(---\n)?(\w+:\n *)?(- [a-z_]+:)\s", text)
    return bool(first and text.count(first[3]) > 1)


def _is_table(text: str) -> bool:
    """Whether a line of names has rows of as many cells under it."""
    for delimiter in "\t,;|":
        with suppress(csv.Error):
            rows = filter(None, csv.reader(io.StringIO(text), delimiter=delimiter))
            header = next(rows, [])
            if len(header) < 2 or not header[-1] or not all(map(_COLUMN.fullmatch, filter(None, header))):
                continue
            widths = [len(row) for row in rows][:-1]  # The sample may end inside the last.
            if widths and 10 * widths.count(len(header)) >= 9 * len(widths):
                return True
    return False


def _is_bare_table(text: str) -> bool:
    """Whether many lines all have the same number of tabs."""
    lines = [line.strip() for line in text.split("\n")[:-1] if line.strip() and not line.startswith("#")]
    tabs = {line.count("\t") for line in lines}
    return len(lines) >= _FEWEST_ROWS_WITHOUT_A_HEADER and len(tabs) == 1 and tabs != {0}


_MARKUP = (
    "To read its text, name the file .html. To learn the markup, name it .html or .xml and pass --format text"
)
_STRUCTURES = (
    Structure(
        "a piece of a WARC or WET file",
        re.compile(r"^WARC/\d\.\d+\n(.+\n){0,20}?WARC-", re.I | re.M).search,
        "Fetch the whole file",
        suits_pages=True,
    ),
    Structure("JSON", _is_json, "Name the file .jsonl, or pass --format jsonl", "jsonl"),
    Structure("a Python literal", _PYTHON_START.match, "Write it with `json.dumps`, as a .jsonl file"),
    Structure("HTML or XML", _PAGE_START.match, _MARKUP),
    Structure("HTML or XML", _is_tagged, _MARKUP, suits_pages=True),
    Structure("a message with its headers", _has_headers),
    Structure("RTF or PostScript", re.compile(r"\{\\rtf\d|%!PS").match),
    Structure("subtitles", re.compile(r"WEBVTT\b|\d+\n\d\d:\d\d:\d\d[,.]\d+ -->").match),
    Structure("an SQL dump", re.compile(r"((--.*)?\n)*+(INSERT INTO|CREATE TABLE|DROP TABLE|/\*!\d)").match),
    Structure("YAML", _is_yaml, "Save it as a .jsonl file", suits_pages=True),
    Structure("a table", _is_table, "Name the file .csv, or pass --format csv", "csv", suits_pages=True),
    Structure(
        "a table without a header",
        _is_bare_table,
        "Add a first line that names its columns, one of them `text`, and name the file .tsv",
        suits_pages=True,
    ),
)

"""From a file's bytes to text. Its first bytes show the compression, whatever its name says."""

import bz2
import codecs
import gzip
import io
import json
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, Any

from backports import zstd

from apex_composer.errors import UserError

COMPRESSION_SUFFIXES = {".gz", ".gzip", ".zst", ".zstd", ".xz", ".bz2"}
DAMAGED_ARCHIVE = (
    EOFError,
    OSError,
    zlib.error,
    lzma.LZMAError,
    zstd.ZstdError,
    tarfile.TarError,
    zipfile.BadZipFile,
)
HEAD_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 16

# Replaces bytes that cannot be decoded, so that a reader can name their line. Valid text has no lone surrogate.
UNDECODABLE = "\udcff"
_MARK_ERRORS = "apex_composer.mark"
codecs.register_error(_MARK_ERRORS, lambda error: (UNDECODABLE, error.end))

# The answers of `json.detect_encoding` that come from a byte order mark. Its others are guesses.
_MARKED = ("utf-8-sig", "utf-16", "utf-32")
_PICTURE = rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|(?s:RIFF....WEBP|....ftyp(heic|avif))"
_NOT_TEXT = (
    (rb"PK\x03\x04", "a zip archive or an office document. Save it as .docx, PDF or CSV, or name it .zip"),
    (rb"%PDF-\d", "a PDF. Name it .pdf, and leave out --format"),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive. Name it .tar"),
)


class BadFile(Exception):
    """What is wrong with a whole file, without its name. `--skip-bad` passes over the file."""

    def __init__(self, problem: str, line: int | None = None) -> None:
        super().__init__(problem)
        self.line = line


class NoText(Exception):
    """Why a file holds nothing to learn, without its name. It is left out, or refused if the user named it."""


def decompressed(file: io.BufferedReader) -> Any:
    """A reader of the file's decompressed bytes, or `file` itself if it is not compressed."""
    head = file.peek(10)
    if head.startswith(b"\x1f\x8b"):
        return gzip.open(file)
    if re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head):
        # pyarrow's reader cannot be allowed the large window of `zstd --long`.
        return zstd.open(file, options={zstd.DecompressionParameter.window_log_max: 31})
    if head.startswith(b"\xfd7zXZ\0"):
        return io.BufferedReader(_Joined(_streams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ))))
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", head):
        return io.BufferedReader(_Joined(_streams(file, bz2.BZ2Decompressor)))
    return file


def _streams(file: IO[bytes], new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    # At padding or a damaged later stream, `lzma.open` and `bz2.open` drop the rest of the file without an
    # error. pyarrow has no xz, and refuses padding.
    stream = new_decompressor()
    while data := file.read(_BLOCK_BYTES):
        while data:
            if stream.eof:
                data = data.lstrip(b"\0")  # the padding between streams
                if not data:
                    break
                stream = new_decompressor()
            yield stream.decompress(data, _BLOCK_BYTES)
            while not (stream.eof or stream.needs_input):
                yield stream.decompress(b"", _BLOCK_BYTES)
            data = stream.unused_data
    if not stream.eof:
        raise EOFError("the last stream is cut short")


def check_is_data(head: bytes) -> None:
    """Refuse what no reader takes, whatever the file's name says."""
    if re.match(_PICTURE, head):
        raise NoText("it is a picture. Run OCR on it first")
    if head.startswith(b"version https://git-lfs"):
        raise BadFile("this is a Git LFS pointer, not the data. Run `git lfs pull`")


def joined(
    head: bytes, rest: IO[bytes], on_read: Callable[[int], None] = lambda _: None
) -> io.BufferedReader:
    """A stream of `head` and then `rest`, which calls `on_read` with the size of each block."""

    def blocks() -> Iterator[bytes]:
        for block in chain([head], iter(lambda: rest.read(_BLOCK_BYTES), b"")):
            on_read(len(block))
            yield block

    return io.BufferedReader(_Joined(blocks()))


def as_string(data: bytes, encoding: str | None) -> str:
    """A whole document in the encoding of its byte order mark, or else in UTF-8 if it is that, or in `encoding`."""
    codec: str = json.detect_encoding(data)
    if codec not in _MARKED:
        codec = "utf-8"
        if encoding and not _is_utf8(data):
            codec = encoding
    try:
        text = data.decode(codec, _MARK_ERRORS)
    except (LookupError, UnicodeError):
        raise BadFile(f"it declares {codec}, which is no encoding of text. Save it as UTF-8") from None
    if _is_binary(text):
        raise NoText("it is a binary file, or text in UTF-16 without a byte order mark")
    if (place := text.find(UNDECODABLE)) >= 0:
        problem = f"bytes that are not valid in {codec}. Save the file as UTF-8, or name its --encoding"
        raise BadFile(problem, 1 + text.count("\n", 0, place))
    return text


def as_text(head: bytes, rest: IO[bytes], name: str, encoding: str | None) -> io.TextIOWrapper:
    """Open a file as text with LF line ends, in the encoding of its byte order mark, or else `encoding` or UTF-8.

    `head` is its first `HEAD_BYTES`, which the caller has read from `rest`.
    """
    for signature, what in _NOT_TEXT:
        if re.match(signature, head):
            raise BadFile(f"this is {what}")
    codec: str = json.detect_encoding(head)  # webencodings and w3lib take UTF-32's mark for UTF-16's.
    if codec not in _MARKED:
        codec = encoding or "utf-8"
        _refuse_misreading(head, name, codec)
    return io.TextIOWrapper(joined(head, rest), codec, _MARK_ERRORS)


def _refuse_misreading(head: bytes, name: str, codec: str) -> None:
    """Refuse the usual cases in which the wrong encoding gives wrong text, and no undecodable byte."""
    text = head.decode(codec, _MARK_ERRORS)
    if _is_binary(text) or "\x1b$" in text[:4096]:  # The latter is ISO 2022's switch to another alphabet.
        raise BadFile(
            f"control characters, so this is a binary file, or text that is not {codec}. "
            "For the latter, pass its --encoding, such as utf-16-le, utf-16-be or iso2022_jp",
            line=1,
        )
    if text != as_utf8_text(head) and _is_utf8(head):
        raise UserError(
            f"{name}: this file is UTF-8, which --encoding {codec} would garble. That flag holds for every file "
            "without a byte order mark. Leave it out, and save the other files as UTF-8."
        )


def _is_binary(text: str) -> bool:
    start = text[:4096]
    return start.count("\0") > min(20, len(start) // 16)


def _is_utf8(head: bytes) -> bool:
    """Whether a file's start is UTF-8 with at most a few stray bytes."""
    if head.isascii():
        return not re.search(b"[\0\x1b]", head)  # UTF-16 and ISO 2022 can be all ASCII bytes too.
    text = as_utf8_text(head)
    non_ascii = len(text) - len(text.encode("ascii", "ignore"))
    return non_ascii > 10 * text.count(UNDECODABLE)


def as_utf8_text(data: bytes) -> str:
    return data.decode("utf-8", _MARK_ERRORS)


class _Joined(io.RawIOBase):
    """A readable file whose content is the blocks of an iterator."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks = blocks
        self.block = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self.block.readinto(buffer)):
            block = next(self.blocks, None)
            if block is None:
                break
            self.block = io.BytesIO(block)
        return count

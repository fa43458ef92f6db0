"""From a file's bytes to text: compression by its signature, encoding by its byte order mark."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable
from typing import IO, Any

import zstandard

from apex_composer.errors import UserError

COMPRESSION_SUFFIXES = {".gz", ".gzip", ".zst", ".zstd", ".xz", ".bz2"}
DAMAGED_ARCHIVE = (EOFError, OSError, zlib.error, lzma.LZMAError, zstandard.ZstdError)
HEAD_BYTES = 1 << 20

# Stands for bytes that could not be decoded, until a reader can say which line they are on. No
# encoding yields a lone surrogate by itself.
UNDECODABLE = "\udcff"
codecs.register_error("apex_composer.mark", lambda error: (UNDECODABLE, error.end))

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = (
    (rb"PK\x03\x04", "a zip archive or an office document. Unpack it, or save it as text or CSV"),
    (rb"%PDF-\d", "a PDF. Extract its text first"),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive. Unpack it first"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data. Run `git lfs pull`"),
)


def check_encoding(name: str) -> None:
    try:
        "".encode(name)
    except (LookupError, UnicodeError):
        raise UserError(f"--encoding {name}: no such encoding. Try cp1252, latin-1 or utf-16-le.") from None


def decompressed(file: io.BufferedReader) -> IO[bytes]:
    """`file` itself, if it is not compressed."""
    head = file.peek(10)
    opened: Any = file
    if head.startswith(b"\x1f\x8b"):
        opened = gzip.GzipFile(fileobj=file)
    elif head.startswith(b"\xfd7zXZ\0"):
        opened = io.BufferedReader(_Streams(file, lambda: lzma.LZMADecompressor(lzma.FORMAT_XZ)))
    elif re.match(rb"BZh[1-9](1AY&SY|\x17rE8P)", head):
        opened = io.BufferedReader(_Streams(file, bz2.BZ2Decompressor))
    elif re.match(rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", head):
        opened = io.BufferedReader(_Zstd(file))
    return opened


def as_text(head: bytes, rest: IO[bytes], name: str, legacy: str | None) -> io.TextIOWrapper:
    """The file as text with LF line ends, given that its first `HEAD_BYTES` have been read."""
    for signature, what in _NOT_TEXT:
        if re.match(signature, head):
            raise UserError(f"{name}: this is {what}.")
    stream = io.BufferedReader(_Rewound(head, rest), 1 << 16)
    return io.TextIOWrapper(stream, _encoding(head, name, legacy), errors="apex_composer.mark")


def _encoding(head: bytes, name: str, legacy: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    wide = legacy is not None and b"\0" in "a".encode(legacy)
    if head[:4096].count(0) > min(20, len(head) // 16):
        if legacy and wide:
            return legacy
        raise UserError(
            f"{name}, line 1: NUL bytes, so this is a binary file or UTF-16 without a byte order mark. "
            "For the latter, pass --encoding utf-16-le or utf-16-be."
        )
    if legacy is None:
        return "utf-8"
    # Folders mix encodings, and a legacy one would accept UTF-8 and garble it. A wide one garbles ASCII too.
    try:
        is_ascii = codecs.getincrementaldecoder("utf-8")().decode(head).isascii()
    except UnicodeDecodeError:
        return legacy
    return legacy if (b"\0" in head if wide else is_ascii) else "utf-8"


class _Rewound(io.RawIOBase):
    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self.head = io.BytesIO(head)
        self.rest = rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head.read(len(buffer)) or self.rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


class _Streams(io.RawIOBase):
    """Python's own xz and bz2 readers end without an error at padding, or at a later stream that is damaged."""

    def __init__(self, file: IO[bytes], begin: Callable[[], Any]) -> None:
        self.file = file
        self.begin = begin
        self.stream = begin()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while True:
            data = b""
            if self.stream.eof:
                data = self.stream.unused_data.lstrip(b"\0")
                while not data and (more := self.file.read(1 << 16)):
                    data = more.lstrip(b"\0")
                if not data:
                    return 0
                self.stream = self.begin()
            elif self.stream.needs_input and not (data := self.file.read(1 << 16)):
                raise EOFError("the last stream is cut short")
            if ready := self.stream.decompress(data, len(buffer)):
                buffer[: len(ready)] = ready
                return len(ready)


class _Zstd(io.RawIOBase):
    """zstandard's own reader takes a truncated file for a short one."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file = file
        self.decompressor = zstandard.ZstdDecompressor(max_window_size=1 << 31)
        self.frame = self.decompressor.decompressobj()
        self.ready = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self.ready.readinto(buffer)):
            # Small reads, since the output of one is not bounded otherwise.
            data = (self.frame.unused_data if self.frame.eof else b"") or self.file.read(4096)
            if not data and self.frame.eof:
                return 0
            if not data:
                raise EOFError("the last frame is cut short")
            if self.frame.eof:
                self.frame = self.decompressor.decompressobj()
            self.ready = io.BytesIO(self.frame.decompress(data))
        return count

"""From a file's bytes to text. Its first bytes show the compression and the encoding, whatever its name says."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import IO, Any

from backports import zstd

from apex_composer.errors import UserError

COMPRESSION_SUFFIXES = {".gz", ".gzip", ".zst", ".zstd", ".xz", ".bz2"}
DAMAGED_ARCHIVE = (EOFError, OSError, zlib.error, lzma.LZMAError, zstd.ZstdError)
HEAD_BYTES = 1 << 20
_BLOCK_BYTES = 1 << 16

# Replaces bytes that cannot be decoded, so that a reader can name their line. Valid text has no lone surrogate.
UNDECODABLE = "\udcff"
_MARK_ERRORS = "apex_composer.mark"
codecs.register_error(_MARK_ERRORS, lambda error: (UNDECODABLE, error.end))

# No library fits: webencodings takes UTF-32's mark for UTF-16's, and charset-normalizer guesses wrongly.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8-sig",
}
_NOT_TEXT = (
    (rb"PK\x03\x04", "a zip archive or an office document. Unpack it, or save it as text or CSV"),
    (rb"%PDF-\d", "a PDF. Extract its text first"),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive. Unpack it first"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data. Run `git lfs pull`"),
)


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
        while data := data.lstrip(b"\0") if stream.eof else data:
            stream = new_decompressor() if stream.eof else stream
            yield stream.decompress(data, _BLOCK_BYTES)
            while not (stream.eof or stream.needs_input):
                yield stream.decompress(b"", _BLOCK_BYTES)
            data = stream.unused_data
    if not stream.eof:
        raise EOFError("the last stream is cut short")


def as_text(head: bytes, rest: IO[bytes], name: str, encoding: str | None) -> io.TextIOWrapper:
    """A file as text with LF line ends. `head` is its first `HEAD_BYTES`, which the caller has read from `rest`.

    The user's `encoding` is for the files that are not UTF-8 and have no byte order mark, since folders mix them.
    """
    for signature, what in _NOT_TEXT:
        if re.match(signature, head):
            raise UserError(f"{name}: this is {what}.")
    blocks: Iterator[bytes] = chain([head], iter(lambda: rest.read(_BLOCK_BYTES), b""))
    codec = next((codec for marks, codec in _BYTE_ORDER_MARKS.items() if head.startswith(marks)), None)
    if not codec and encoding and b"\0" in "a".encode(encoding):  # UTF-16 or UTF-32
        codec = encoding if b"\0" in head or not (head.isascii() or _is_utf8(head)) else None
    elif not codec and head[:4096].count(0) > min(20, len(head) // 16):
        raise UserError(
            f"{name}, line 1: NUL bytes, so this is a binary file or UTF-16 without a byte order mark. "
            "For the latter, pass --encoding utf-16-le or utf-16-be."
        )
    elif not codec and encoding:
        blocks = _as_utf8(blocks, encoding)
    return io.TextIOWrapper(io.BufferedReader(_Joined(blocks)), codec or "utf-8", _MARK_ERRORS)


def as_utf8_text(data: bytes) -> str:
    return data.decode("utf-8", _MARK_ERRORS)


def _as_utf8(blocks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Re-encode a file as UTF-8, unless it is that already. Its first non-ASCII text shows which, however late."""
    decoder, all_ascii = codecs.getincrementaldecoder(encoding)(_MARK_ERRORS), True
    for block in blocks:
        if all_ascii and not (all_ascii := block.isascii()):
            block += b"".join(islice(blocks, HEAD_BYTES // _BLOCK_BYTES))
            if _is_utf8(block):
                yield from chain([block], blocks)
                return
        yield decoder.decode(block).encode(errors="surrogatepass")
    yield decoder.decode(b"", final=True).encode(errors="surrogatepass")


def _is_utf8(data: bytes) -> bool:
    """Whether `data` has non-ASCII characters in UTF-8, and at most a few stray bytes among them."""
    text = codecs.getincrementaldecoder("utf-8")(_MARK_ERRORS).decode(data)
    return len(text) - len(text.encode("ascii", "ignore")) > 10 * text.count(UNDECODABLE)


class _Joined(io.RawIOBase):
    """A readable file whose content is the blocks of an iterator."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self.blocks, self.block = blocks, io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self.block.readinto(buffer)) and (block := next(self.blocks, None)) is not None:
            self.block = io.BytesIO(block)
        return count

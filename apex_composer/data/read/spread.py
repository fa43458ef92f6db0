"""Reading a JSON Lines file in such an order that a reader who stops early has an even sample of all of it.

The file is cut into pieces of equal size, and a record belongs to the piece in which it starts, so long and short
records have the same chance. The pieces are visited by halving: the start, the middle, the quarters, and so on.
"""

import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from apex_composer.data.read import decoding
from apex_composer.data.read.formats import json_files, limits
from apex_composer.errors import UserError
from apex_composer.files import storage

# The order depends on these three, so a change needs a new version of the conversion's snapshot.
HEAD_BYTES = 1 << 15
MOST_PIECE_BYTES = 1 << 22
# About one record is read in vain at a piece's edges.
FEWEST_RECORDS = 8


@dataclass(frozen=True)
class Lines:
    """Some neighbouring lines of a JSON Lines file."""

    unit: ClassVar[str] = "line"
    each: list[bytes]

    def records(self) -> limits.Records:
        """Yield every record, with its line's number among these."""
        texts = map(decoding.as_utf8_text, self.each)
        return json_files.json_lines(None if len(text) > limits.RECORD_CHARS else text for text in texts)


@dataclass(frozen=True)
class Spread:
    """A file that is cut into 2 ** `halvings` pieces. `record_bytes` is the usual size of its first records."""

    unit: ClassVar[str] = "byte"
    location: str
    size: int
    halvings: int
    record_bytes: int
    stamp: str

    def records(self) -> limits.Records:
        """Yield every record once, with the offset of its first byte."""
        count = 1 << self.halvings
        # Files that are ordered alike must not all be sampled at the same places.
        shift = zlib.crc32(str(self.size).encode())
        for step in range(count):
            bits_reversed = int(f"{step:0{self.halvings}b}"[::-1], 2)
            piece = (bits_reversed + shift) % count
            for offset, line in self._lines(self.size * piece // count, self.size * (piece + 1) // count):
                text = decoding.as_utf8_text(line)
                if len(text) > limits.RECORD_CHARS:
                    yield offset, limits.TOO_LONG
                    continue
                for _, record in json_files.json_lines([text]):
                    yield offset, record

    def lines(self, start: int, stop: int) -> Lines:
        """Fetch the whole lines that start from `start` up to `stop`."""
        return Lines([line for _, line in self._lines(start, stop)])

    def _lines(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        """The whole lines that start from `start` up to `stop`, with their offsets."""
        first = max(0, start - 1)  # The byte before shows whether a line begins at `start`.
        data = self._read(first, stop + self.record_bytes)
        skipped = 0
        if start:
            skipped = data.find(b"\n") + 1
            if not skipped:
                return
        offset = first + skipped
        if offset >= stop:
            return
        # Read on to the end of the last line, in steps that double.
        while (end := data.find(b"\n", stop - 1 - first)) < 0:
            reached = first + len(data)
            if reached >= self.size or reached - stop > 4 * limits.RECORD_CHARS:
                end = len(data)
                break
            data += self._read(reached, reached + (reached - stop))
        for line in data[skipped : end + 1].splitlines(keepends=True):
            yield offset, line
            offset += len(line)

    def _read(self, start: int, stop: int) -> bytes:
        found = storage.read_range(self.location, start, min(stop, self.size))
        if found is None or (found.size, found.stamp) != (self.size, self.stamp):
            raise UserError(f"{self.location}: the file changed while it was being read.")
        return found[0]


def spread_over(location: str, piece_bytes: int, wrapped: bool = False) -> Spread | None:
    """Cut a file into pieces of `piece_bytes` or more. None unless it is JSON Lines that allow seeking.

    A file that may be a single `{"data": [...]}` has no places to enter, and counts only if `wrapped` is set.
    """
    head, size, stamp = storage.read_range(location, 0, HEAD_BYTES) or (b"", 0, "")
    if b"\0" in head or not re.match(rb'(\xef\xbb\xbf)?\s*\{ *"', head):
        return None
    first, _, rest = head.strip().partition(b"\n")
    is_wrapper = not rest and re.search(rb'":\s*\[\s*\{', first)
    spans_lines = rest and not first.rstrip().endswith(b"}")
    if (is_wrapper or spans_lines) and not wrapped:
        return None
    record_bytes = len(head) // max(1, head.count(b"\n"))
    piece_bytes = min(max(piece_bytes, FEWEST_RECORDS * record_bytes), MOST_PIECE_BYTES)
    halvings = max(1, size // piece_bytes).bit_length() - 1
    return Spread(location, size, halvings, record_bytes, stamp)

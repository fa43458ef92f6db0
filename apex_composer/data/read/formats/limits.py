"""What all readers refuse: a record that is too long to hold in memory, and bytes that are not text."""

from collections.abc import Iterator
from typing import Any, TextIO

from apex_composer.data.read.fields import BadRecord

RECORD_CHARS = 64 << 20
# What a cell or an item of a list counts for, however short it is, since each takes memory.
CHARS_IN_A_VALUE = 16
BLOCK_CHARS = 1 << 20
DOCUMENT_BYTES = 512 << 20  # of a PDF, a Word file or a notebook, whose pictures take the most of that

# Each record with the number of its line or row. One that cannot be read is a `BadRecord`, and a
# part of a file that holds nothing to learn is a `NoText`.
Records = Iterator[tuple[int, Any]]

BAD_BYTES = BadRecord(
    "bytes that are not valid in the file's encoding. If the whole file is in another, name it: --encoding cp1252"
)
TOO_LONG = BadRecord(
    f"a record of more than {RECORD_CHARS:,} characters. Split it, or save it as a .txt file"
)


def lines_of(head: str, file: TextIO) -> Iterator[str | None]:
    """Yield the lines of `head` and then `file`, with None for one that is too long to hold in memory."""
    *whole, start = head.split("\n")
    yield from (line + "\n" for line in whole)
    while line := start + file.readline(RECORD_CHARS + 1 - len(start)):
        start = ""
        if len(line) <= RECORD_CHARS or line.endswith("\n"):
            yield line
            continue
        yield None
        while line and not line.endswith("\n"):
            line = file.readline(BLOCK_CHARS)

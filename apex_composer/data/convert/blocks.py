"""Tokenised documents in the scratch folder.

A block is a file with a segment for each domain: a table of its documents, and then their tokens as int32.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.tokenize.text import Tokens

# Three hashes of a document. Copies share the first, which is its key, and near-copies mostly share another.
Marks = tuple[int, int, int]
NO_MARK = 0

# `end` counts the segment's tokens up to the document's end, and `order` the block's documents before it.
_TABLE = np.dtype([("marks", "<u8", 3), ("end", "<u4"), ("order", "<u4")])
_TOKEN_BYTES = 4
_STEP_BYTES = 1 << 20
_SHORTEST_SENTENCE = 40


class Encoded(NamedTuple):
    """A document's tokens, without BOS or EOS. A conversation's are as `ChatEncoder` gives them."""

    domain: str
    marks: Marks
    tokens: Tokens


@dataclass(frozen=True)
class Segment:
    """One domain's documents in a block. `first` is the first one's number in the whole domain."""

    block: str
    domain: str
    offset: int
    documents: int
    tokens: int
    first: int = 0

    def read_table(self, scratch: Scratch) -> NDArray[Any]:
        stop = self.offset + self.documents * _TABLE.itemsize
        return np.frombuffer(scratch.read_range(self.block, self.offset, stop), _TABLE)

    def read_tokens(self, scratch: Scratch, start: int, stop: int) -> Tokens:
        base = self.offset + self.documents * _TABLE.itemsize
        data = scratch.read_range(self.block, base + _TOKEN_BYTES * start, base + _TOKEN_BYTES * stop)
        return np.frombuffer(data, np.int32)


@dataclass(frozen=True)
class Block:
    """Consecutive documents. What else is known of them lies in files whose names begin with `name`."""

    name: str
    segments: list[Segment]


def edges_of(table: NDArray[Any]) -> NDArray[np.int64]:
    """Where each of a segment's documents starts, and then where the last one ends."""
    return np.append(0, table["end"].astype(np.int64))


def marks_of(data: bytes) -> Marks:
    """Hash a text and two of its sentences, without regard to spacing or to the case of ASCII letters.

    The sentences are those with the least and the greatest hash. So they find a near-copy whose lines are broken
    elsewhere, although it shares no long run of tokens.
    """
    letters = b"".join(
        _without_spaces(data[at : at + _STEP_BYTES]) for at in range(0, len(data), _STEP_BYTES)
    )
    letters = letters.lower()
    key = xxhash.xxh3_64_intdigest(letters)
    sentences = [each for each in letters.split(b".") if len(each) >= _SHORTEST_SENTENCE]
    hashes = [xxhash.xxh3_64_intdigest(each, 1) for each in sentences] or [NO_MARK]
    least = min(hashes)
    greatest = max(hashes)
    if least == greatest:
        return key, least, NO_MARK
    return key, least, greatest


def _without_spaces(data: bytes) -> bytes:
    codes = np.frombuffer(data, np.uint8)
    return codes.compress(codes > ord(" ")).tobytes()  # This is several times as fast as `bytes.translate`.


def marks_of_conversation(tokens: Tokens) -> Marks:
    """Hash a conversation, and its opening: all before the first token with loss."""
    opening = tokens[: np.argmax(tokens < 0)]
    return xxhash.xxh3_64_intdigest(tokens.data), xxhash.xxh3_64_intdigest(opening.data, 1), NO_MARK


def write_block(scratch: Scratch, prefix: str, documents: Sequence[Encoded]) -> Block:
    """Store documents. The name has their hash, so a worker that was given up for lost can spoil nothing."""
    orders = defaultdict(list)
    for order, document in enumerate(documents):
        orders[document.domain].append(order)
    data = bytearray()
    segments = []
    for domain, order_of_each in orders.items():
        own = [documents[order] for order in order_of_each]
        table = np.zeros(len(own), _TABLE)
        table["marks"] = np.array([each.marks for each in own], np.uint64)
        table["end"] = np.cumsum([len(each.tokens) for each in own])
        table["order"] = order_of_each
        segments.append(Segment("", domain, len(data), len(own), int(table["end"][-1])))
        data += table.tobytes()
        for each in own:
            data += each.tokens.data
    name = f"{prefix}-{xxhash.xxh3_64_hexdigest(data)}"
    scratch.write(name, data)  # type: ignore[arg-type]
    return Block(name, [replace(each, block=name) for each in segments])


def read_block(scratch: Scratch, block: Block) -> list[Encoded]:
    """Return a block's documents in the order in which they were read."""
    found = {}
    for segment in block.segments:
        table = segment.read_table(scratch)
        each_tokens = np.split(segment.read_tokens(scratch, 0, segment.tokens), table["end"][:-1])
        rows = zip(table["order"].tolist(), table["marks"].tolist(), each_tokens, strict=True)
        for order, marks, tokens in rows:
            found[order] = Encoded(segment.domain, tuple(marks), tokens)
    return [found[order] for order in range(len(found))]


def numbered_segments(blocks: Iterable[Block]) -> list[Segment]:
    """List all segments in order, each with its `first`."""
    documents: dict[str, int] = defaultdict(int)
    segments = []
    for block in blocks:
        for segment in block.segments:
            segments.append(replace(segment, first=documents[segment.domain]))
            documents[segment.domain] += segment.documents
    return segments

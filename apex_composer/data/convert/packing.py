"""Documents arranged in rows, and rows encoded as an MDS shard.

A row has `tokens` (int32, as llm-foundry writes them) and `starts` (little-endian uint32 offsets of
the documents that begin in it). A row of chat has whole conversations, so it may be shorter than the
manifest's `seq_len`, and also a `loss_mask` (uint8, one value per token).

The bytes are those of `streaming.MDSWriter`, whose import takes seconds and most of a gigabyte in every worker.
"""

import json
import struct
from bisect import bisect_left, insort
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

from apex_composer.data.shards.manifest import Split
from apex_composer.data.tokenize.chat import NEXT_ROW
from apex_composer.data.tokenize.text import Tokens
from apex_composer.files import storage

# In the order of their names, as in a shard.
COLUMNS = {"starts": "bytes", "tokens": "ndarray:int32"}
CHAT_COLUMNS = {"loss_mask": "ndarray:uint8", **COLUMNS}
SHARD_TOKENS = 1 << 23


@dataclass
class Shard:
    """A shard's entry in its index, and what it holds."""

    entry: dict[str, Any]
    counts: Split


def write_text_shard(location: str, tokens: Tokens, starts: NDArray[np.int64], seq_len: int) -> Shard:
    """Cut a stream into rows, of which the last may be short. `starts` says where documents begin in it."""
    firsts = range(0, len(tokens), seq_len)
    edges = np.searchsorted(starts, [*firsts, len(tokens)]).tolist()
    offsets = (starts % seq_len).astype("<u4")
    rows = (
        (offsets[edges[row] : edges[row + 1]].tobytes(), _array(tokens[first : first + seq_len]))
        for row, first in enumerate(firsts)
    )
    counts = Split(documents=len(starts), rows=len(firsts), tokens_written=len(tokens))
    return Shard(_write(location, COLUMNS, rows), counts)


def write_chat_shard(location: str, sequences: Sequence[Tokens], seq_len: int, pack: bool) -> Shard:
    """Write sequences that each fit a row, and have `~id` for a token with loss. None is ever split."""
    lengths = [len(each) for each in sequences]
    groups = best_fit(lengths, seq_len) if pack else [[index] for index in range(len(sequences))]
    rows = (_chat_row([sequences[index] for index in group]) for group in groups)
    counts = Split(documents=len(sequences), rows=len(groups), tokens_written=sum(lengths))
    counts.loss_tokens = int((np.concatenate(sequences) < 0).sum())
    return Shard(_write(location, CHAT_COLUMNS, rows), counts)


def write_index(folder: str, entries: Sequence[dict[str, Any]]) -> None:
    index = json.dumps({"version": 2, "shards": entries}, sort_keys=True)
    storage.write_bytes(storage.join(folder, "index.json"), index.encode())


def sequences_of(conversation: Tokens) -> list[Tokens]:
    """The sequences of a conversation that takes several rows, which have `NEXT_ROW` between them."""
    first, *others = np.split(conversation, np.flatnonzero(conversation == NEXT_ROW))
    return [first, *(each[1:] for each in others)]


def ids_of(signed: Tokens) -> Tokens:
    """Undo the `~id` of the tokens with loss."""
    return np.where(signed < 0, ~signed, signed)


def best_fit(lengths: Sequence[int], room: int) -> list[list[int]]:
    """Group the indices of `lengths` into rows: longest first, each into the fullest row that has room for it."""
    rows: list[list[int]] = []
    free: list[tuple[int, int]] = []
    for index in sorted(range(len(lengths)), key=lambda each: -lengths[each]):
        place = bisect_left(free, (lengths[index], 0))
        if place < len(free):
            left, row = free.pop(place)
        else:
            left = room
            row = len(rows)
            rows.append([])
        rows[row].append(index)
        insort(free, (left - lengths[index], row))
    return sorted(map(sorted, rows))  # unsorted, a set's first rows would be its longest


def _chat_row(sequences: Sequence[Tokens]) -> tuple[bytes, ...]:
    row = np.concatenate(sequences)
    starts = np.cumsum([0, *map(len, sequences[:-1])])
    return _array((row < 0).astype(np.uint8)), starts.astype("<u4").tobytes(), _array(ids_of(row))


def _array(values: NDArray[Any]) -> bytes:
    """Encode a vector: a byte for its rank and its length's width, then the length and the values."""
    size = len(values)
    if size < 1 << 8:
        head = struct.pack("<BB", 4, size)
    elif size < 1 << 16:
        head = struct.pack("<BH", 5, size)
    else:
        head = struct.pack("<BI", 6, size)
    return head + values.data


def _write(location: str, columns: dict[str, str], rows: Iterable[tuple[bytes, ...]]) -> dict[str, Any]:
    """Write a shard: its number of rows, their offsets, its description, and each row's sizes and values."""
    description = {
        "column_encodings": list(columns.values()),
        "column_names": list(columns),
        "column_sizes": [None] * len(columns),
        "compression": None,
        "format": "mds",
        "hashes": ["xxh64"],
        "size_limit": None,
        "version": 2,
    }
    sizes = struct.Struct(f"<{len(columns)}I")
    encoded = [b"".join([sizes.pack(*map(len, row)), *row]) for row in rows]
    described = json.dumps(description).encode()
    offsets = np.cumsum([4 * (len(encoded) + 2) + len(described), *map(len, encoded)])
    data = b"".join([struct.pack("<I", len(encoded)), offsets.astype("<u4").tobytes(), described, *encoded])
    storage.write_bytes(location, data)
    hashes = {"xxh64": xxhash.xxh64_hexdigest(data)}
    raw_data = {"basename": storage.file_name(location), "bytes": len(data), "hashes": hashes}
    return {**description, "samples": len(encoded), "raw_data": raw_data, "zip_data": None}

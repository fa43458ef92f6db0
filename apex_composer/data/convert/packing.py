"""Documents arranged in rows and written as MDS shards.

A row has `tokens` (int32, as llm-foundry writes them) and `starts` (little-endian uint32 offsets of
the documents that begin in it). A row of chat has whole conversations, so it may be shorter than the
manifest's `seq_len`, and also a `loss_mask` (uint8, one value per token).
"""

import json
from array import array
from bisect import bisect_left, insort
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from apex_composer.compat.streaming import encode_shard
from apex_composer.data.shards.manifest import Split
from apex_composer.data.shards.mds import INDEX
from apex_composer.data.tokenize.text import Tokens
from apex_composer.files import atomic

COLUMNS = {"tokens": "ndarray:int32", "starts": "bytes"}
CHAT_COLUMNS = {**COLUMNS, "loss_mask": "ndarray:uint8"}
SHARD_TOKENS = 1 << 23


class Packer:
    """Writes one split of one domain. Its shards depend only on the documents and their order."""

    def __init__(self, folder: Path, seq_len: int, counts: Split) -> None:
        self.folder = folder
        self.seq_len = seq_len
        self.counts = counts
        self.shards: list[dict[str, Any]] = []
        self.tokens = array("i")
        self.starts = array("q")
        self.shard_rows = max(1, SHARD_TOKENS // seq_len)

    def add(self, document: Tokens, bos: Sequence[int] = (), eos: Sequence[int] = ()) -> None:
        self.counts.documents += 1
        self.starts.append(len(self.tokens))
        self.tokens.extend(bos)
        self.tokens.frombytes(document.tobytes())
        self.tokens.extend(eos)
        while len(self.tokens) >= self.shard_rows * self.seq_len:
            self._write(self.shard_rows)

    def finish(self) -> None:
        """Write the last shard and the index. Tokens that do not fill a row are dropped."""
        self._write(len(self.tokens) // self.seq_len)
        self.counts.tokens_dropped = len(self.tokens)
        if self.shards:
            _write_index(self.folder, self.shards)

    def _write(self, rows: int) -> None:
        if not rows:
            return
        size = rows * self.seq_len
        tokens = np.frombuffer(self.tokens, np.int32, size).reshape(rows, self.seq_len)
        starts = np.frombuffer(self.starts, np.int64)
        edges = np.searchsorted(starts, np.arange(rows + 1) * self.seq_len)
        offsets = (starts % self.seq_len).astype("<u4")
        samples = (
            {"tokens": row, "starts": offsets[first:last].tobytes()}
            for row, first, last in zip(tokens, edges[:-1], edges[1:], strict=True)
        )
        self._store(COLUMNS, samples, size)
        self.tokens = self.tokens[size:]
        self.starts = array("q", (starts[edges[-1] :] - size).tobytes())

    def _store(self, columns: dict[str, str], samples: Iterable[dict[str, Any]], tokens: int) -> None:
        name = f"shard.{len(self.shards):05}.mds"
        data, shard = encode_shard(name, columns, samples)
        self.folder.mkdir(parents=True, exist_ok=True)
        atomic.write_bytes(self.folder / name, data)
        self.shards.append(shard)
        self.counts.rows += shard["samples"]
        self.counts.tokens_written += tokens


class ChatPacker(Packer):
    """A packer that never splits a conversation. Each must fit a row, and has `~id` for a token with loss."""

    def __init__(self, folder: Path, seq_len: int, counts: Split, pack: bool) -> None:
        super().__init__(folder, seq_len, counts)
        self.pack = pack
        counts.loss_tokens = counts.loss_tokens or 0

    def _write(self, rows: int) -> None:
        """Write all waiting conversations as one shard, however many rows they take."""
        if not self.tokens:
            return
        signed = np.frombuffer(self.tokens, np.int32)
        examples = np.split(signed, self.starts[1:].tolist())
        lengths = [len(each) for each in examples]
        if self.pack:
            groups = best_fit(lengths, self.seq_len)
        else:
            groups = [[n] for n in range(len(examples))]
        samples = (_chat_sample([examples[n] for n in group]) for group in groups)
        self._store(CHAT_COLUMNS, samples, len(signed))
        self.counts.loss_tokens = (self.counts.loss_tokens or 0) + int((signed < 0).sum())
        self.tokens = array("i")
        self.starts = array("q")


def _chat_sample(conversations: Sequence[Tokens]) -> dict[str, Any]:
    row = np.concatenate(conversations)
    starts = np.cumsum([0, *map(len, conversations[:-1])])
    return {
        "tokens": np.where(row < 0, ~row, row),
        "starts": starts.astype("<u4").tobytes(),
        "loss_mask": (row < 0).astype(np.uint8),
    }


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


def write_joint_index(folder: Path, packers: list[Packer]) -> None:
    """Index all domains of `train/` or `val/` together, so that other tools can read it as one MDS data set."""
    shards = []
    for packer in packers:
        for shard in packer.shards:
            path = f"{packer.folder.name}/{shard['raw_data']['basename']}"
            shards.append({**shard, "raw_data": {**shard["raw_data"], "basename": path}})
    if shards:
        _write_index(folder, shards)


def _write_index(folder: Path, shards: list[dict[str, Any]]) -> None:
    atomic.write_text(folder / INDEX, json.dumps({"version": 2, "shards": shards}, sort_keys=True))

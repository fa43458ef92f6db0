"""Documents end to end, cut into rows and written as MDS shards.

A row has `tokens` (int32, as llm-foundry writes them) and `starts` (little-endian uint32 offsets of
the documents that begin in it). Readers also take rows shorter than the manifest's `seq_len`, and a
`loss_mask` column (uint8, one value a token).
"""

import json
from array import array
from pathlib import Path
from typing import Any

import numpy as np

from apex_composer.compat.streaming import encode_shard
from apex_composer.data import storage
from apex_composer.data.manifest import Split
from apex_composer.data.shards import INDEX
from apex_composer.data.tokens import Tokens

COLUMNS = {"tokens": "ndarray:int32", "starts": "bytes"}
SHARD_TOKENS = 1 << 23


class Packer:
    """Writes one split of one domain. The shards depend on the sequence of documents alone."""

    def __init__(self, folder: Path, seq_len: int, counts: Split) -> None:
        self.folder = folder
        self.seq_len = seq_len
        self.counts = counts
        self.shards: list[dict[str, Any]] = []
        self.tokens = array("i")
        self.starts = array("q")
        self.shard_rows = max(1, SHARD_TOKENS // seq_len)

    def add(self, bos: list[int], text: Tokens, eos: int) -> None:
        self.counts.documents += 1
        self.starts.append(len(self.tokens))
        self.tokens.extend(bos)
        self.tokens.frombytes(text.tobytes())
        self.tokens.append(eos)
        while len(self.tokens) >= self.shard_rows * self.seq_len:
            self._write(self.shard_rows)

    def finish(self) -> None:
        """Writes the last shard and the index. What does not fill a row is dropped."""
        if rows := len(self.tokens) // self.seq_len:
            self._write(rows)
        self.counts.tokens_dropped = len(self.tokens)
        if self.shards:
            _write_index(self.folder, self.shards)

    def _write(self, rows: int) -> None:
        size = rows * self.seq_len
        tokens = np.frombuffer(self.tokens, np.int32, size).reshape(rows, self.seq_len)
        starts = np.frombuffer(self.starts, np.int64)
        edges = np.searchsorted(starts, np.arange(rows + 1) * self.seq_len)
        offsets = (starts % self.seq_len).astype("<u4")
        samples = (
            {"tokens": row, "starts": offsets[first:last].tobytes()}
            for row, first, last in zip(tokens, edges[:-1], edges[1:], strict=True)
        )
        name = f"shard.{len(self.shards):05}.mds"
        data, shard = encode_shard(name, COLUMNS, samples)
        self.folder.mkdir(parents=True, exist_ok=True)
        storage.write_whole(self.folder / name, data)

        self.shards.append(shard)
        self.counts.rows += rows
        self.counts.tokens_written += size
        self.tokens = self.tokens[size:]
        self.starts = array("q", (starts[edges[-1] :] - size).tobytes())


def write_joint_index(folder: Path, packers: list[Packer]) -> None:
    """Makes `train/` or `val/` as a whole one MDS data set, for other tools."""
    shards = [
        {**shard, "raw_data": {**shard["raw_data"], "basename": f"{packer.folder.name}/{name}"}}
        for packer in packers
        for shard in packer.shards
        for name in [shard["raw_data"]["basename"]]
    ]
    if shards:
        _write_index(folder, shards)


def _write_index(folder: Path, shards: list[dict[str, Any]]) -> None:
    index = json.dumps({"version": 2, "shards": shards}, sort_keys=True)
    storage.write_whole(folder / INDEX, index.encode())

"""Writing a model's own rows as a folder of shards, in the format of `convert`."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from apex_composer.data.convert.packing import (
    SHARD_TOKENS,
    Shard,
    write_chat_shard,
    write_index,
    write_text_shard,
)
from apex_composer.data.shards import manifest
from apex_composer.data.shards.manifest import ChatRecord, Domain, Manifest, Split
from apex_composer.data.tokenize.text import Encoder, Tokens
from apex_composer.files.atomic import write_text


class OwnShards:
    """Fills `out` with one domain: call `write` for each split, and then `finish`."""

    def __init__(
        self, out: Path, domain: str, encoder: Encoder, seq_len: int, chat: ChatRecord | None
    ) -> None:
        self._out = out
        self._domain = Domain(folder=domain)
        self._encoder = encoder
        self._seq_len = seq_len
        self._chat = chat

    def write(self, split: str, rows: Iterable[list[int]]) -> None:
        """Write the rows of `train` or `val`. A conversation has `~id` for each token with a loss."""
        folder = self._out / split / self._domain.folder
        counts: Split = getattr(self._domain, split)
        entries = []
        for number, group in enumerate(_groups(rows)):
            folder.mkdir(parents=True, exist_ok=True)
            shard = self._write_shard(str(folder / f"shard.{number:05}.mds"), group)
            entries.append(shard.entry)
            counts.documents += shard.counts.documents
            counts.rows += shard.counts.rows
            counts.tokens_written += shard.counts.tokens_written
            if shard.counts.loss_tokens:
                counts.loss_tokens = (counts.loss_tokens or 0) + shard.counts.loss_tokens
        if entries:
            write_index(str(folder), entries)
        self._domain.documents_read += counts.documents
        self._domain.tokens_read += counts.tokens_written

    def finish(self, settings_digest: str, notes: list[str]) -> None:
        record = Manifest(
            seq_len=self._seq_len,
            tokenizer=self._encoder.record(),
            chat=self._chat,
            domains={self._domain.folder: self._domain},
            files=0,
            empty_records=0,
            bad_records=0,
            notes=notes,
            settings_digest=settings_digest,
            inputs_digest="",
        )
        write_text(self._out / manifest.TOKENIZER_FILE, self._encoder.backend.to_str())
        write_text(self._out / manifest.FILE, record.model_dump_json(indent=1) + "\n")

    def _write_shard(self, location: str, rows: list[Tokens]) -> Shard:
        if self._chat:
            return write_chat_shard(location, rows, self._seq_len, self._chat.packed)
        tokens = np.stack(rows)
        # A document begins each row, and follows each EOS but one that opens the row.
        begins = np.zeros(tokens.shape, bool)
        begins[:, 0] = True
        begins[:, 2:] = tokens[:, 1:-1] == self._encoder.eos
        return write_text_shard(location, tokens.ravel(), np.flatnonzero(begins), self._seq_len)


def _groups(rows: Iterable[list[int]]) -> Iterator[list[Tokens]]:
    """Yield the rows of each shard."""
    group = []
    size = 0
    for row in rows:
        group.append(np.array(row, np.int32))
        size += len(row)
        if size >= SHARD_TOKENS:
            yield group
            group = []
            size = 0
    if group:
        yield group

"""A domain's documents, counted and sent to the training or the held-out side."""

from array import array
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from apex_composer.data.convert.holdout import Holdout, hash_of, most_held_out, wanted_tokens
from apex_composer.data.convert.packing import ChatPacker, Packer
from apex_composer.data.shards.manifest import WORK_FOLDER, Domain
from apex_composer.data.tokenize.chat import NEXT_ROW, ChatEncoder, joined_rows
from apex_composer.data.tokenize.text import Encoder, Tokens


class DomainWriter:
    """Counts one domain's documents, and packs each into the training or the held-out split."""

    def __init__(
        self, out: Path, counts: Domain, encoder: Encoder, seq_len: int, val_tokens: int | None
    ) -> None:
        self.counts = counts
        self.encoder = encoder
        self.val_tokens = val_tokens
        self.train = Packer(out / "train" / counts.folder, seq_len, counts.train)
        self.val = Packer(out / "val" / counts.folder, seq_len, counts.val)
        self.holdout = Holdout(val_tokens, seq_len)
        # Every document's hash goes to disk, to find held-out documents that another domain has too.
        self.log = out / WORK_FOLDER / f"{counts.folder}.hashes"
        self.unlogged = array("Q")

    @property
    def tokens(self) -> int:
        return self.counts.tokens_read + self.counts.documents_read * (len(self.encoder.bos) + 1)

    def add(self, tokens: Tokens, text_bytes: int) -> None:
        tokens = self.encoder.without_own_marks(tokens)
        self.counts.documents_read += 1
        self.counts.bytes_read += text_bytes
        self.counts.tokens_read += len(tokens)
        self._route(tokens)

    def _route(self, tokens: Tokens) -> None:
        key = hash_of(tokens)
        self.unlogged.append(key)
        for document in self.holdout.add(key, tokens):
            self._pack(self.train, document)

    def flush_log(self) -> None:
        with self.log.open("ab") as file:
            self.unlogged.tofile(file)
        self.unlogged = array("Q")

    def logged_among(self, keys: list[int]) -> Iterator[int]:
        """Yield those of the hashes `keys` that a document of this domain has."""
        wanted = np.array(keys, np.uint64)
        with self.log.open("rb") as file:
            while block := file.read(1 << 23):
                yield from wanted[np.isin(wanted, np.frombuffer(block, np.uint64))].tolist()

    def finish(self, shared: set[int]) -> None:
        for held_out, document in self._split(shared):
            self._pack(self.val if held_out else self.train, document)
        self.train.finish()
        self.val.finish()

    def _split(self, shared: set[int]) -> Iterator[tuple[bool, Tokens]]:
        wanted = wanted_tokens(self.val_tokens, self.tokens, self.train.seq_len)
        return self.holdout.split(wanted, self.tokens, shared, self.encoder.starts_word)

    def _pack(self, packer: Packer, document: Tokens) -> None:
        self.counts.tokens_added += len(self.encoder.bos) + 1
        packer.add(document, self.encoder.bos, [self.encoder.eos])


class ChatWriter(DomainWriter):
    """Writes conversations, which have their special tokens from the template and are truncated to one row.

    A conversation may be several sequences with `NEXT_ROW` between them. They go to the same side of the split.
    """

    def __init__(
        self, out: Path, counts: Domain, encoder: ChatEncoder, seq_len: int, val_tokens: int | None
    ) -> None:
        super().__init__(out, counts, encoder, seq_len, val_tokens)
        self.train = ChatPacker(self.train.folder, seq_len, counts.train, encoder.options.pack)
        self.val = ChatPacker(self.val.folder, seq_len, counts.val, encoder.options.pack)

    @property
    def tokens(self) -> int:
        return self.counts.tokens_read - self.counts.tokens_cut

    def _route(self, tokens: Tokens) -> None:
        whole = _sequences(tokens)
        truncated = [each[: self.train.seq_len] for each in whole]
        kept = [each for each in truncated if (each < 0).any()]
        cut = sum(map(len, whole)) - sum(map(len, kept))
        self.counts.tokens_read -= len(whole) - 1  # `NEXT_ROW` is no token.
        self.counts.tokens_cut += cut
        if not kept:
            self.counts.documents_dropped += 1
            return
        if cut:
            self.counts.documents_truncated += 1
        super()._route(joined_rows(kept))

    def _split(self, shared: set[int]) -> Iterator[tuple[bool, Tokens]]:
        wanted = most_held_out(self.val_tokens, self.tokens)
        return self.holdout.split_conversations(wanted, self.tokens, shared)

    def _pack(self, packer: Packer, document: Tokens) -> None:
        for each in _sequences(document):
            packer.add(each)


def _sequences(tokens: Tokens) -> list[Tokens]:
    first, *others = np.split(tokens, np.flatnonzero(tokens == NEXT_ROW))
    return [first, *(each[1:] for each in others)]

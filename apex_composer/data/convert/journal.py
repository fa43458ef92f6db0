"""A conversion's state, and the snapshots from which it resumes after a kill.

Shards written after the last snapshot are written again, with the same bytes.
"""

import json
import re
import shutil
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from apex_composer.data.convert.holdout import hash_of
from apex_composer.data.convert.writers import ChatWriter, DomainWriter
from apex_composer.data.shards import upgrade
from apex_composer.data.shards.manifest import WORK_FOLDER, Domain, Reading
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.files import atomic

VERSION = 4
MOST_DOMAINS = 256
MOST_REMARKS = 1000
_SNAPSHOT = "snapshot.npz"


class Position(BaseModel):
    """How far the input has been read. `checksum` covers the `records` read from the current source."""

    source: int = 0
    records: int = 0
    checksum: int = 0
    empty_records: int = 0
    bad_records: int = 0
    first_bad: str | None = None
    contents: dict[int, str] = {}  # as in the manifest
    remarks: dict[str, int] = {}
    # For each domain of chat, the counts by which `attrition.py` judges it.
    attrition: dict[str, Counter[str]] = {}
    first_markup: str | None = None

    def remark(self, counts: Mapping[str, int]) -> None:
        for name, count in counts.items():
            if name in self.remarks or len(self.remarks) < MOST_REMARKS:  # the names come from the data
                self.remarks[name] = self.remarks.get(name, 0) + count


class Journal:
    """All that a conversion has read and written so far."""

    def __init__(self, out: Path, encoder: Encoder, seq_len: int, val_tokens: int | None) -> None:
        self.out = out
        self.work = out / WORK_FOLDER
        self.encoder = encoder
        self.seq_len = seq_len
        self.val_tokens = val_tokens
        self.reading = Reading()
        self.position = Position()
        self.domains: dict[str, DomainWriter] = {}

    @property
    def tokens(self) -> int:
        return sum(writer.tokens for writer in self.domains.values())

    def domain(self, name: str) -> DomainWriter:
        if name not in self.domains:
            if len(self.domains) == MOST_DOMAINS:
                raise UserError(f"More than {MOST_DOMAINS} domains, such as {name!r}. Check --domain-field.")
            # The name may come from the data, and some file systems ignore case.
            folder = re.sub(r"[^a-z0-9_-]+", "_", name.lower())[:40]
            while folder in {each.counts.folder for each in self.domains.values()}:
                folder += f"-{len(self.domains)}"
            self.domains[name] = self._writer(Domain(folder=folder))
            self.domains[name].log.write_bytes(b"")
        return self.domains[name]

    def _writer(self, counts: Domain) -> DomainWriter:
        if isinstance(self.encoder, ChatEncoder):
            return ChatWriter(self.out, counts, self.encoder, self.seq_len, self.val_tokens)
        return DomainWriter(self.out, counts, self.encoder, self.seq_len, self.val_tokens)

    def finish(self) -> None:
        for writer in self.domains.values():
            writer.flush_log()
        for writer in self.domains.values():
            keys = list(writer.holdout.candidates)
            shared: set[int] = set()
            for other in self.domains.values():
                if keys and other is not writer:
                    shared.update(other.logged_among(keys))
            writer.finish(shared)

    def save(self, digests: dict[str, str]) -> None:
        arrays: dict[str, Any] = {}
        domains = {}
        for number, (name, writer) in enumerate(self.domains.items()):
            writer.flush_log()
            waiting = writer.holdout.candidates.values()
            domains[name] = {"counts": writer.counts.model_dump(), "shards": writer.train.shards}
            arrays[f"{number}.tokens"] = np.frombuffer(writer.train.tokens, np.int32)
            arrays[f"{number}.starts"] = np.frombuffer(writer.train.starts, np.int64)
            arrays[f"{number}.waiting"] = np.concatenate(
                [np.empty(0, np.int32), *(each.tokens for each in waiting)]
            )
            arrays[f"{number}.sizes"] = np.array(
                [(len(each.tokens), each.copies) for each in waiting], np.int64
            )
        state = {
            "version": VERSION,
            "reading": self.reading.model_dump(),
            "position": self.position.model_dump(),
            "domains": domains,
            **digests,
        }
        partial = self.work / f"partial.{_SNAPSHOT}"
        np.savez(partial, state=np.frombuffer(json.dumps(state).encode(), np.uint8), **arrays)
        atomic.move_into_place(partial, self.work / _SNAPSHOT)

    def restore(self) -> dict[str, Any] | None:
        """Load the snapshot, if there is one, and return its JSON part, which has the digests given to `save`."""
        if not (self.work / _SNAPSHOT).exists():
            return None
        with np.load(self.work / _SNAPSHOT) as arrays:
            state = json.loads(arrays["state"].tobytes())
            if state["version"] > VERSION:
                raise UserError(
                    f"{self.out} was begun by another release. Finish it with that one, or delete it."
                )
            state = upgrade.snapshot(state)
            self.reading = Reading.model_validate(state["reading"])
            self.position = Position.model_validate(state["position"])
            for number, (name, stored) in enumerate(state["domains"].items()):
                writer = self._writer(Domain.model_validate(stored["counts"]))
                writer.train.shards = stored["shards"]
                writer.train.tokens.frombytes(arrays[f"{number}.tokens"].tobytes())
                writer.train.starts.frombytes(arrays[f"{number}.starts"].tobytes())
                waiting = arrays[f"{number}.waiting"]
                start = 0
                for length, copies in arrays[f"{number}.sizes"].tolist():
                    tokens = waiting[start : start + length].copy()
                    start += length
                    writer.holdout.keep(hash_of(tokens), tokens, copies)
                self.domains[name] = writer
        return state

    def rewind(self) -> None:
        """Remove the shards and hashes that were written after the snapshot."""
        kept = set()
        for writer in self.domains.values():
            with writer.log.open("ab") as file:
                file.truncate(8 * (writer.counts.documents_read - writer.counts.documents_dropped))
            kept |= {writer.train.folder / shard["raw_data"]["basename"] for shard in writer.train.shards}
        shutil.rmtree(self.out / "val", ignore_errors=True)
        for path in sorted((self.out / "train").rglob("*"), reverse=True):
            if path.is_file() and path not in kept:
                path.unlink()
            elif path.is_dir() and not any(path.iterdir()):
                path.rmdir()

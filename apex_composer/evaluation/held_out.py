"""The sets of rows that a model is measured on."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import Subset

from apex_composer.data.load.foreign import check_tokenizer
from apex_composer.data.read.documents import Fault, ReadOptions, read_documents
from apex_composer.data.read.inputs import find_inputs
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.shards.folder import holds_shards, open_folder
from apex_composer.data.shards.lengths import CutRows, check_length
from apex_composer.data.shards.rows import Row, Rows
from apex_composer.data.tokenize.text import Encoder, Tokens, usable_cores
from apex_composer.errors import UserError, printable, redacted

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class HeldOut:
    """The rows to evaluate on. `domains` make up the overall figures, and `watch` sets are reported beside them."""

    domains: Mapping[str, Rows] = field(default_factory=dict)
    watch: Mapping[str, Rows] = field(default_factory=dict)
    mask_documents: bool = False
    # The bytes of text that each token id stands for.
    byte_lengths: NDArray[np.int64] | None = None
    # Each domain's share of the tokens that a run is trained to predict.
    shares: Mapping[str, float] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.domains) + len(self.watch)


def measured_part(rows: Any, most: int | None) -> tuple[CutRows, range]:
    """Return the shards' rows behind one of a run's held-out sets, and the numbers of the set's first `most`."""
    if isinstance(rows, Subset):
        return cast(CutRows, rows.dataset), cast(range, rows.indices)[:most]
    return rows, range(len(rows))[:most]


def open_held_out(
    data: Sequence[str],
    tokenizer: Any,
    *,
    seq_len: int | None,
    default_seq_len: int,
    max_rows: int | None = None,
    mask_documents: bool = False,
    options: ReadOptions | None = None,
    dtype: str | None = None,
) -> HeldOut:
    """A folder's held-out shards, or text in any form that `convert` reads, cut into rows of `seq_len`."""
    encoder = Encoder(tokenizer)
    domains: Mapping[str, Rows]
    if shards := next(filter(holds_shards, data), None):
        if len(data) > 1:
            raise UserError(f"{shards} is a folder of shards. Measure it in a command of its own.")
        folder = open_folder(data[0], encoder.record(), dtype=dtype)
        seq_len = seq_len or folder.seq_len
        check_length(folder, seq_len, "--seq-len")
        measured = folder.to_measure()
        if folder.manifest is None:
            for rows in measured.values():
                check_tokenizer(rows, encoder)
        domains = {name: CutRows(rows, seq_len) for name, rows in measured.items()}
    else:
        domains = _text_rows(data, encoder, seq_len or default_seq_len, max_rows, options or ReadOptions())
    return HeldOut(domains, {}, mask_documents, encoder.byte_lengths())


def texts_by_domain(inputs: Sequence[str], options: ReadOptions) -> dict[str, Iterator[str]]:
    """Each domain's documents, read as they are needed. A bad record raises a UserError."""
    sources = find_inputs(inputs, all_splits=True).sources

    def texts(domain: str) -> Iterator[str]:
        for source in sources:
            if source.domain != domain:
                continue
            for record in read_documents(source, options):
                if isinstance(record, Fault):
                    raise UserError(record.message)
                if isinstance(record, LeftOut):
                    log.warning(
                        "Left out %s: %s.", printable(redacted(record.location)), printable(record.reason)
                    )
                else:
                    yield record.text

    return {source.domain: texts(source.domain) for source in sources}


def _text_rows(
    data: Sequence[str], encoder: Encoder, seq_len: int, max_rows: int | None, options: ReadOptions
) -> dict[str, list[Row]]:
    rows = {}
    for domain, texts in texts_by_domain(data, options).items():
        documents = []
        total = 0
        for _, tokens in encoder.encode_each(texts, str, usable_cores()):
            if len(tokens):
                documents.append(np.concatenate([np.array(encoder.bos, np.int32), tokens, [encoder.eos]]))
                total += len(documents[-1])
            if max_rows is not None and total >= max_rows * seq_len:
                break
        if not documents:
            raise UserError(f"{', '.join(data)}: no text to measure.")
        rows[domain] = _cut(documents, seq_len)
    return rows


def _cut(documents: list[Tokens], seq_len: int) -> list[Row]:
    """Cut documents into rows as `convert` does, but keep the last row however short it is."""
    tokens = np.concatenate(documents).astype(np.int64)
    begins = np.zeros(len(tokens), bool)
    begins[np.cumsum([0, *map(len, documents[:-1])])] = True
    return [
        Row(tokens[start : start + seq_len], np.flatnonzero(begins[start : start + seq_len]))
        for start in range(0, len(tokens), seq_len)
    ]

"""The `analyze` command: the paper's activation studies, on one model or several."""

import gc
import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from apex_composer.data.load.batches import collate
from apex_composer.data.read.progress import progress_bar
from apex_composer.data.shards.rows import Row
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError, redacted
from apex_composer.evaluation.activations import PASSES, studied_sites, study
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.passages import passage_rows, read_passages
from apex_composer.files.storage import digest_of
from apex_composer.workflows.models import Subject, opened
from apex_composer.workflows.report import file_results

DEFAULT_SEQ_LEN = 512


def analyze(models: Sequence[str], data: str, **reading: Any) -> dict[str, Any]:
    """Study each model's activations on `data`, which `open_held_out` opens with the options in `reading`.

    All models and the data are checked before any weights load.
    """
    max_rows = reading["max_rows"]
    options = reading["options"]
    with opened(models) as subjects:
        sets = []
        texts = set()  # the fingerprints of the models' rows
        for subject in subjects:
            try:
                studied_sites(subject.source.config)
            except ValueError as error:
                raise UserError(f"{subject.name}: {error}") from None
            sets.append(subject.open_rows([data], DEFAULT_SEQ_LEN, **reading))
            batches = (collate([row], mask_documents=False) for row in _measured_rows(sets[-1], max_rows))
            texts.add(digest_of([[tensor.tolist() for tensor in batch.values()] for batch in batches], 16))
        text_bytes = None
        if len(texts) > 1:  # Other tokenizers or contexts would give each model other text.
            readers = []
            for subject in subjects:
                context = getattr(subject.source.config, "max_position_embeddings", DEFAULT_SEQ_LEN)
                length = reading["seq_len"] or min(context, DEFAULT_SEQ_LEN)
                readers.append((Encoder(subject.source.tokenizer), length))
            passages = read_passages([data], readers, max_rows, options)
            sets = [passage_rows(passages, encoder) for encoder, _ in readers]
            texts = {digest_of(passages, 16)}
            text_bytes = sum(len("".join(each).encode()) for each in passages.values())
        results = [
            _study(subject, rows, max_rows, text_bytes) | {"measured_on": min(texts)}
            for subject, rows in zip(subjects, sets, strict=True)
        ]
    settings = {"data": redacted(data), "seq_len": reading["seq_len"], "max_rows": max_rows}
    settings |= {"text_field": options.text_field, "encoding": options.encoding}
    return file_results("analyses", settings, [subject.run for subject in subjects], results)


def _measured_rows(held_out: HeldOut, max_rows: int) -> list[Row]:
    return [rows[row] for rows in held_out.domains.values() for row in range(min(len(rows), max_rows))]


def _study(subject: Subject, held_out: HeldOut, max_rows: int, text_bytes: int | None) -> dict[str, Any]:
    """Study one model. Given the size of the text, its losses are in bits a byte."""
    gc.collect()  # frees the previous model
    lengths = PASSES * [len(row.tokens) for row in _measured_rows(held_out, max_rows)]
    total = sum(lengths)
    done = accumulate(lengths)
    model = subject.load()
    with progress_bar("Analysing", "tokens") as report:

        def on_row(_: int) -> None:
            tokens = next(done)
            report(tokens / total, tokens)

        found = study(model, held_out, max_rows, on_row)
    found["unit"] = "nats a token"
    if text_bytes is not None:
        scale = found["tokens"] / math.log(2) / text_bytes
        found["masking"] = {
            which: np.multiply(each, scale).tolist() for which, each in found["masking"].items()
        }
        found["unit"] = "bits a byte"
    return {**subject.described(), "identity": subject.identity(), **found}

"""The `analyze` command: the paper's activation studies, on one model or several."""

import gc
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from apex_composer.data.read import progress
from apex_composer.data.read.documents import ReadOptions
from apex_composer.errors import UserError
from apex_composer.evaluation.activations import PASSES, studied_sites, study
from apex_composer.evaluation.held_out import HeldOut, open_held_out
from apex_composer.report.results import FORMAT_VERSION
from apex_composer.report.tables import layer_table, masking_table, spread_table
from apex_composer.workflows.models import Subject, opened
from apex_composer.workflows.report import file_results

DEFAULT_SEQ_LEN = 512


def analyze(
    models: Sequence[str],
    data: str,
    *,
    seq_len: int | None = None,
    max_rows: int = 16,
    options: ReadOptions | None = None,
    dtype: str | None = None,
) -> dict[str, Any]:
    """Every model and its data are checked before the first weights load."""
    with opened(models) as subjects:
        sets = []
        for subject in subjects:
            config = subject.source.config
            try:
                studied_sites(config)
            except ValueError as error:
                raise UserError(f"{subject.name}: {error}") from None
            sets.append(
                open_held_out(
                    [data],
                    subject.source.tokenizer,
                    seq_len=seq_len,
                    default_seq_len=min(DEFAULT_SEQ_LEN, config.max_position_embeddings),
                    max_rows=max_rows,
                    options=options,
                    dtype=dtype,
                )
            )
        results = [_study(subject, rows, max_rows) for subject, rows in zip(subjects, sets, strict=True)]
    read = options or ReadOptions()
    settings = {"data": data, "seq_len": seq_len, "max_rows": max_rows}
    settings |= {"text_field": read.text_field, "encoding": read.encoding}
    file_results("analyses", settings, zip((subject.run for subject in subjects), results, strict=True))
    return {"version": FORMAT_VERSION, "settings": settings, "models": results}


def _study(subject: Subject, held_out: HeldOut, max_rows: int) -> dict[str, Any]:
    gc.collect()  # one model in memory at a time
    sets = held_out.domains.values()
    lengths = PASSES * [len(rows[row].tokens) for rows in sets for row in range(min(len(rows), max_rows))]
    total, done = sum(lengths), accumulate(lengths)
    model = subject.load()
    with progress.shown("Analysing", "tokens") as report:

        def on_row(_: int) -> None:
            tokens = next(done)
            report(tokens / total, tokens)

        return {**subject.described(), **study(model, held_out, max_rows, on_row)}


def as_text(outcome: dict[str, Any]) -> str:
    tables = (layer_table, spread_table, masking_table)
    return "\n\n".join(table(outcome["models"]).as_text() for table in tables)

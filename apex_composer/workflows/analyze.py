"""The `analyze` command: the paper's activation studies, on one model or several."""

import gc
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from apex_composer.data.read.progress import progress_bar
from apex_composer.errors import UserError
from apex_composer.evaluation.activations import PASSES, studied_sites, study
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.report.results import FORMAT_VERSION
from apex_composer.report.tables import layer_table, masking_table, spread_table
from apex_composer.workflows.models import Subject, opened
from apex_composer.workflows.report import file_results

DEFAULT_SEQ_LEN = 512


def analyze(models: Sequence[str], data: str, **reading: Any) -> dict[str, Any]:
    """Study each model's activations on `data`, which `open_held_out` opens with the options in `reading`.

    All models and the data are checked before any weights load.
    """
    max_rows, options = reading["max_rows"], reading["options"]
    with opened(models) as subjects:
        sets = []
        for subject in subjects:
            try:
                studied_sites(subject.source.config)
            except ValueError as error:
                raise UserError(f"{subject.name}: {error}") from None
            sets.append(subject.open_rows([data], DEFAULT_SEQ_LEN, **reading))
        results = [_study(subject, rows, max_rows) for subject, rows in zip(subjects, sets, strict=True)]
    settings = {"data": data, "seq_len": reading["seq_len"], "max_rows": max_rows}
    settings |= {"text_field": options.text_field, "encoding": options.encoding}
    file_results("analyses", settings, zip((subject.run for subject in subjects), results, strict=True))
    return {"version": FORMAT_VERSION, "settings": settings, "models": results}


def _study(subject: Subject, held_out: HeldOut, max_rows: int) -> dict[str, Any]:
    gc.collect()  # frees the previous model
    sets = held_out.domains.values()
    lengths = PASSES * [len(rows[row].tokens) for rows in sets for row in range(min(len(rows), max_rows))]
    total, done = sum(lengths), accumulate(lengths)
    model = subject.load()
    with progress_bar("Analysing", "tokens") as report:

        def on_row(_: int) -> None:
            tokens = next(done)
            report(tokens / total, tokens)

        return {**subject.described(), **study(model, held_out, max_rows, on_row)}


def as_text(outcome: dict[str, Any]) -> str:
    tables = (layer_table, spread_table, masking_table)
    return "\n\n".join(table(outcome["models"]).as_text() for table in tables)

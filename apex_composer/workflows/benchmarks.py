"""The `eval` command, and a recipe's benchmarks."""

import gc
import json
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apex_composer.compat.lm_eval import require_lm_eval
from apex_composer.errors import RunFailed, UserError, explaining_os_errors
from apex_composer.files.atomic import user_path
from apex_composer.files.storage import digest_of
from apex_composer.report.results import result_path, store_result
from apex_composer.report.tables import benchmark_table
from apex_composer.runs.checkpoints import file_hashes
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.eval_keys import Benchmarks
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.workflows.report import file_results

if TYPE_CHECKING:
    from apex_composer.evaluation.tasks import LoadedBenchmark

log = logging.getLogger(__name__)

_TASK_SUFFIXES = (".yaml", ".py", ".parquet", ".jsonl", ".json", ".csv", ".arrow", ".txt")


def check_benchmarks(recipe: Recipe, config: Any = None, tokenizer: Any = None) -> None:
    """Raise a UserError if the recipe's benchmarks could not run when training ends. Loads no weights.

    With the model's config and tokenizer, its context and its chat template are checked too.
    """
    if recipe.benchmarks is None:
        return
    rows = load_benchmarks(recipe.benchmarks)
    if config is not None:
        from apex_composer.evaluation.scoring import check_model

        check_model(recipe.model.name_or_path, config, tokenizer, rows, recipe.benchmarks)


def load_benchmarks(wanted: Benchmarks, download: bool = False) -> "list[LoadedBenchmark]":
    require_lm_eval()
    from apex_composer.evaluation.tasks import prepare

    try:
        return prepare(wanted, download=download)
    except OSError as error:
        raise UserError(
            f"Cannot use {error.filename}: {error.strerror}. Choose another task folder."
        ) from None


def evaluate(models: Sequence[str], wanted: Benchmarks) -> dict[str, Any]:
    """Score each model. A run among them stores its scores, and its report is rewritten to show them."""
    return file_results("benchmarks", wanted.selection(), *_score(models, wanted))


def is_scored(run: RunFolder, wanted: Benchmarks) -> bool:
    """Whether the run has these scores, from the task folder as it is now."""
    try:
        stored = json.loads(result_path(run, "benchmarks", wanted.selection(), None, None).read_bytes())
    except (FileNotFoundError, ValueError):
        return False
    if not stored.get("task_files") or not run.export.exists():
        return True
    return _task_files(wanted) in (None, stored["task_files"])


def _task_files(wanted: Benchmarks) -> str | None:
    """A fingerprint of the task folder's files, or None if there is no such folder."""
    if not wanted.task_dir or not (folder := user_path(wanted.task_dir)).is_dir():
        return None
    files = (path for path in folder.glob("**/[!.]*") if path.suffix in _TASK_SUFFIXES and path.is_file())
    return digest_of(file_hashes(folder, sorted(str(path.relative_to(folder)) for path in files)), 16)


def score_run(run: RunFolder, wanted: Benchmarks) -> str:
    """Score a finished run's model, keep the result in the run and in the model's card, and return its table."""
    from apex_composer.export.card import add_to_card

    _, results = _score([str(run.path)], wanted)
    selection = wanted.selection() | {"task_dir": None}  # a card names no place on this machine
    add_to_card(run.export, benchmark_table(selection, [{**results[0], "model": "Score"}]))
    store_result(run, "benchmarks", wanted.selection(), results[0], own=True)
    return benchmark_table(wanted.selection(), results).as_text()


def _score(models: Sequence[str], wanted: Benchmarks) -> tuple[list[RunFolder | None], list[dict[str, Any]]]:
    """Return each model's run, if it has one, and its result."""
    require_lm_eval()
    from apex_composer.workflows.models import opened

    with opened(models) as subjects:
        rows = load_benchmarks(wanted)

        from apex_composer.evaluation.scoring import Scorer, average, check_model

        for subject in subjects:
            check_model(subject.name, subject.source.config, subject.source.tokenizer, rows, wanted)
        stores = [_store(subject.run) for subject in subjects]
        inputs = {
            "measured_on": digest_of([sorted(row.tasks) for row in rows], 16),
            "task_files": _task_files(wanted),
        }
        results = []
        for subject, store in zip(subjects, stores, strict=True):
            log.info("Scoring %s", subject.name)
            identity = subject.identity()
            scorer = Scorer(subject.load, subject.source.tokenizer, identity, store, wanted)
            with explaining_os_errors(f"Cannot keep a score in {store}", "Make room there.", RunFailed):
                scores = [scorer.score(row) for row in rows]
            described = {**subject.described(), "identity": identity, **inputs}
            results.append({**described, "scores": scores, "average": average(scores)})
            del scorer
            gc.collect()  # one model in memory at a time
    return [subject.run for subject in subjects], results


def _store(run: RunFolder | None) -> Path:
    """The folder for finished tasks' scores. A run uses its own, as a cluster job's home folder may not last."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "apex-composer" / "scores"
    stores = [run.path / "benchmarks" / "tasks", cache] if run else [cache]
    for store in stores:
        with suppress(OSError):
            store.mkdir(parents=True, exist_ok=True)
            if os.access(store, os.W_OK):
                return store
    raise UserError(
        f"Cannot write to {cache}, where finished tasks are kept. Set XDG_CACHE_HOME to a writable folder."
    )

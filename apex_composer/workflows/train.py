"""The `train` command: train or resume, then export, score and report."""

import errno
import gc
import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from apex_composer.errors import RunFailed, UserError
from apex_composer.runs.checkpoints import find_checkpoint
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.times import parse_clock
from apex_composer.runs.start import Start, find_start, folder_of, resolve
from apex_composer.runs.verdict import before_and_after, got_worse
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.benchmarks import check_benchmarks, is_scored, score_run
from apex_composer.workflows.report import REPORT, report, report_is_current

if TYPE_CHECKING:
    from apex_composer.training.trainer import Job

log = logging.getLogger(__name__)


def train(draft: Draft, stop: StopRequest | None = None) -> RunFolder:
    """Do whatever the run still lacks, on every rank. A given `stop` replaces the recipe's `time_limit`."""
    began, first_rank = time.monotonic(), os.environ.get("RANK", "0") == "0"
    # This comes before the slow imports, so that a typo or the folder of another run is refused at once.
    resolved = resolve(draft)
    recipe, folder = resolved.recipe, folder_of(resolved.recipe)
    if folder.finished:
        if first_rank:
            unscored = recipe.benchmarks and not is_scored(folder, recipe.benchmarks)
            print(
                folder.path, "is trained, and has benchmarks to run." if unscored else "is already finished."
            )
            with folder.locked() if unscored else nullcontext():
                _score_and_report(folder, recipe)
        return folder

    from apex_composer.compat.composer import without_noise
    from apex_composer.export.model_folder import write_export
    from apex_composer.training.ranks import on_first_rank, process_group
    from apex_composer.training.trainer import fit

    stop = stop or StopRequest(began, parse_clock(recipe.time_limit or ""))
    with ExitStack() as lock:  # Rank 0 keeps the lock after the other ranks have left.
        with _explaining_disk_errors(folder), without_noise(), process_group(recipe):
            on_first_rank(lambda: lock.enter_context(folder.locked()))
            start = on_first_rank(lambda: find_start(resolved, fetch=True))
            fit(_checked_job(start), stop)
        if first_rank:
            gc.collect()  # The trainer's model and optimizer are cyclic garbage by now.
            if start.recipe.keep_weights:
                write_export(find_checkpoint(folder.path), folder.export, start.recipe.export_dtype)
            else:
                folder.finish_without_weights()
            _score_and_report(folder, start.recipe)
    return folder


def _checked_job(start: Start) -> "Job":
    """Open the model's config, the tokenizer and the data, and refuse a run that would fail. Nothing is kept."""
    from apex_composer.export.model_folder import rehearse_export
    from apex_composer.planning.checks import check_method, check_run
    from apex_composer.planning.unlearnt import describe_unlearnt, unlearnt_tokens
    from apex_composer.training.corpus import open_corpus
    from apex_composer.training.model.float8 import check_machine_for_float8
    from apex_composer.training.model.source import open_source
    from apex_composer.training.ranks import find_hardware, on_every_rank, on_first_rank
    from apex_composer.training.trainer import Job

    recipe, hardware = start.recipe, find_hardware(start.recipe)
    source = on_every_rank(lambda: open_source(recipe.model, start.checkpoint, partial(check_method, start)))
    corpus = on_every_rank(lambda: open_corpus(recipe.data, source.tokenizer))
    source = source.trained_on(corpus)
    config, tokenizer = source.config, source.tokenizer
    unlearnt = on_first_rank(lambda: unlearnt_tokens(start, config, tokenizer, corpus, download=True)) or ()
    source = replace(source, unlearnt=unlearnt)
    checked = on_every_rank(lambda: check_run(start, hardware, config, tokenizer, corpus, unlearnt))
    if hardware.fp8:
        on_every_rank(check_machine_for_float8)
    on_first_rank(lambda: check_benchmarks(recipe, source.config, source.tokenizer))
    if recipe.keep_weights:
        on_first_rank(lambda: rehearse_export(recipe, source))
    if unlearnt:
        log.info("%s", describe_unlearnt(tokenizer.convert_ids_to_tokens(list(unlearnt))))
    for warning in checked.warnings:
        log.warning("%s", warning)
    return Job(start, hardware, source, corpus, checked.timeline, checked.size)


@contextmanager
def _explaining_disk_errors(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS):
            raise
        raise RunFailed(
            f"Cannot write to {error.filename or folder.path}: {error.strerror}. Earlier checkpoints are "
            "unharmed: make room, and the same command resumes from the newest."
        ) from None


def _score_and_report(folder: RunFolder, recipe: Recipe) -> None:
    """Print the held-out losses, then run missing benchmarks and write the report, even if one of the two fails."""
    evals = folder.read("evals")
    model = f"The model is in {folder.export}" if folder.export.exists() else "The weights were not kept."
    print(*before_and_after(evals), model, sep="\n")
    for warning in got_worse(evals):
        log.warning("%s", warning)
    failures: list[Exception] = []
    try:
        if recipe.benchmarks and not is_scored(folder, recipe.benchmarks):
            print(score_run(folder, recipe.benchmarks))
    except Exception as error:
        failures.append(error)
    try:
        if not report_is_current(folder):
            report([folder.path])
        print(f"The report is in {folder.path / REPORT}")
    except Exception as error:
        failures.append(error)
    if failures:
        causes = (
            str(e) if isinstance(e, UserError | RunFailed) else f"{type(e).__name__}: {e}" for e in failures
        )
        kind = UserError if all(isinstance(error, UserError) for error in failures) else RunFailed
        safe = f"The model is safe in {folder.export}" if recipe.keep_weights else "The run is finished"
        advice = f"{safe}, and the same command again does what is missing."
        raise kind("\n".join([*causes, advice])) from failures[0]

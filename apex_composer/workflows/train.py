"""The `train` command: train or resume, then export, score and report."""

import errno
import gc
import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.runs.checkpoints import checkpoint_name, open_checkpoint
from apex_composer.runs.folder import CONFIG, RunFolder
from apex_composer.runs.recipe.changes import resume_conflicts
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.times import parse_clock
from apex_composer.runs.start import Resolved, Start, find_start, folder_of, resolve
from apex_composer.runs.verdict import before_and_after, got_worse
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.benchmarks import check_benchmarks, is_scored, score_run
from apex_composer.workflows.finished import check_finished
from apex_composer.workflows.report import report, report_is_current

if TYPE_CHECKING:
    from apex_composer.training.model.source import ModelSource
    from apex_composer.training.trainer import Job

log = logging.getLogger(__name__)


def train(draft: Draft, stop: StopRequest | None = None) -> RunFolder:
    """Do whatever the run still lacks, on every rank. A given `stop` replaces the recipe's `time_limit`."""
    began = time.monotonic()
    first_rank = os.environ.get("RANK", "0") == "0"
    # This comes before the slow imports, so that a typo or the folder of another run is refused at once.
    resolved = resolve(draft)
    recipe = resolved.recipe
    folder = folder_of(recipe)
    if folder.finished:
        if first_rank:
            with _explaining_disk_errors(folder):
                _revisit(folder, resolved)
        return folder
    if first_rank:
        _warn_of_inherited_keys(resolved)

    from apex_composer.compat.composer import without_noise
    from apex_composer.export.model_folder import write_export
    from apex_composer.training.ranks import on_first_rank, process_group
    from apex_composer.training.trainer import fit

    stop = stop or StopRequest(began, parse_clock(recipe.time_limit or ""))
    # Rank 0 keeps the lock after the other ranks have left.
    with _explaining_disk_errors(folder), ExitStack() as lock:
        with without_noise(), process_group(recipe):
            on_first_rank(lambda: lock.enter_context(folder.locked()))
            # Another job may have finished the run during this one's imports.
            overtaken = on_first_rank(lambda: folder.finished)
            if not overtaken:
                start = on_first_rank(lambda: find_start(resolved, fetch=True))
                _name_the_parents_keys(start, resolved)
                with process_group(start.recipe):  # It may have inherited a `parallelism` that needs one.
                    job = _checked_job(start)
                    if first_rank:
                        lock.enter_context(_noting_the_ending(folder))
                    fit(job, stop)
        if first_rank and not overtaken:
            gc.collect()  # The trainer's model and optimizer are cyclic garbage by now.
            if start.recipe.keep_weights:
                last = open_checkpoint(folder.checkpoints / checkpoint_name(job.timeline.total))
                write_export(last, folder.export, start.recipe.export_dtype, check=folder.require_kept)
            else:
                folder.finish_without_weights()
            folder.note("finished")
            _score_and_report(folder, start.recipe)
    if first_rank and overtaken:
        _revisit(folder, resolve(draft))
    return folder


@contextmanager
def _noting_the_ending(folder: RunFolder) -> Iterator[None]:
    """Leave the reason why a job ended early in the folder, for `status`."""
    try:
        with _explaining_disk_errors(folder):
            yield
    except Exception as error:
        if folder.noted().get("state") == "running":
            state = "paused" if isinstance(error, RunPaused) else "failed"
            with suppress(OSError):
                folder.note(state, _described(error))
        raise


def _described(error: Exception) -> str:
    if isinstance(error, UserError | RunFailed | RunPaused):
        return str(error)
    return f"{type(error).__name__}: {error}"


def _warn_of_inherited_keys(resolved: Resolved) -> None:
    if resolved.stored and (kept := resume_conflicts(resolved.recipe, resolved.draft.recipe())):
        log.warning(
            "The recipe leaves out %s, so the run keeps what it began with, not the default: see %s.",
            ", ".join(f"`{key}`" for key in kept),
            folder_of(resolved.recipe).path / CONFIG,
        )


def _name_the_parents_keys(start: Start, resolved: Resolved) -> None:
    if start.checkpoint and not start.own and (taken := resume_conflicts(start.recipe, resolved.recipe)):
        log.info("The branch has its parent's %s.", ", ".join(f"`{key}`" for key in taken))


def _revisit(folder: RunFolder, resolved: Resolved) -> None:
    """Say that the run is finished, if it is the run that the recipe asks for, and do whatever it still lacks."""
    recipe = resolved.recipe
    if resolved.stored:
        check_finished(folder, resolved.stored, recipe)
    _warn_of_inherited_keys(resolved)
    unscored = recipe.benchmarks and not is_scored(folder, recipe.benchmarks)
    with ExitStack() as lock:
        if unscored or not report_is_current(folder):  # Otherwise nothing is written.
            lock.enter_context(folder.locked())
        if unscored:
            print(folder.path, "is trained, and has benchmarks to run.")
        else:
            print(folder.path, "is already finished.")
        _score_and_report(folder, recipe)


def _checked_job(start: Start) -> "Job":
    """Open the model's config, the tokenizer and the data, and refuse a run that would fail. Nothing is kept."""
    from apex_composer.export.model_folder import rehearse_export
    from apex_composer.planning.cache import cache_needs, cache_warnings
    from apex_composer.planning.checks import check_method, check_run
    from apex_composer.planning.unlearnt import describe_unlearnt, unlearnt_tokens
    from apex_composer.training.corpus import corpus_of
    from apex_composer.training.model.float8 import check_machine_for_float8
    from apex_composer.training.model.source import open_source
    from apex_composer.training.preparation import agree_on_revision
    from apex_composer.training.ranks import find_hardware, is_first, on_every_rank, on_first_rank
    from apex_composer.training.seen import without_seen
    from apex_composer.training.trainer import Job

    recipe = start.recipe
    hardware = find_hardware(recipe)
    if not start.checkpoint:
        agree_on_revision(recipe.model.name_or_path)
    source = on_every_rank(lambda: open_source(recipe.model, start.checkpoint, partial(check_method, start)))
    corpus = on_every_rank(lambda: corpus_of(start, source.tokenizer))
    source = source.trained_on(corpus)
    config = source.config
    tokenizer = source.tokenizer
    unlearnt = on_first_rank(lambda: unlearnt_tokens(start, config, tokenizer, corpus, download=True)) or ()
    source = replace(source, unlearnt=unlearnt)
    checked = on_every_rank(lambda: check_run(start, hardware, config, tokenizer, corpus, unlearnt))
    if hardware.fp8:
        on_every_rank(check_machine_for_float8)
    on_first_rank(lambda: check_benchmarks(recipe, source.config, source.tokenizer))

    def with_untrained() -> "ModelSource":
        if is_first():  # Only the first rank writes these tensors into checkpoints.
            return source.with_untrained(recipe.model, start.checkpoint)
        return source

    source = on_every_rank(with_untrained)
    if recipe.keep_weights:
        on_first_rank(lambda: rehearse_export(recipe, source))
    if unlearnt:
        log.info("%s", describe_unlearnt(tokenizer.convert_ids_to_tokens(list(unlearnt))))
    cache = on_first_rank(lambda: cache_needs(start, corpus, checked.timeline, hardware))
    for warning in (*checked.warnings, *cache_warnings(cache)):
        log.warning("%s", warning)
    corpus = without_seen(start, corpus, checked.timeline.total)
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
    for line in before_and_after(evals):
        print(line)
    if folder.export.exists():
        print(f"The model is in {folder.export}")
    elif folder.kept_no_weights:
        print("The weights were not kept.")
    else:
        print("The weights are no longer in its folder.")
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
        print(f"The report is in {folder.report}")
    except Exception as error:
        failures.append(error)
    if failures:
        safe = "The run is finished"
        if folder.export.exists():
            safe = f"The model is safe in {folder.export}"
        advice = f"{safe}, and the same command again does what is missing."
        message = "\n".join([*map(_described, failures), advice])
        if all(isinstance(error, UserError) for error in failures):
            raise UserError(message) from failures[0]
        raise RunFailed(message) from failures[0]

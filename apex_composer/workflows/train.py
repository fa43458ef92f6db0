"""The `train` command: train or resume, then export, score and report."""

import errno
import gc
import logging
import os
import time
from contextlib import ExitStack
from typing import Any

from apex_composer.errors import RunFailed, UserError
from apex_composer.runs.checkpoints import find_checkpoint
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.times import parse_clock
from apex_composer.runs.start import folder_of, resolve
from apex_composer.runs.verdict import before_and_after, got_worse
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.benchmarks import check_benchmarks, is_scored, score_run
from apex_composer.workflows.report import REPORT, report, report_is_current

log = logging.getLogger(__name__)

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def train(draft: Draft, stop: StopRequest | None = None) -> RunFolder:
    """A job of several runs passes its own `stop`, in place of each run's `time_limit`."""
    began, first_rank = time.monotonic(), os.environ.get("RANK", "0") == "0"
    # Before the slow imports: a typo, or the folder of another run, is refused at once.
    folder = folder_of(draft.recipe())
    recipe = resolve(draft, folder.stored(), folder.path)
    if folder.finished:
        if first_rank:
            unscored = recipe.benchmarks and not is_scored(folder, recipe.benchmarks)
            print(
                f"{folder.path} {'is trained, and has benchmarks to run' if unscored else 'is already finished'}."
            )
            with ExitStack() as held:
                if unscored:
                    held.enter_context(folder.locked())
                _finish(folder, recipe)
        return folder

    from apex_composer.export.model_folder import write_export
    from apex_composer.training.trainer import train_to_the_end

    stop = stop or StopRequest(began, parse_clock(recipe.time_limit or ""))
    with ExitStack() as held:
        try:
            recipe = train_to_the_end(draft, stop, held, _check_more).recipe
        except OSError as error:
            if error.errno not in _DISK_ERRORS:
                raise
            raise RunFailed(
                f"Cannot write to {error.filename or folder.path}: {error.strerror}. Earlier checkpoints are "
                "unharmed: make room, and the same command resumes from the newest."
            ) from None
        if first_rank:
            gc.collect()  # the trainer's model and optimizer are cyclic garbage by now
            if recipe.keep_weights:
                write_export(find_checkpoint(folder.path), folder.export, recipe.export_dtype)
            else:
                folder.finish_without_weights()
            _finish(folder, recipe)
    return folder


def _check_more(recipe: Recipe, config: Any, tokenizer: Any) -> None:
    """What is checked before anything is written, beyond the checks that hold on any machine."""
    from apex_composer.training.model.float8 import check_machine_for_float8

    if recipe.precision == "fp8":
        check_machine_for_float8()
    check_benchmarks(recipe, config, tokenizer)


def _finish(folder: RunFolder, recipe: Recipe) -> None:
    """Whatever is still missing once the model is safe. One step's failure does not hold up the other."""
    _summarise(folder)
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


def _summarise(folder: RunFolder) -> None:
    evals = folder.read("evals")
    model = f"The model is in {folder.export}" if folder.export.exists() else "The weights were not kept."
    print(*before_and_after(evals), model, sep="\n")
    for warning in got_worse(evals):
        log.warning("%s", warning)

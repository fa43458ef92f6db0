"""The `train` command: train or resume, then export, score and report."""

import gc
import logging
import os
import time
from contextlib import ExitStack
from typing import TYPE_CHECKING

from apex_composer.errors import RunFailed, UserError
from apex_composer.runs.checkpoints import checkpoint_name, open_checkpoint
from apex_composer.runs.folder import CONFIG, RunFolder
from apex_composer.runs.long_context import closing_verdict
from apex_composer.runs.project import Project
from apex_composer.runs.recipe.changes import resume_conflicts
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.phases import read_phases
from apex_composer.runs.recipe.times import parse_clock
from apex_composer.runs.start import Resolved, Start, find_start, folder_of, resolve
from apex_composer.runs.verdict import before_and_after, got_worse
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.benchmarks import is_scored, score_run
from apex_composer.workflows.endings import described, explaining_disk_errors, noting_the_ending
from apex_composer.workflows.finished import check_finished, check_finished_phases
from apex_composer.workflows.report import report, report_is_current

if TYPE_CHECKING:
    from apex_composer.training.trainer import Job

log = logging.getLogger(__name__)


def train(draft: Draft, stop: StopRequest | None = None) -> RunFolder:
    """Do whatever the run or the project still lacks, on every rank. A given `stop` replaces `time_limit`."""
    began = time.monotonic()
    first_rank = os.environ.get("RANK", "0") == "0"
    # This comes before the slow imports, so that a typo or the folder of another run is refused at once.
    project = None
    if phases := read_phases(draft):
        project = Project(phases)
        check_finished_phases(project)
        draft = phases[-1]  # whose run ends as any other does
    resolved = resolve(draft)
    recipe = resolved.recipe
    folder = project.folder if project else folder_of(recipe)
    work = project or folder
    if work.finished:
        if first_rank:
            with explaining_disk_errors(folder):
                _revisit(folder, resolved, project)
        return folder
    if first_rank:
        _warn_of_inherited_keys(resolved)

    from apex_composer.compat.composer import without_noise
    from apex_composer.training.ranks import on_first_rank, process_group
    from apex_composer.workflows.phases import train_phases

    stop = stop or StopRequest(began, parse_clock(recipe.time_limit or ""))
    # Rank 0 keeps the lock after the other ranks have left.
    with explaining_disk_errors(folder), ExitStack() as lock:
        with without_noise(), process_group(recipe):
            on_first_rank(lambda: lock.enter_context(folder.locked()))
            # Another job may have finished the run during this one's imports.
            overtaken = on_first_rank(lambda: work.finished)
            if project and not overtaken:
                job = train_phases(project, stop, lock)
            elif not overtaken:
                job = _train_alone(resolved, stop, lock)
        if first_rank and not overtaken:
            gc.collect()  # The trainer's model and optimizer are cyclic garbage by now.
            _finish(job, project)
    if first_rank and overtaken:
        _revisit(folder, resolve(draft), project)
    return folder


def _train_alone(resolved: Resolved, stop: StopRequest, lock: ExitStack) -> "Job":
    from apex_composer.training.ranks import is_first, on_first_rank, process_group
    from apex_composer.training.trainer import fit
    from apex_composer.workflows.checking import ready_job

    start = on_first_rank(lambda: find_start(resolved, fetch=True))
    _name_the_parents_keys(start, resolved)
    with process_group(start.recipe):  # It may have inherited a `parallelism` that needs one.
        job = ready_job(start)
        if is_first():
            lock.enter_context(noting_the_ending(folder_of(start.recipe)))
        fit(job, stop)
    return job


def _finish(job: "Job", project: Project | None) -> None:
    from apex_composer.export.model_folder import write_export

    recipe = job.start.recipe
    run = folder_of(recipe)
    if not recipe.keep_weights:
        run.finish_without_weights()
    elif not run.export.exists():  # A phase has its export already if it was the last once before.
        last = open_checkpoint(run.checkpoints / checkpoint_name(job.timeline.total))
        write_export(last, run.export, recipe.export_dtype, check=run.require_kept)
    run.note("finished")
    if project:
        project.finish()
    _score_and_report(run, recipe)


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


def _revisit(folder: RunFolder, resolved: Resolved, project: Project | None) -> None:
    """Say that the run is finished, if it is the run that the recipe asks for, and do whatever it still lacks."""
    recipe = resolved.recipe
    run = folder_of(recipe)
    if resolved.stored:
        check_finished(run, resolved.stored, recipe)
    _warn_of_inherited_keys(resolved)
    unscored = recipe.benchmarks and not is_scored(run, recipe.benchmarks)
    with ExitStack() as lock:
        if unscored or not report_is_current(run):  # Otherwise nothing is written.
            lock.enter_context(folder.locked())
            if project:
                project.finish()  # in case a kill came just after the export
        if unscored:
            print(folder.path, "is trained, and has benchmarks to run.")
        else:
            print(folder.path, "is already finished.")
        _score_and_report(run, recipe)


def _score_and_report(folder: RunFolder, recipe: Recipe) -> None:
    """Print the held-out losses, then run missing benchmarks and write the report, even if one of the two fails."""
    evals = folder.read("evals")
    for line in (*before_and_after(evals), *closing_verdict(evals)):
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
        message = "\n".join([*map(described, failures), advice])
        if all(isinstance(error, UserError) for error in failures):
            raise UserError(message) from failures[0]
        raise RunFailed(message) from failures[0]

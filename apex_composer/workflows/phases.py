"""Training a project's phases in turn, in one job. Every rank makes these calls, while rank 0 holds the locks."""

import gc
import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from apex_composer.errors import RunPaused
from apex_composer.planning.checks import Checked, timeline_of
from apex_composer.runs.project import Project, hand_over, naming
from apex_composer.runs.start import Start, folder_of
from apex_composer.runs.verdict import before_and_after, got_worse
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.training.corpus import Corpus
from apex_composer.training.ranks import is_first, on_first_rank, process_group, true_on_any_rank
from apex_composer.training.seen import Seen, find_seen, measured_sets, to_record, warn_of_seen
from apex_composer.training.trainer import Job, fit
from apex_composer.workflows.checking import check_job, open_inputs, ready_job
from apex_composer.workflows.endings import noting_the_ending

log = logging.getLogger(__name__)


def train_phases(project: Project, stop: StopRequest, lock: ExitStack) -> Job:
    """Check all the phases that have work left, and train them. Return the last one's job, for its export."""
    start, seen = _check_all(project, on_first_rank(lambda: project.find_start(lock)))
    if is_first():
        lock.enter_context(noting_the_ending(project.folder))
    job, overhead = _train_one(project, start, stop, lock, seen)
    for name in project.names[project.names.index(str(start.phase)) + 1 :]:
        with stop.listening():  # A signal from here on is heeded at the phase's first batch.
            on_first_rank(partial(_end, job))
            signalled, out_of_time = true_on_any_rank([stop.signalled, stop.seconds_left() < overhead])
            if signalled or (out_of_time and overhead):
                cause = "on a signal" if signalled else "at `time_limit`"
                raise RunPaused(f"Stopped before phase `{name}`, {cause}. The same command resumes the run.")
            del job
            gc.collect()  # The earlier phase's model and optimizer are cyclic garbage.
            torch.cuda.empty_cache()
            start = replace(on_first_rank(partial(project.start_of, name, lock)), courses=start.courses)
            job, overhead = _train_one(project, start, stop, lock)
    return job


def _train_one(
    project: Project, start: Start, stop: StopRequest, lock: ExitStack, seen: dict[str, str] | None = None
) -> tuple[Job, float]:
    """Train a phase. Return its job, and the seconds that `fit` gives."""
    log.info("Phase %d of %d: %s", project.names.index(str(start.phase)) + 1, len(project.names), start.phase)
    with process_group(start.recipe):
        with naming(start):
            job = ready_job(start, seen)
        on_first_rank(lambda: project.take_up(start))
        if is_first():
            lock.enter_context(noting_the_ending(folder_of(start.recipe)))
        return job, fit(job, stop)


def _end(job: Job) -> None:
    hand_over(job.timeline)
    evals = folder_of(job.start.recipe).read("evals")
    for line in before_and_after(evals):
        log.info("%s", line)
    for warning in got_worse(evals):
        log.warning("%s", warning)


def _check_all(project: Project, first: Start) -> tuple[Start, dict[str, str] | None]:
    """Refuse a project of which any phase would fail.

    Return `first` with all phases' courses, and for a new project the held-out tokens that some phase trains on.
    """
    starts = project.starts_from(first)
    inputs = []
    for start in starts:
        with naming(start):
            inputs.append(open_inputs(start))
    alone = [timeline_of(start, None, corpus, []) for start, (_, corpus) in zip(starts, inputs, strict=True)]
    starts = project.laid_out(starts, alone)
    earlier: list[Checked] = []
    for start, (source, corpus) in zip(starts, inputs, strict=True):
        with naming(start):
            _, checked = check_job(start, source, corpus, scratch=first.recipe.out_dir, earlier=earlier)
        if earlier:  # The first phase's come as it begins.
            for warning in checked.warnings:
                log.warning("Phase `%s`: %s", start.phase, warning)
        earlier.append(checked)
    if first.stored:
        return starts[0], None
    return starts[0], _seen_by_any(starts, [corpus for _, corpus in inputs])


def _seen_by_any(starts: Sequence[Start], corpora: Sequence[Corpus]) -> dict[str, str]:
    """Find the held-out tokens that any phase trains on, so that all measure the same others from the first batch."""
    seen: Seen = {}
    position = corpora[0].position
    for start, corpus in zip(starts, corpora, strict=True):
        assert start.course
        recipe = start.recipe
        batches = start.course.end - start.course.begin
        corpus = replace(corpus, position=position)
        with naming(start):
            found = find_seen(corpus, measured_sets(corpus, recipe), [(recipe, batches)], refuse=True)
        if any(len(np.setdiff1d(places, seen.get(digest, []))) for digest, places in found.seen.items()):
            warn_of_seen(found.shares)
        seen |= {digest: np.union1d(seen.get(digest, each), each) for digest, each in found.seen.items()}
        position = corpus.position_after(
            batches, global_batch_size=recipe.global_train_batch_size, seed=recipe.seed
        )
    return to_record(seen)

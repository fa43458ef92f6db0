"""Preparing the run folder and the ranks for a job that is about to train."""

import logging
from dataclasses import replace
from typing import Any
from uuid import uuid4

from composer.utils import dist

from apex_composer.compat.huggingface_hub import model_identity, require_source, revision_of, use_revision
from apex_composer.compat.transformers.configs import declared_context
from apex_composer.errors import UserError
from apex_composer.runs.checkpoints import CheckpointStore, Keep
from apex_composer.runs.folder import CONFIG, RunFolder, StoredConfig
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.remote import RemoteStore
from apex_composer.runs.start import Start
from apex_composer.training.corpus import Corpus
from apex_composer.training.ranks import on_every_rank, on_first_rank

log = logging.getLogger(__name__)


def prepare_folder(folder: RunFolder, start: Start, corpus: Corpus, timeline: Timeline) -> dict[str, Any]:
    """Claim `save_folder`, write the config and rewind the logs. Return the config's `began_with`."""
    recipe = start.recipe
    place = folder.path.resolve()
    began_with: dict[str, Any] = {"groups": "by kind", "needs_manifests": True}
    if start.resumed:  # A branch that continues its parent's optimizer has its parent's settings.
        began_with = start.resumed.config().began_with
        if start.found_rate is None:
            began_with.pop("lr", None)
    name = f"{place.parent.name}-{place.name}" if start.phase else place.name
    began_with |= {"name": name, "id": uuid4().hex[:16]}
    if earlier := folder.stored():
        began_with |= earlier.began_with
        if not start.own:
            _check_restart(folder, timeline.total)
    began_with |= {"lanes": corpus.lanes, "by_passes": corpus.by_passes, "seen": corpus.seen}
    began_with |= {
        "position": corpus.position_after(
            0, global_batch_size=recipe.global_train_batch_size, seed=recipe.seed
        ),
        "batches_before": start.batches_before,
        "phases": _phase_records(start),
        "base_context": _base_context(start),
    }
    if recipe.save_folder:
        RemoteStore(recipe.save_folder).claim(began_with["id"])
    folder.write_config(StoredConfig(recipe, _fingerprints(start, corpus), began_with))
    folder.note("running", batches=timeline.total)
    folder.rewind_logs(start.resumed.path if start.resumed else None)
    CheckpointStore(folder.checkpoints).tidy(Keep.of(timeline))
    return began_with


def _base_context(start: Start) -> int | None:
    """Return the context of the model that the run, or the first run before it, began from, without overrides.

    A run that began without recording it goes on without. To a later run, that one's checkpoint is the base.
    """
    if not start.checkpoint:
        return declared_context(start.recipe.model.name_or_path)
    recorded = start.checkpoint.config().began_with.get("base_context")
    if recorded or start.own:
        return recorded
    return declared_context(str(start.checkpoint.model))


def _phase_records(start: Start) -> list[dict[str, Any]]:
    """Return the stored form of the project's courses, up to this phase's."""
    if not start.course:
        return []
    earlier = start.courses[: start.courses.index(start.course)]
    return [course.record() for course in (*earlier, replace(start.course, recipe=start.recipe))]


def _fingerprints(start: Start, corpus: Corpus) -> dict[str, str]:
    # The logs keep the figures of a set that is no longer watched, so its name stays taken.
    fingerprints = dict(corpus.fingerprints)
    if start.stored:
        fingerprints = start.stored.fingerprints | fingerprints
    if not start.checkpoint:
        fingerprints["model"] = model_identity(start.recipe.model.name_or_path)
    elif base := start.checkpoint.config().fingerprints.get("model"):
        fingerprints["model"] = base
    return fingerprints


def _check_restart(folder: RunFolder, total: int) -> None:
    """Warn that a run with logs and no checkpoint starts again, or refuse if it may have finished."""
    done = folder.batches_logged()
    if done >= total and not folder.noted():  # Nothing shows that the run did not finish.
        raise UserError(
            f"{folder.path} has trained all its batches, but its weights are no longer there. "
            "To train it again, choose another `out_dir` or delete this one."
        )
    if done:
        log.warning("%s has logged %d batches but has no checkpoint, so it starts again.", folder.path, done)


def agree_on_revision(name_or_path: str) -> None:
    """Give every rank rank 0's revision of a hub model. Another node's cache may take another for the newest."""
    on_every_rank(lambda: require_source(name_or_path, "config.json"))
    if revision := on_first_rank(lambda: revision_of(name_or_path)):
        use_revision(name_or_path, revision)


def require_shared(folder: RunFolder) -> None:
    """Refuse an `out_dir` in which this rank cannot see what rank 0 has written."""
    # A network file system can cache that a name is missing. Listing the folder gets past that cache.
    if CONFIG not in (entry.name for entry in folder.path.glob("*")):
        raise UserError(
            f"Rank {dist.get_global_rank()} cannot see `out_dir` {folder.path}. "
            "Put it on a file system that every node shares."
        )

"""Where a run starts from: nothing, its own newest checkpoint, or another run's."""

import shutil
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path
from apex_composer.files.retries import known_to_exist
from apex_composer.files.storage import in_bucket
from apex_composer.runs.checkpoints import (
    Checkpoint,
    CheckpointStore,
    DamagedCheckpoint,
    find_checkpoint,
)
from apex_composer.runs.folder import RunFolder, StoredConfig
from apex_composer.runs.recipe.changes import (
    branch_conflicts,
    inherited_keys,
    resume_conflicts,
    trains_the_same,
)
from apex_composer.runs.recipe.course import Course, PhaseTimeline
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.phases import Phase
from apex_composer.runs.recipe.secrets import require_secrets
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.remote import RemoteStore, config_at, fetch_checkpoint


@dataclass(frozen=True)
class Start:
    """A job's complete recipe, and the checkpoint that it takes its state from, if any."""

    recipe: Recipe
    checkpoint: Checkpoint | None = None
    weights_only: bool = False
    stored: StoredConfig | None = None  # of the run that is resumed or branched; the data must match it
    own: bool = False  # whether the checkpoint is this run's
    phase: str | None = None  # its name, if the run is a phase
    courses: tuple[Course, ...] = ()  # those of its project's phases

    @property
    def resumed(self) -> Checkpoint | None:
        """The checkpoint, unless only its weights are taken. Its optimizer state, data position and logs carry over."""
        return None if self.weights_only else self.checkpoint

    @property
    def restored(self) -> Checkpoint | None:
        """The resumed checkpoint, if its method goes on. Otherwise that is merged, and the run's own starts afresh."""
        if self.stored and not trains_the_same(self.stored.recipe, self.recipe):
            return None
        return self.resumed

    @property
    def parent(self) -> StoredConfig | None:
        """The config of the run that a branch or a phase goes on from, until it has a checkpoint of its own."""
        return self.stored if self.resumed and not self.own else None

    @property
    def course(self) -> Course | None:
        return next((course for course in self.courses if course.name == self.phase), None)

    def timeline(self, seq_len: int, rows: int | None, full_rows: bool = True) -> Timeline:
        if not self.course:
            return Timeline(self.recipe, seq_len, rows, full_rows)
        is_last = self.phase == self.courses[-1].name
        return PhaseTimeline(self.recipe, seq_len, rows, full_rows, is_last=is_last, course=self.course)

    @property
    def batches_before(self) -> int:
        """The batches that other runs had trained when this one took up its data."""
        if not self.resumed or not self.stored:
            return 0
        if self.own or not self.stored.began_with["position"]:
            return self.stored.began_with["batches_before"]
        return self.resumed.batch

    @property
    def position(self) -> list[Any]:
        """How far those batches had read each domain, as data/load/position.py describes."""
        if not self.resumed or not self.stored or not self.stored.began_with["position"]:
            return []
        *earlier, leg = self.stored.began_with["position"]
        since = self.batches_before - self.stored.began_with["batches_before"]
        return [*earlier, {**leg, "batches": leg["batches"] + since}]

    @property
    def found_rate(self) -> float | None:
        """The rate that `optimizer.lr: auto` has found for this run, or for one whose rate it keeps."""
        if not self.stored or self.recipe.optimizer.lr != "auto":
            return None
        if self.course and not self.own and not self.course.keeps_rate:
            return None
        return self.stored.began_with.get("lr")

    @property
    def needs_manifests(self) -> bool:
        """Whether shards that have lost their manifest are refused. A run that began without one goes on."""
        if self.resumed and self.stored:
            return self.stored.began_with["needs_manifests"]
        return True


def folder_of(recipe: Recipe) -> RunFolder:
    return RunFolder(user_path(recipe.out_dir))


class Resolved(NamedTuple):
    """A recipe, with the draft that it came from and the config that its `out_dir` held at the time."""

    recipe: Recipe
    draft: Draft
    stored: StoredConfig | None


def resolve(draft: Draft) -> Resolved:
    """Check the draft, and complete it from the run in its `out_dir`. This is quick, and writes nothing."""
    folder = folder_of(draft.recipe())
    stored = folder.stored()
    if stored and stored.began_with["phases"] and not isinstance(draft, Phase):
        raise UserError(f"`out_dir` {folder.path} is a phase. Train its project's recipe, or choose another.")
    if stored:  # These have answered before, so a requeued job waits for them.
        data = stored.recipe.data
        for shards in (data, *data.mix.values(), *data.watch.values()):
            known_to_exist(shards.path)
        known_to_exist(stored.recipe.save_folder or "")
    return Resolved(_completed(draft, stored, folder.path), draft, stored)


def _completed(draft: Draft, stored: StoredConfig | None, place: object) -> Recipe:
    """Take the keys that the draft lacks from the run stored at `place`, and refuse changes to that run."""
    if stored is None:
        return draft.recipe()
    recipe = draft.recipe(stored.recipe.model_dump(exclude={"time_limit"}))  # A limit holds for one job.
    if conflicts := resume_conflicts(stored.recipe, recipe):
        raise UserError(
            f"{place} holds a different run: {'; '.join(conflicts.values())}. Undo that to resume it. "
            f"For a new run choose another place; `load_path={place}` then branches from this one."
        )
    return recipe


def find_start(resolved: Resolved, *, fetch: bool) -> Start:
    """Find the checkpoint to start from: the run's own newest, here or in `save_folder`, or else `load_path`.

    With `fetch`, the caller holds the folder's lock, and checkpoints may be downloaded or set aside as damaged.
    """
    recipe, draft, stored = resolved
    folder = folder_of(recipe)
    if fetch and folder.stored() != stored:
        raise UserError(
            f"Another job wrote to `out_dir` {folder.path} while this one was starting. Run it again."
        )
    store = CheckpointStore(folder.checkpoints)
    if fetch:
        store.mend_link()
    newest = store.newest(tensors=fetch)
    if fetch:
        remote = RemoteStore(recipe.save_folder) if recipe.save_folder else None
        if remote:
            recipe, draft, stored = _joined_with_remote(resolved, remote, has_checkpoint=newest is not None)
        newest = _newest_of_all(store, newest, remote)
    parent = recipe.load_path
    if isinstance(draft, Phase):
        parent = draft.after or parent
    if newest or not parent:
        start = Start(recipe, newest, stored=stored, own=newest is not None)
    else:
        start = _branch(Resolved(recipe, draft, stored), parent, fetch=fetch)
    require_secrets(start.recipe)
    return start


def _joined_with_remote(resolved: Resolved, remote: RemoteStore, *, has_checkpoint: bool) -> Resolved:
    """Refuse a `save_folder` that holds another run. If `out_dir` has no checkpoint, take the config from there."""
    recipe, draft, stored = resolved
    remote.check_writable()
    theirs = remote.config()
    if not theirs:
        return resolved
    completed = _completed(draft, theirs, remote.url)
    if stored and stored.changed({"data": theirs.fingerprints.get("data", "")}):
        raise UserError(f"{remote.url} holds a run on other data. Choose another `save_folder`.")
    if stored and has_checkpoint:
        if not theirs.may_be(stored.began_with["id"]):
            raise remote.of_another_run()
        return resolved
    adopted = replace(theirs, recipe=completed)
    folder_of(recipe).write_config(adopted)
    return Resolved(completed, draft, adopted)


def _branch(resolved: Resolved, load_path: str, *, fetch: bool) -> Start:
    """Start from another run's checkpoint. A new run takes the keys that its recipe lacks from that parent.

    A phase takes none, so that all of a project's phases have the same keys unless they give others.
    """
    recipe, draft, stored = resolved
    is_phase = isinstance(draft, Phase)

    def inheriting(parent: StoredConfig | None) -> Recipe:
        if stored or is_phase or not parent:
            return recipe
        return draft.recipe(inherited_keys(parent.recipe, weights_only=recipe.load_weights_only))

    if not in_bucket(load_path):
        parent = find_checkpoint(load_path, tensors=fetch)
    elif fetch:
        downloads = folder_of(recipe).downloads
        shutil.rmtree(downloads, ignore_errors=True)
        parent = fetch_checkpoint(load_path, downloads)
    else:
        remote = config_at(load_path)
        recipe = inheriting(remote)
        if recipe.load_weights_only:
            return Start(recipe, stored=stored)
        return Start(recipe, stored=stored or remote)
    config = parent.config()
    recipe = inheriting(config)
    _check_branch(recipe, config.recipe, parent, is_phase=is_phase)
    if recipe.load_weights_only:
        return Start(recipe, parent, weights_only=True, stored=stored)
    return Start(recipe, parent, stored=config)


def _check_branch(recipe: Recipe, parents: Recipe, checkpoint: Checkpoint, *, is_phase: bool) -> None:
    """Refuse a recipe that cannot go on from a `checkpoint` that was trained with the recipe `parents`."""
    if conflicts := branch_conflicts(parents, recipe, phase=is_phase):
        remedy = "Undo that, or take its weights alone with `load_weights_only: true`."
        if any(key.startswith("model.") for key in conflicts):
            remedy = "Undo that."
        place = recipe.load_path or checkpoint.path
        raise UserError(f"Cannot branch from {place}: {'; '.join(conflicts.values())}. {remedy}")
    if is_phase or recipe.load_weights_only:
        return
    newly_skipped = set(recipe.skip_batches) - set(parents.skip_batches)
    if newly_skipped and min(newly_skipped) <= checkpoint.batch:
        raise UserError(
            f"`skip_batches` has {min(newly_skipped)}, which {checkpoint.path} has already trained on. "
            "Give `load_path` an earlier checkpoint."
        )


def _newest_of_all(
    store: CheckpointStore, newest: Checkpoint | None, remote: RemoteStore | None
) -> Checkpoint | None:
    """Prefer a newer copy in `remote` to the newest whole checkpoint here, and set the damaged ones aside."""
    advice = "Restore one from a copy, or delete them to train from the start."
    has_copies = remote is not None and remote.newest() is not None
    if not newest and not has_copies and store.listed():
        raise DamagedCheckpoint(f"Every checkpoint in {store.path} is damaged. {advice}")
    batch = newest.batch if newest else -1
    store.set_aside(after=batch)
    if remote and has_copies:
        newest = remote.download_newest(store.path, after=batch) or newest
        if not newest:
            raise DamagedCheckpoint(f"Every checkpoint in {remote.url} is damaged. {advice}")
    return newest

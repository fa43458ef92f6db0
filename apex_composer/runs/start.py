"""Where a run starts from: nothing, its own newest checkpoint, or another run's."""

import logging
import shutil
from dataclasses import dataclass
from typing import NamedTuple

from apex_composer.errors import UserError
from apex_composer.files.atomic import user_path
from apex_composer.runs.checkpoints import Checkpoint, CheckpointStore, find_checkpoint
from apex_composer.runs.folder import CONFIG, RunFolder, StoredConfig, parse_config
from apex_composer.runs.recipe.changes import branch_conflicts, resume_conflicts
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.yaml_files import parse_yaml
from apex_composer.runs.remote import RemoteStore, fetch_checkpoint

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Start:
    recipe: Recipe
    checkpoint: Checkpoint | None = None
    weights_only: bool = False
    stored: StoredConfig | None = None  # of the run that is resumed or branched; the data must match it
    own: bool = False  # whether the checkpoint is this run's

    @property
    def resumed(self) -> Checkpoint | None:
        """The checkpoint, unless only its weights are taken. Its optimizer state, data position and logs carry over."""
        return None if self.weights_only else self.checkpoint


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
    newest = CheckpointStore(folder.checkpoints).newest(set_aside=fetch)
    if fetch and recipe.save_folder:
        remote = RemoteStore(recipe.save_folder)
        remote.check_writable()
        if name := remote.newest():
            place = f"{remote.url}/{name}/{CONFIG}"
            remote_config = parse_config(parse_yaml(remote.read(name, CONFIG), place), place)
            theirs = _completed(draft, remote_config, remote.url)
            if stored is None:
                recipe, stored = theirs, remote_config
                folder.write_config(StoredConfig(recipe, stored.fingerprints))
            elif stored.fingerprints != remote_config.fingerprints:
                raise UserError(f"{remote.url} holds a run on other data. Choose another `save_folder`.")
            if newest is None or int(name[2:]) > newest.batch:
                log.info("Downloading %s/%s", remote.url, name)
                newest = remote.download(name, folder.checkpoints / name)
    if newest or not recipe.load_path:
        return Start(recipe, newest, stored=stored, own=newest is not None)
    if recipe.load_path.startswith("s3://"):
        if not fetch:
            return Start(recipe, stored=stored)
        shutil.rmtree(folder.downloads, ignore_errors=True)
        parent = fetch_checkpoint(recipe.load_path, folder.downloads)
    else:
        parent = find_checkpoint(recipe.load_path)
    config = parent.config()
    if conflicts := branch_conflicts(config.recipe, recipe):
        in_model = any(key.startswith("model.") for key in conflicts)
        raise UserError(
            f"Cannot branch from {recipe.load_path}: {'; '.join(conflicts.values())}. Undo that"
            + ("." if in_model else ", or take its weights alone with `load_weights_only: true`.")
        )
    trained = sorted(
        b for b in set(recipe.skip_batches) - set(config.recipe.skip_batches) if b <= parent.batch
    )
    if trained and not recipe.load_weights_only:
        raise UserError(
            f"`skip_batches` has {trained[0]}, which {parent.path} has already trained on. "
            "Give `load_path` an earlier checkpoint."
        )
    return Start(recipe, parent, recipe.load_weights_only, stored if recipe.load_weights_only else config)

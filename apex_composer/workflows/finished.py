"""Whether a finished run is the one that a recipe asks for, so that `train` may say it has nothing to do."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from apex_composer.compat.huggingface_hub import identity_if_at_hand
from apex_composer.errors import Outage, UserError
from apex_composer.files.retries import giving_up_when
from apex_composer.runs.folder import FINGERPRINTS, RunFolder, StoredConfig
from apex_composer.runs.project import Project
from apex_composer.runs.recipe.changes import rows_named
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.runs.recipe.keys import Recipe

log = logging.getLogger(__name__)


def check_finished(folder: RunFolder, stored: StoredConfig, recipe: Recipe) -> None:
    """Refuse a recipe that asks a finished run for what it cannot give, or that names other data or another model."""
    earlier = stored.recipe
    finished = f"{folder.path} has finished"
    if recipe.keep_weights and not earlier.keep_weights:
        raise UserError(
            f"{finished} with `keep_weights: false`. For its weights, train in another `out_dir`."
        )
    if recipe.export_dtype != earlier.export_dtype and earlier.keep_weights:
        raise UserError(
            f"{finished} with `export_dtype: {earlier.export_dtype}`. For another, run "
            f"`apex-composer export {folder.path} --dtype {recipe.export_dtype} --out FOLDER`."
        )
    if added := recipe.data.watch.keys() - earlier.data.watch.keys():
        raise UserError(
            f"{finished} without `data.watch.{min(added)}`. Measure that with `apex-composer perplexity`."
        )
    _check_data(folder, stored, recipe)
    base = stored.fingerprints.get("model")
    if base and identity_if_at_hand(recipe.model.name_or_path, base) not in (None, base):
        raise UserError(
            f"{finished} from another version of {recipe.model.name_or_path}. To train from this one, choose "
            "another `out_dir`."
        )
    if recipe.save_folder and recipe.save_folder != earlier.save_folder:
        raise UserError(
            f"{finished} without copying its checkpoints to {recipe.save_folder}. Remove `save_folder`, and "
            f"copy {folder.checkpoints} there yourself."
        )
    if recipe.prompts and recipe.prompts != earlier.prompts:
        log.warning("%s, so the new `prompts` has no effect.", finished)


def check_finished_phases(project: Project) -> None:
    """Refuse a change to a phase that has begun. A finished one's data may have moved, but must be the same."""
    for name in project.names[: project.names.index(project.current()) + 1]:
        run = project.run(name)
        stored = run.stored()
        if stored and run.has_ended:
            recipe = project.phase(name).recipe(stored.recipe.model_dump())
            if rows_named(recipe) != rows_named(stored.recipe):
                data = recipe.data.model_copy(update={"watch": {}})
                _check_data(run, stored, recipe.model_copy(update={"data": data}))


def _check_data(folder: RunFolder, stored: StoredConfig, recipe: Recipe) -> None:
    earlier = stored.recipe
    finished = f"{folder.path} has finished"
    if earlier.max_seq_len and recipe.max_seq_len not in (None, earlier.max_seq_len):
        raise UserError(f"{finished} with `max_seq_len: {earlier.max_seq_len}`. Choose another `out_dir`.")
    if changed := stored.changed(_fingerprints(recipe.data, earlier.data, recipe.max_seq_len)):
        key = "data" if changed[0] in FINGERPRINTS else f"data.{changed[0]}"
        raise UserError(
            f"{finished} on other shards than `{key}` holds. To use these, choose another `out_dir`."
        )


def _fingerprints(data: DataConfig, earlier: DataConfig, seq_len: int | None) -> dict[str, str]:
    """The fingerprints of the recipe's data, without those of the run's own folders that are gone or unreachable."""
    from apex_composer.training.corpus import open_corpus, watch_fingerprint

    found: dict[str, str] = {}
    with _unless_gone((data.path, data.mix) == (earlier.path, earlier.mix)):
        found |= open_corpus(data.model_copy(update={"watch": {}}), None, seq_len=seq_len).fingerprints
    for name, shards in data.watch.items():
        with _unless_gone(shards == earlier.watch[name]):
            found[f"watch.{name}"] = watch_fingerprint(data, name)
    return found


@contextmanager
def _unless_gone(is_own: bool) -> Iterator[None]:
    """A finished run no longer needs its own shards, so a failure to open them is passed over."""
    try:
        with giving_up_when(lambda overdue: overdue or is_own):
            yield
    except (UserError, Outage):
        if not is_own:
            raise

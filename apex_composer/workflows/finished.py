"""Whether a finished run is the one that a recipe asks for, so that `train` may say it has nothing to do."""

import logging

from apex_composer.errors import Outage, UserError
from apex_composer.files.retries import giving_up_when
from apex_composer.runs.folder import RunFolder, StoredConfig
from apex_composer.runs.recipe.keys import Recipe

log = logging.getLogger(__name__)


def check_finished(folder: RunFolder, stored: StoredConfig, recipe: Recipe) -> None:
    """Refuse the changes that a resume allows, but that can no longer take effect, and other training data."""
    earlier, finished = stored.recipe, f"{folder.path} has finished"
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
    if _data_identity(recipe, earlier) not in (None, stored.fingerprints.get("data")):
        raise UserError(
            f"{finished} on other shards than `data` holds. To train on these, choose another `out_dir`."
        )
    for key in ("save_folder", "prompts"):
        if getattr(recipe, key) and getattr(recipe, key) != getattr(earlier, key):
            log.warning("%s, so the new `%s` has no effect.", finished, key)


def _data_identity(recipe: Recipe, earlier: Recipe) -> str | None:
    """The fingerprint of the recipe's training data, or None if that was the run's own and is gone or unreachable."""
    from apex_composer.training.corpus import open_corpus

    is_own = (recipe.data.path, recipe.data.mix) == (earlier.data.path, earlier.data.mix)
    try:
        with giving_up_when(lambda overdue: overdue or is_own):
            return open_corpus(recipe.data.model_copy(update={"watch": {}}), None).identity
    except (UserError, Outage):
        if is_own:
            return None
        raise

"""From any checkpoint to a plain Hugging Face model or an adapter, in one process on a CPU."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import torch

from apex_composer.compat.transformers.configs import save_configs, save_generation_config
from apex_composer.compat.transformers.saving import save_model, share_weights
from apex_composer.compat.transformers.stored import outline_of
from apex_composer.compat.transformers.tokenizers import save_tokenizer
from apex_composer.errors import UserError
from apex_composer.export.card import write_card
from apex_composer.export.destination import vacant_folder, writing_model
from apex_composer.export.merging.weights import unpack
from apex_composer.files.atomic import begin_folder, new_folder, user_path
from apex_composer.files.storage import in_bucket
from apex_composer.runs.checkpoints import INDEX, Checkpoint, find_checkpoint
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.remote import fetch_checkpoint
from apex_composer.runs.start import folder_of
from apex_composer.training.checkpoints.plain_model import plain_model
from apex_composer.training.model.source import ModelSource, open_source


def write_export(
    checkpoint: Checkpoint,
    out: Path,
    dtype: str | None,
    *,
    adapter: bool = False,
    check: Callable[[], None] = lambda: None,
) -> None:
    """Write a checkpoint's model, or its adapter, in `dtype` or else in the run's `export_dtype`.

    `check` is called when all is written, and may raise to keep it from `out`.
    """
    with writing_model(out) as folder, _unless_deleted(checkpoint):
        stored = checkpoint.config()
        precision = getattr(torch, dtype or stored.recipe.export_dtype)
        source = open_source(stored.recipe.model, checkpoint).with_end_of_turn_as_eos().fitted_to_its_rows()
        if adapter:
            from apex_composer.export.adapter import save_adapter  # peft takes long to import

            save_adapter(checkpoint, source.config, precision, folder)
            # Beside the adapter, transformers would take a config.json for that of a whole model.
            save_configs(source.config, source.generation, folder / "base_config")
            save_generation_config(source.generation, folder)
            save_tokenizer(source.tokenizer, folder)
            share_weights(folder)
        elif stored.recipe.method.quantised:  # Its host may have no room for the whole model.
            source = source.with_untrained(stored.recipe.model, checkpoint)
            outline = outline_of(source.config, stored.recipe.model.name_or_path).to(precision)
            save_model(outline, source.generation, source.tokenizer, source.untrained, folder, weights=False)
            (folder / "model.safetensors").unlink()
            unpack(checkpoint, source, folder, precision)
            share_weights(folder)
        else:
            source = source.with_untrained(stored.recipe.model, checkpoint)
            model = plain_model(checkpoint, source.config, precision)
            save_model(model, source.generation, source.tokenizer, source.untrained, folder)
        identity = stored.fingerprints.get("model")
        write_card(
            stored.recipe,
            RunFolder(checkpoint.path),
            source,
            folder,
            adapter=adapter,
            base_identity=identity,
            phases=stored.courses(),
        )
        check()


@contextmanager
def _unless_deleted(checkpoint: Checkpoint) -> Iterator[None]:
    """Fail if the checkpoint is deleted during the block, which may have taken its missing files for optional ones."""
    try:
        yield
    finally:
        if not (checkpoint.path / INDEX).exists():
            raise UserError(
                f"{checkpoint.path} was deleted while it was being exported, as a live run does after a newer save. "
                "Pause the run, or copy a checkpoint with `cp -al` and export the copy."
            ) from None


def rehearse_export(recipe: Recipe, source: ModelSource) -> None:
    """Take every file but the weights through a checkpoint and an export, in `out_dir`, and then delete them.

    What would fail after the last batch thereby fails before the first.
    """
    # Under the export's hidden name, so that what a kill leaves is deleted when the run is next opened.
    place = begin_folder(folder_of(recipe).export)
    try:
        checkpoint = Checkpoint(place, {})
        untrained = replace(source.untrained, tensors={})
        with new_folder(checkpoint.model) as folder:
            replace(source, untrained=untrained).save(folder)
        source = open_source(recipe.model, checkpoint).with_untrained(recipe.model, checkpoint)
        with new_folder(place / "hf") as folder:
            outline = outline_of(source.config, recipe.model.name_or_path)
            save_model(outline, source.generation, source.tokenizer, source.untrained, folder, weights=False)
            write_card(recipe, RunFolder(place), source, folder, adapter=False)
    except OSError:
        raise
    except Exception as error:  # transformers checks much as it saves, and raises many classes
        cause = " ".join(str(error).split()).rstrip(".")
        raise UserError(
            f"{recipe.model.name_or_path} could not be exported after training, so the run does not begin: {cause}. "
            "Mend that in a copy of the model's folder, or in `model.config_overrides`."
        ) from error
    finally:
        shutil.rmtree(place, ignore_errors=True)


@contextmanager
def local_checkpoint(given: str) -> Iterator[Checkpoint]:
    """The checkpoint at a path or in a bucket. One in a bucket is downloaded, and deleted after the block."""
    if in_bucket(given):
        with tempfile.TemporaryDirectory() as folder:
            yield fetch_checkpoint(given, Path(folder))
    else:
        yield find_checkpoint(given)


def export(given: str, out: Path, dtype: str | None, *, adapter: bool = False) -> Checkpoint:
    """Export a checkpoint, or a run's newest. If a live run deletes that meanwhile, its successor is exported."""
    out = vacant_folder(out)
    before = {*user_path(given).glob("ba*"), *user_path(given).glob("checkpoints/ba*")}

    def attempt() -> Checkpoint:
        with local_checkpoint(given) as checkpoint:
            write_export(checkpoint, out, dtype, adapter=adapter)
        return checkpoint

    try:
        return attempt()
    except UserError:
        if all(map(Path.exists, before)):  # No checkpoint was deleted, so the error has another cause.
            raise
    return attempt()

"""From any checkpoint to a plain Hugging Face model or an adapter, in one process on a CPU."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from apex_composer.compat.transformers.configs import save_generation_config
from apex_composer.compat.transformers.models import save_model, share_weights
from apex_composer.compat.transformers.stored import outline_of
from apex_composer.compat.transformers.tokenizers import save_tokenizer
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.export.card import write_card
from apex_composer.files.atomic import begin_folder, new_folder
from apex_composer.runs.checkpoints import Checkpoint, find_checkpoint
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.remote import fetch_checkpoint
from apex_composer.runs.start import folder_of
from apex_composer.training.checkpoints.plain_model import plain_model
from apex_composer.training.model.source import ModelSource, open_source


def write_export(checkpoint: Checkpoint, out: Path, dtype: str, *, adapter: bool = False) -> None:
    recipe = checkpoint.config().recipe
    source = open_source(recipe.model, checkpoint).with_its_stop()
    remedy = "The checkpoint is unharmed: make room or choose another place, and run the same command again."
    with explaining_os_errors(f"Cannot write {out}", remedy), new_folder(out) as folder:
        if adapter:
            from apex_composer.export.adapter import save_adapter  # peft takes long to import

            save_adapter(checkpoint, source.config, getattr(torch, dtype), folder)
            save_generation_config(source.generation, folder)
            share_weights(folder)
        else:
            save_model(
                plain_model(checkpoint, source.config, getattr(torch, dtype)), source.generation, folder
            )
        save_tokenizer(source.tokenizer, folder)
        write_card(recipe, RunFolder(checkpoint.path), source, folder, adapter=adapter)


def rehearse_export(recipe: Recipe, source: ModelSource) -> None:
    """Take every file but the weights through a checkpoint and an export, in `out_dir`, and then delete them.

    What would fail after the last batch thereby fails before the first.
    """
    # Under the export's hidden name, so that what a kill leaves is deleted when the run is next opened.
    place = begin_folder(folder_of(recipe).export)
    try:
        checkpoint = Checkpoint(place, {})
        with new_folder(checkpoint.model) as folder:
            source.save(folder)
        source = open_source(recipe.model, checkpoint)
        with new_folder(place / "hf") as folder:
            outline = outline_of(source.config, recipe.model.name_or_path)
            save_model(outline, source.generation, folder, state_dict={"rehearsal": torch.zeros(1)})
            save_tokenizer(source.tokenizer, folder)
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
    """The checkpoint at a path or an S3 URL. One from S3 is downloaded, and deleted after the block."""
    if given.startswith("s3://"):
        with tempfile.TemporaryDirectory() as folder:
            yield fetch_checkpoint(given, Path(folder))
    else:
        yield find_checkpoint(given)


def export(given: str, out: Path, dtype: str | None, *, adapter: bool = False) -> Checkpoint:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UserError(
            f"{out} exists and is not an empty folder. Choose another --out; nothing is overwritten."
        )
    with local_checkpoint(given) as checkpoint:
        dtype = dtype or checkpoint.config().recipe.export_dtype
        write_export(checkpoint, out.resolve(), dtype, adapter=adapter)
    return checkpoint

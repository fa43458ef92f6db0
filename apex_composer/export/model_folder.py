"""From any checkpoint to a plain Hugging Face model, in one process on a CPU."""

import copy
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.compat.transformers import empty_model, save_model, save_tokenizer
from apex_composer.errors import UserError
from apex_composer.files.atomic import new_folder
from apex_composer.method.layout.decoder import decoder_layers
from apex_composer.runs.checkpoints import Checkpoint, find_checkpoint
from apex_composer.runs.remote import fetch_checkpoint
from apex_composer.training.checkpoints.tensors import model_tensors, read_into
from apex_composer.training.methods import METHODS, attach
from apex_composer.training.model.source import open_source


def plain_model(
    checkpoint: Checkpoint, config: PretrainedConfig, dtype: torch.dtype = torch.float32, **options: Any
) -> PreTrainedModel:
    """The checkpoint's function as an ordinary model.

    Each layer is read, merged in fp32 and cast before the next, so memory holds one model in `dtype`:
    weights that are not yet filled take up none.
    """
    recipe = checkpoint.config().recipe
    model = empty_model(copy.deepcopy(config), "cpu", **options)
    attach(recipe, model)
    unread = model_tensors(model)
    for part in (*decoder_layers(model), model):
        own = {id(tensor) for tensor in part.state_dict(keep_vars=True).values()}
        keys = [key for key, tensor in unread.items() if id(tensor) in own]
        read_into({key: unread.pop(key) for key in keys}, checkpoint.tensors, alone=True)
        METHODS[recipe.method.name].merge(part)
        for parameter in part.parameters():
            parameter.data = parameter.data.to(dtype)
    return model.requires_grad_(True)


def write_export(checkpoint: Checkpoint, out: Path, dtype: str) -> None:
    source = open_source(checkpoint.config().recipe.model, checkpoint)
    try:
        with new_folder(out) as folder:
            save_model(
                plain_model(checkpoint, source.config, getattr(torch, dtype)), source.generation, folder
            )
            save_tokenizer(source.tokenizer, folder)
    except OSError as error:
        raise UserError(
            f"Cannot write {out}: {error.strerror or error}. The checkpoint is unharmed: "
            "make room or choose another place, and run the same command again."
        ) from None


@contextmanager
def local_checkpoint(given: str) -> Iterator[Checkpoint]:
    """The checkpoint that a path or an S3 URL means."""
    if given.startswith("s3://"):
        with tempfile.TemporaryDirectory() as folder:
            yield fetch_checkpoint(given, Path(folder))
    else:
        yield find_checkpoint(given)


def export(given: str, out: Path, dtype: str | None) -> Checkpoint:
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise UserError(
            f"{out} exists and is not an empty folder. Choose another --out; nothing is overwritten."
        )
    with local_checkpoint(given) as checkpoint:
        write_export(checkpoint, out.resolve(), dtype or checkpoint.config().recipe.export_dtype)
    return checkpoint

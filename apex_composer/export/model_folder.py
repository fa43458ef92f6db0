"""From any checkpoint to a plain Hugging Face model, in one process on a CPU."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from apex_composer.compat.transformers.models import save_model
from apex_composer.compat.transformers.tokenizers import save_tokenizer
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import new_folder
from apex_composer.runs.checkpoints import Checkpoint, find_checkpoint
from apex_composer.runs.remote import fetch_checkpoint
from apex_composer.training.checkpoints.plain_model import plain_model
from apex_composer.training.model.source import open_source


def write_export(checkpoint: Checkpoint, out: Path, dtype: str) -> None:
    source = open_source(checkpoint.config().recipe.model, checkpoint)
    remedy = "The checkpoint is unharmed: make room or choose another place, and run the same command again."
    with explaining_os_errors(f"Cannot write {out}", remedy), new_folder(out) as folder:
        model = plain_model(checkpoint, source.config, getattr(torch, dtype))
        save_model(model, source.generation, folder)
        save_tokenizer(source.tokenizer, folder)


@contextmanager
def local_checkpoint(given: str) -> Iterator[Checkpoint]:
    """The checkpoint at a path or an S3 URL. One from S3 is downloaded, and deleted after the block."""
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

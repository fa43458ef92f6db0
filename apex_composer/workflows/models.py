"""Opening the MODEL argument of a command: a hub name, a Hugging Face folder, a run or a checkpoint."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
import xxhash

from apex_composer.compat.huggingface_hub import model_identity
from apex_composer.compat.transformers import load_model
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import HeldOut, open_held_out
from apex_composer.files.atomic import user_path
from apex_composer.files.storage import in_bucket
from apex_composer.runs.checkpoints import INDEX, Checkpoint, CheckpointStore, find_checkpoint, model_run
from apex_composer.runs.folder import CONFIG, RunFolder
from apex_composer.runs.phase_list import run_in
from apex_composer.runs.recipe.keys import Model
from apex_composer.training.model.source import ModelSource, open_source


@dataclass(frozen=True)
class Subject:
    """A model to measure. Its config and tokenizer are loaded, and its weights wait for `load`."""

    name: str  # as it was given
    place: str  # the folder or hub name of its weights
    source: ModelSource
    checkpoint: Checkpoint | None
    run: RunFolder | None  # the run that made it, which keeps its results

    def load(self) -> Any:
        """Load the model in eval mode: in bf16 on a GPU that has it, and otherwise in fp32."""
        if self.checkpoint:
            from apex_composer.training.checkpoints.plain_model import plain_model  # a slow import

            model = plain_model(self.checkpoint, self.source.config, _dtype())
            model.generation_config = self.source.generation
        else:
            model = load_model(self.place, _dtype(), self.source.config)
            self.source.require_unchanged()
        return model.to("cuda" if torch.cuda.is_available() else "cpu").eval()

    def open_rows(self, data: Sequence[str], longest: int, **reading: Any) -> HeldOut:
        """Call `open_held_out` for this model. By default, a row of text fills its context, up to `longest`."""
        context = min(longest, getattr(self.source.config, "max_position_embeddings", longest))
        return open_held_out(data, self.source.tokenizer, default_seq_len=context, **reading)

    def identity(self) -> str:
        """A key for cached results that changes when the weights, the config or the tokenizer do."""
        found: Any
        if not self.checkpoint:
            found = model_identity(self.place)
        else:
            # The index has a hash of each file. Before version 3 it had none, and the losses tell runs apart.
            folder = self.checkpoint.path
            found = [(folder / INDEX).read_text(encoding="utf-8"), RunFolder(folder).read("metrics")[-100:]]
        return xxhash.xxh3_128_hexdigest(json.dumps([found, str(_dtype())]).encode())

    def described(self) -> dict[str, Any]:
        """The keys that name this model in a result. `batch` is None unless it is a checkpoint."""
        return {"model": self.name, "batch": self.checkpoint.batch if self.checkpoint else None}


def _dtype() -> torch.dtype:
    if torch.cuda.is_available() and torch.cuda.is_bf16_supported():
        return torch.bfloat16
    return torch.float32


@contextmanager
def opened(names: Sequence[str]) -> Iterator[list[Subject]]:
    """Open each model. A run stands for its finished model, or else for its newest checkpoint."""
    with ExitStack() as downloads:
        yield [_open(name, downloads) for name in dict.fromkeys(names)]


def _open(name: str, downloads: ExitStack) -> Subject:
    path = model_run(user_path(name))
    checkpoint = None
    place = str(path) if path.exists() else name
    if in_bucket(name):
        from apex_composer.export.model_folder import local_checkpoint

        checkpoint = downloads.enter_context(local_checkpoint(name))
    elif (path / "config.json").is_file():
        pass
    elif (path / CONFIG).is_file() and RunFolder(path).export.is_dir():
        place = str(RunFolder(path).export)
    elif (path / CONFIG).is_file() or (path / INDEX).is_file() or CheckpointStore(path).listed():
        checkpoint = find_checkpoint(path)
    elif not name.strip():
        raise UserError("A model's name is empty. Give a hub name, a model folder, a run or a checkpoint.")
    if checkpoint:
        source = open_source(checkpoint.config().recipe.model, checkpoint)
        return Subject(name, str(checkpoint.path), source, checkpoint, _run_of(checkpoint.path))
    source = open_source(Model(name_or_path=place), None)
    return Subject(name, place, source, None, _run_of(Path(place)))


def _run_of(weights: Path) -> RunFolder | None:
    """The run whose export or checkpoint is in this folder, if there is one."""
    if not weights.is_dir():  # a hub name
        return None
    weights = weights.resolve()
    for run in map(RunFolder, map(run_in, weights.parents[:2])):
        if (weights == run.export or weights.parent == run.checkpoints) and (run.path / CONFIG).is_file():
            return run
    return None

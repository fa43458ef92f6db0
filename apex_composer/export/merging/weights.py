"""A model's tensors on disk, under keys that are the same for all of its relatives."""

import json
from dataclasses import replace
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor
from transformers import PretrainedConfig

from apex_composer.compat.huggingface_hub import explained
from apex_composer.compat.transformers.stored import (
    CONSTANTS,
    DAMAGED,
    StoredWeights,
    find_text_weights,
    name_in,
    outline_of,
)
from apex_composer.compat.transformers.versions import with_os_errors
from apex_composer.errors import UserError
from apex_composer.model.decoder import decoder_layers
from apex_composer.runs.checkpoints import Checkpoint
from apex_composer.training.checkpoints.plain_model import plain_parts
from apex_composer.training.model.source import ModelSource

EMBEDDINGS = "the embeddings"
HEAD = "the head"
INDEX = "model.safetensors.index.json"
# Besides those two, a head's bias and the tables of a multi-token prediction layer have a row for each token.
_OTHER_TABLES = ("embed_tokens.weight", "head.weight", "head.bias")


class Weights:
    """The tensors of a model's folder or of a hub model.

    A key is the tensor's name in the plain text model, or `EMBEDDINGS` or `HEAD`. A tied model has both of those.
    """

    def __init__(self, name: str, place: str, config: PretrainedConfig) -> None:
        self.name = name  # for messages
        self._place = place
        with explained(place, "weights", *DAMAGED):
            self._stored = StoredWeights(place)
            self._stored.fetch()
            self._stored.require_plain()
            names = [each for each in self._stored.files if not CONSTANTS.search(each)]
            outlines = {each: tensor.to("meta") for each, tensor in self._stored.read_all(names).items()}
        if any(".apex_" in each for each in names):
            raise UserError(
                f"{name} was saved with APEX operators attached. Call `fuse_apex(model)` before `save_pretrained`."
            )
        self.tied = bool(getattr(config, "tie_word_embeddings", False))
        model = outline_of(config, name)
        found = find_text_weights(names, model)
        # By key, the name that the tensor is stored under.
        self.names = {EMBEDDINGS: found.embeddings or "", HEAD: found.head or ""}
        if self.tied:
            self.names = dict.fromkeys(self.names, found.embeddings or found.head or "")
        if not all(self.names.values()):
            raise UserError(f"{name} has no embeddings or no head among its weights. Give a whole model.")
        for each in names:
            if each not in (found.embeddings, found.head):
                key = found.plain_name(each) if each.startswith(found.prefix) else each
                self.names[key] = each
        self.outlines = {key: outlines[each] for key, each in self.names.items()}  # shapes and dtypes
        self.rows = len(self.outlines[EMBEDDINGS])
        # What to store the embeddings as. Tied ones may have come as the head, where transformers 4 misses them.
        self.embeddings_name = found.embeddings or name_in(model, model.get_input_embeddings())

    def read(self, key: str) -> Tensor:
        """Map a tensor from its file. The memory that reading it takes is given back when it is dropped."""
        with explained(self._place, "weights", *DAMAGED):
            return self._stored.read(self.names[key])

    def is_table(self, key: str) -> bool:
        """Tell whether the tensor has a row for each token."""
        if key in (EMBEDDINGS, HEAD):
            return True
        return key.endswith(_OTHER_TABLES) and len(self.outlines[key]) == self.rows


def write_file(tensors: dict[str, Tensor], path: Path) -> None:
    with with_os_errors():
        save_file(tensors, path, {"format": "pt"})


def write_index(files: dict[str, str], size: int, folder: Path) -> None:
    """Record which file holds each tensor, and the bytes that they have in all."""
    index = {"metadata": {"total_size": size}, "weight_map": files}
    (folder / INDEX).write_text(json.dumps(index, indent=2), encoding="utf-8")


def unpack(
    checkpoint: Checkpoint, source: ModelSource, folder: Path, dtype: torch.dtype | None = None
) -> None:
    """Write the weights that a checkpoint's export would have into a folder, with memory for one layer."""
    folder.mkdir(exist_ok=True)
    files: dict[str, str] = {}
    done: set[str] = set()
    size = 0
    dtype = dtype or getattr(torch, checkpoint.config().recipe.export_dtype)
    for number, (model, part) in enumerate(plain_parts(checkpoint, source.config, dtype), 1):
        inside = {id(tensor) for tensor in part.state_dict(keep_vars=True).values()}
        names = {name for name, tensor in model.state_dict(keep_vars=True).items() if id(tensor) in inside}
        untrained = source.untrained if part is model else replace(source.untrained, tensors={})
        tensors = untrained.beside(model, only=names - done)
        filename = f"model-{number:05d}-of-{len(decoder_layers(model)) + 1:05d}.safetensors"
        write_file({name: _with_own_storage(tensor) for name, tensor in tensors.items()}, folder / filename)
        files.update(dict.fromkeys(tensors, filename))
        size += sum(tensor.nbytes for tensor in tensors.values())
        done.update(names)
        del tensors
        for parameter in part.parameters():
            parameter.data = parameter.new_empty(0)
    write_index(files, size, folder)


def _with_own_storage(tensor: Tensor) -> Tensor:
    """Copy a view, such as one expert of a stack. safetensors refuses tensors that share memory."""
    if tensor.is_contiguous() and tensor.nbytes == tensor.untyped_storage().nbytes():
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)

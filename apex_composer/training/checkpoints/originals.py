"""The original frozen weights of a run whose model holds them in 4 bits.

They are what its checkpoints store, so those equal plain LoRA's and need no base model. As no memory holds them, a
job begins by putting them into a hidden folder, a tensor at a time. The model is quantised from there, and the
checkpoints link to the same files.
"""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch
from torch import Tensor
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.compat.huggingface_hub import identity_if_at_hand
from apex_composer.compat.transformers.models import weight_reader
from apex_composer.compat.transformers.running import empty_model
from apex_composer.errors import RunFailed, UserError
from apex_composer.model.decoder import decoder_layers
from apex_composer.runs.checkpoints import FROZEN, Checkpoint, CheckpointStore, check_hashes, file_hashes
from apex_composer.runs.folder import CONFIG, read_config
from apex_composer.runs.lock import is_lost
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.start import Start, folder_of
from apex_composer.training.checkpoints.plain_model import plain_parts
from apex_composer.training.checkpoints.tensors import StoredTensors, model_tensors
from apex_composer.training.checkpoints.writing import write_as_read
from apex_composer.training.methods import attach
from apex_composer.training.model.four_bits import NF4Linear, to_quantise
from apex_composer.training.ranks import is_first, on_first_rank, torch_device

log = logging.getLogger(__name__)

# Rank 0 remembers the hashes of each hidden folder, so that it can mend even one that someone has deleted.
_HASHES: dict[Path, dict[str, str]] = {}


@dataclass(frozen=True)
class Originals:
    """The hidden folder, which is laid out like a checkpoint. Every rank reads it, and rank 0 alone writes."""

    recipe: Recipe
    config: PretrainedConfig

    @property
    def path(self) -> Path:
        return folder_of(self.recipe).originals

    def write(self, start: Start) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        if start.own and start.checkpoint:
            shutil.copytree(start.checkpoint.path / FROZEN, self.path / FROZEN, copy_function=_link_or_copy)
        elif start.restored:
            stored = StoredTensors(start.restored)
            self._write(lambda key, like: stored.read(key, like.shape, like.dtype))
        elif start.checkpoint:
            self._write(_merged_reader(start.checkpoint, self.config))
        else:
            self._write_the_base()
        names = [f"{FROZEN}/{file.name}" for file in (self.path / FROZEN).iterdir()]
        _HASHES[self.path] = file_hashes(self.path, names)

    @cached_property
    def _stored(self) -> StoredTensors:
        return StoredTensors(Checkpoint(self.path, {}))

    def read_into(self, tensors: dict[str, Tensor]) -> None:
        self._stored.read_into(tensors)

    def weight_of(self, name: str, linear: NF4Linear) -> Tensor:
        """Read a projection's weight onto this rank's device, in fp32."""
        weight = torch.empty(linear.shape)
        self.read_into({f"model.{name}.weight": weight})
        return weight.to(torch_device())

    def load(self, model: PreTrainedModel, *, bf16: bool) -> None:
        """Quantise and fill in an empty model that has its adapters. One on the meta device gets only the shapes."""
        has_values = model.device.type != "meta"
        quantised = {name: NF4Linear(linear) for name, linear in to_quantise(model).items()}
        for name, linear in quantised.items():
            model.set_submodule(name, linear)
        packed = {part for linear in quantised.values() for part in linear.packed}
        for parameter in model.parameters():
            if bf16 and not parameter.requires_grad and parameter not in packed:
                parameter.data = torch.empty_like(parameter, dtype=torch.bfloat16)
        if has_values:
            for name, linear in quantised.items():
                linear.fill(self.weight_of(name, linear))
            self.read_into({key: each for key, each in _frozen(model).items() if each not in packed})

    def add_to(self, checkpoint: Path) -> dict[str, str]:
        """Give a checkpoint the files, and return their hashes. It gets a copy if another checkpoint has these."""
        hashes = self.checked()
        is_taken = (self.path / min(hashes)).stat().st_nlink > 1
        place = shutil.copyfile if is_taken else _link_or_copy
        shutil.copytree(self.path / FROZEN, checkpoint / FROZEN, copy_function=place)
        return hashes

    def checked(self) -> dict[str, str]:
        """Return the files' hashes. Damaged files are first replaced from a checkpoint, or else from the base model."""
        hashes = _HASHES[self.path]
        if _is_whole(self.path, hashes):
            return hashes
        folder = folder_of(self.recipe)
        shutil.rmtree(self.path / FROZEN, ignore_errors=True)
        base = self.recipe.model.name_or_path
        identity = read_config(folder.path / CONFIG).fingerprints.get("model")
        whole = (each for each in CheckpointStore(folder.checkpoints).listed() if _is_whole(each, hashes))
        if donor := next(whole, None):
            shutil.copytree(donor / FROZEN, self.path / FROZEN, copy_function=shutil.copyfile)
        elif identity and identity_if_at_hand(base, identity) == identity:
            self._write_the_base()
        if not _is_whole(self.path, hashes):
            raise RunFailed(
                f"The frozen weights in {folder.checkpoints} are damaged, and {base} cannot replace them. Check the "
                "disk, and restore a checkpoint from a copy."
            )
        return hashes

    def _write_the_base(self) -> None:
        with weight_reader(self.recipe.model.name_or_path, self.config) as read:
            self._write(lambda key, _: read(plain_name(key)))

    def _write(self, read: Callable[[str, Tensor], Tensor]) -> None:
        outline = empty_model(self.config, "meta")
        attach(self.recipe, outline)
        # The layers come first, as they do in `plain_parts`, so that `_merged_reader` need not hold them all.
        in_layers = {id(each) for layer in decoder_layers(outline) for each in layer.parameters()}
        in_order = sorted(_frozen(outline).items(), key=lambda item: id(item[1]) not in in_layers)
        (self.path / FROZEN).mkdir(parents=True)
        write_as_read(dict(in_order), read, self.path / FROZEN)


@contextmanager
def originals_at_hand(start: Start, config: PretrainedConfig) -> Iterator[None]:
    """If the run quantises its base, keep the hidden folder during the block. Every rank must enter it."""
    if not start.recipe.method.quantised:
        yield
        return
    originals = Originals(start.recipe, config)
    try:
        log.info("Keeping the original weights on disk, and holding them in 4 bits.")
        on_first_rank(lambda: originals.write(start))
        yield
    finally:
        if is_first() and not is_lost(folder_of(start.recipe).path):
            shutil.rmtree(originals.path, ignore_errors=True)


def plain_name(key: str) -> str:
    """Return the name that a frozen tensor, given by its stored key, has in a model without adapters."""
    return key.removeprefix("model.").replace(".base_layer.", ".")


def _frozen(model: PreTrainedModel) -> dict[str, Tensor]:
    return {key: tensor for key, tensor in model_tensors(model).items() if not tensor.requires_grad}


def _merged_reader(checkpoint: Checkpoint, config: PretrainedConfig) -> Callable[[str, Tensor], Tensor]:
    """Return a function that gives each of a checkpoint's merged weights once, reading layers as they are needed."""
    parts = plain_parts(checkpoint, config)
    waiting: dict[str, Tensor] = {}

    def read(key: str, like: Tensor) -> Tensor:
        while plain_name(key) not in waiting:
            model, part = next(parts)
            prefix = next(name for name, module in model.named_modules() if module is part)
            tensors = part.state_dict(prefix=f"{prefix}." if prefix else "")
            waiting.update({name: tensor for name, tensor in tensors.items() if tensor.numel()})
            for parameter in part.parameters():
                parameter.data = parameter.new_empty(0)
        return waiting.pop(plain_name(key))

    return read


def _is_whole(folder: Path, hashes: dict[str, str]) -> bool:
    with suppress(UserError):
        check_hashes(folder, hashes)
        return True
    return False


def _link_or_copy(source: str, target: str) -> None:
    try:
        Path(target).hardlink_to(source)
    except OSError:  # Some file systems have no hard links.
        shutil.copyfile(source, target)

"""A checkpoint's tensors: which part holds each, and reading them back.

They are in torch's distributed format, under the plain model's names. One format serves one process, DDP and FSDP,
so a run can move between them and between rank counts.
"""

from collections import defaultdict
from collections.abc import Iterator, Set
from importlib.metadata import version
from pathlib import Path

import torch
import torch.distributed.checkpoint as dcp
from torch import Tensor, nn
from torch.optim import Optimizer

from apex_composer.compat.torch.checkpoint_reader import SafeReader
from apex_composer.compat.torch.distributed import plain_checkpoint_errors
from apex_composer.errors import UserError
from apex_composer.optimizers.matrix import MatrixOptimizer
from apex_composer.parallel import exact, local, overwrite, rank_and_count, reshard
from apex_composer.runs.checkpoints import FROZEN, OPTIMIZER, TRAINED, Checkpoint, DamagedCheckpoint
from apex_composer.runs.folder import CONFIG
from apex_composer.runs.recipe.yaml_files import read_yaml
from apex_composer.training.checkpoints.tensor_names import place_of, regrouped
from apex_composer.training.model.four_bits import is_quantised


def model_tensors(model: nn.Module) -> dict[str, Tensor]:
    """Return the exact values of parameters and persistent buffers, by stored key. A tied weight has its first name."""
    reshard(model)
    first_names: dict[int, tuple[str, Tensor]] = {}
    for name, tensor in model.state_dict(keep_vars=True).items():
        first_names.setdefault(id(tensor), (f"model.{name}", exact(tensor)))
    return dict(first_names.values())


def checkpoint_parts(model: nn.Module, optimizer: Optimizer) -> dict[str, dict[str, Tensor]]:
    """Return the tensors of each part, by stored key. These are the live ones, which the next step changes."""
    trained = {key: tensor.detach() for key, tensor in model_tensors(model).items()}
    frozen = {}
    for name, weight in model.named_parameters():
        if not weight.requires_grad:
            frozen[f"model.{name}"] = trained.pop(f"model.{name}")
    state = {}
    for prefix, parameter in _state_prefixes(model, optimizer):
        for name, value in optimizer.state.get(parameter, {}).items():
            state[f"{prefix}.{name}"] = value.detach()
    if is_quantised(model):  # Its checkpoints get the originals.
        frozen = {}
    return {FROZEN: frozen, TRAINED: trained, OPTIMIZER: state}


def unreplicated_keys(model: nn.Module, optimizer: Optimizer) -> set[str]:
    """Return the keys of the optimizer's tensors that this rank has and no other does."""
    keepers = _keepers(optimizer)
    keys: set[str] = set()
    for prefix, parameter in _state_prefixes(model, optimizer):
        if parameter in keepers:
            keys.update(f"{prefix}.{name}" for name in optimizer.state.get(parameter, {}))
    return keys


def _state_prefixes(model: nn.Module, optimizer: Optimizer) -> Iterator[tuple[str, Tensor]]:
    """Yield each trained parameter, in the optimizer's order, with the prefix of the keys that store its state."""
    names = {parameter: name for name, parameter in model.named_parameters()}
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            yield f"optimizer.{names[parameter]}", parameter


def _keepers(optimizer: Optimizer) -> dict[Tensor, int]:
    """Return the one rank that keeps a matrix's state, for each matrix that has such a rank."""
    if isinstance(optimizer, MatrixOptimizer):
        return optimizer.keepers()
    return {}


class StoredTensors:
    """Reads a checkpoint's tensors, whichever part holds them and whichever stack stored them."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._path = checkpoint.path
        self._parts = {folder: _stored_shapes(folder) for folder in checkpoint.tensor_folders()}
        self._shapes = {key: shape for part in self._parts.values() for key, shape in part.items()}
        # The stored keys, by the name that transformers 5 has for the tensor that they make up.
        self._spellings: dict[str, list[str]] = defaultdict(list)
        for key in self._shapes:
            self._spellings[place_of(key).key].append(key)

    def load_weights(self, model: nn.Module, without: tuple[str, ...] = ()) -> None:
        """Load the model's tensors, except those whose keys begin with one of `without`."""
        wanted = {key: each for key, each in model_tensors(model).items() if not key.startswith(without)}
        if is_quantised(model):  # It has its frozen parameters already.
            frozen = {parameter for parameter in model.parameters() if not parameter.requires_grad}
            wanted = {key: each for key, each in wanted.items() if each not in frozen}
        self.read_into(wanted)
        for parameter in model.parameters():
            if exact(parameter) is not parameter:
                local(parameter.detach()).copy_(local(exact(parameter)))

    def load_optimizer(self, model: nn.Module, optimizer: Optimizer, fresh: Set[Tensor]) -> None:
        """Load by their names the moments of all parameters but the `fresh` ones. The settings stay the recipe's."""
        stored: dict[str, dict[str, torch.Size]] = {}
        for key, shape in self._shapes.items():
            if key.startswith("optimizer."):
                prefix, _, name = key.rpartition(".")
                stored.setdefault(prefix, {})[name] = shape
        # `foreign` is the state stored under the other stack's names. An expert of this stack may have no state yet.
        own = {f"optimizer.{name}" for name, _ in model.named_parameters()}
        foreign = {place_of(prefix).key: shapes for prefix, shapes in stored.items() if prefix not in own}
        if isinstance(optimizer, MatrixOptimizer) and any(".experts." in key for key in foreign):
            raise UserError(
                f"{self._path} was stored under the other stack, where the experts have another shape and so another "
                "optimizer. Finish it under that stack, or branch from it with `load_weights_only: true`."
            )
        keepers = _keepers(optimizer)
        rank, _ = rank_and_count()
        tensors = {}
        state: dict[int, dict[str, Tensor]] = {}
        for index, (prefix, parameter) in enumerate(_state_prefixes(model, optimizer)):
            if parameter in fresh or keepers.get(parameter, rank) != rank:
                continue
            shapes = stored.get(prefix) or foreign.get(place_of(prefix).key, {})
            for name, shape in shapes.items():
                is_moment = shape == parameter.shape or (shape and prefix not in stored)
                if is_moment and parameter not in keepers:
                    value = torch.zeros_like(parameter)
                else:
                    value = torch.zeros(shape)
                tensors[f"{prefix}.{name}"] = value
                state.setdefault(index, {})[name] = value
        self.read_into(tensors)
        optimizer.load_state_dict({"state": state, "param_groups": optimizer.state_dict()["param_groups"]})

    def read(self, key: str, shape: torch.Size, dtype: torch.dtype = torch.float32) -> Tensor:
        tensor = torch.empty(shape, dtype=dtype)
        self.read_into({key: tensor})
        return tensor

    def read_into(self, tensors: dict[str, Tensor]) -> None:
        """Fill tensors, which are given by stored key and may be sharded, in place."""
        alike: dict[str, Tensor] = {}
        to_regroup: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in tensors.items():
            place = place_of(key)
            sources = [key] if key in self._shapes else self._spellings[place.key]
            if not sources:
                raise self._missing(key, tensor)
            stored_place = place_of(sources[0])
            if (stored_place.expert is None) != (place.expert is None):
                to_regroup[place.key][key] = tensor
            elif stored_place == place and self._shapes[sources[0]] == tensor.shape:
                alike[sources[0]] = tensor.detach()
            else:
                raise self._missing(key, tensor)
        self._load(alike)
        for stacked_key, wanted in to_regroup.items():
            pieces = {key: torch.empty(self._shapes[key]) for key in self._spellings[stacked_key]}
            self._load(pieces)
            for key, tensor in wanted.items():
                value = regrouped(pieces, key, tensor.shape)
                if value is None or value.shape != tensor.shape:
                    raise self._missing(key, tensor)
                overwrite(tensor.detach(), value)

    def _load(self, tensors: dict[str, Tensor]) -> None:
        for folder, shapes in self._parts.items():
            wanted = {key: tensor for key, tensor in tensors.items() if key in shapes}
            if not wanted:
                continue
            try:
                with plain_checkpoint_errors():
                    dcp.load(wanted, storage_reader=SafeReader(folder), no_dist=True)
            except dcp.CheckpointException as failure:
                error, _ = next(iter(failure.failures.values()))
                if isinstance(error, torch.OutOfMemoryError | MemoryError):
                    raise error from None
                raise _unreadable(folder, error) from None

    def _missing(self, key: str, tensor: Tensor) -> UserError:
        advice = "Use the `model.config_overrides` and the `method` that it was trained with."
        stored = str(read_yaml(self._path / CONFIG)["versions"].get("transformers", ""))
        if stored and stored.partition(".")[0] != version("transformers").partition(".")[0]:
            stack = "pinned" if stored.startswith("4.") else "current"
            advice = (
                f"It was stored under transformers {stored}, which may build this model from other parts. Finish or "
                f"export it with `python3 run.py --stack {stack} ...`; the export loads under both stacks. {advice}"
            )
        return UserError(f"{self._path} has no {key} of shape {tuple(tensor.shape)}. {advice}")


def _stored_shapes(folder: Path) -> dict[str, torch.Size]:
    try:
        entries = SafeReader(folder).read_metadata().state_dict_metadata
    except Exception as error:  # a damaged pickle can fail in any way
        raise _unreadable(folder / ".metadata", error) from None
    return {key: getattr(entry, "size", torch.Size()) for key, entry in entries.items()}


def _unreadable(place: Path, error: BaseException) -> DamagedCheckpoint:
    cause = str(error).partition("\n")[0].rstrip(".")
    if "weights_only" in str(error):  # torch's own message would advise the user to load the file unsafely.
        cause = "it holds something that is not a tensor"
    return DamagedCheckpoint(
        f"{place} is damaged, or was not written by `train`: {cause}. Delete that checkpoint, or use another."
    )

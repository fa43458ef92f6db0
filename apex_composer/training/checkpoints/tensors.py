"""A checkpoint's tensors, in torch's distributed format under the plain model's names.

One format serves one process, DDP and FSDP, so a run can move between them and between rank counts.
"""

from collections import defaultdict
from collections.abc import Iterator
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
from apex_composer.runs.checkpoints import DamagedCheckpoint
from apex_composer.runs.folder import CONFIG
from apex_composer.runs.recipe.yaml_files import read_yaml
from apex_composer.training.checkpoints.tensor_names import place_of


def model_tensors(model: nn.Module) -> dict[str, Tensor]:
    """The exact values of parameters and persistent buffers, by stored key. A tied weight has its first name."""
    reshard(model)
    first_names: dict[int, tuple[str, Tensor]] = {}
    for name, tensor in model.state_dict(keep_vars=True).items():
        first_names.setdefault(id(tensor), (f"model.{name}", exact(tensor)))
    return dict(first_names.values())


def _state_prefixes(model: nn.Module, optimizer: Optimizer) -> Iterator[tuple[str, Tensor]]:
    """Each trained parameter, in the optimizer's order, with the prefix of the keys that store its state."""
    names = {parameter: name for name, parameter in model.named_parameters()}
    for group in optimizer.param_groups:
        for parameter in group["params"]:
            yield f"optimizer.{names[parameter]}", parameter


def checkpoint_tensors(model: nn.Module, optimizer: Optimizer) -> dict[str, Tensor]:
    """All that a checkpoint stores, by key. These are the live tensors, which the next step changes."""
    tensors = model_tensors(model)
    for prefix, parameter in _state_prefixes(model, optimizer):
        tensors |= {f"{prefix}.{key}": value for key, value in optimizer.state.get(parameter, {}).items()}
    return {key: tensor.detach() for key, tensor in tensors.items()}


def _keepers(optimizer: Optimizer) -> dict[Tensor, int]:
    return optimizer.keepers() if isinstance(optimizer, MatrixOptimizer) else {}


def unreplicated_keys(model: nn.Module, optimizer: Optimizer) -> set[str]:
    """The keys of the tensors that this rank has and no other does."""
    keepers = _keepers(optimizer)
    kept = ((prefix, p) for prefix, p in _state_prefixes(model, optimizer) if p in keepers)
    return {f"{prefix}.{key}" for prefix, p in kept for key in optimizer.state.get(p, {})}


def read_into(tensors: dict[str, Tensor], folder: Path, *, alone: bool) -> None:
    """Fill tensors in place, whichever stack stored them. `alone` reads whole tensors without the other ranks."""
    shapes = _stored_shapes(folder)
    stored_keys: dict[str, list[str]] = defaultdict(list)
    for key in shapes:
        stored_keys[place_of(key).key].append(key)
    alike: dict[str, Tensor] = {}
    regrouped: dict[str, dict[str, Tensor]] = defaultdict(dict)
    for key, tensor in tensors.items():
        place = place_of(key)
        sources = [key] if key in shapes else stored_keys[place.key]
        if sources and (place_of(sources[0]).expert is None) != (place.expert is None):
            regrouped[place.key][key] = tensor
        elif sources and place_of(sources[0]) == place and shapes[sources[0]] == tensor.shape:
            alike[sources[0]] = tensor.detach()
        else:
            raise _missing_tensor(folder, key, tensor)
    _load(alike, folder, alone=alone)
    for name, wanted in regrouped.items():
        pieces = {key: torch.empty(shapes[key]) for key in stored_keys[name]}
        _load(pieces, folder, alone=True)
        for key, tensor in wanted.items():
            try:
                value = (
                    place_of(key).within(pieces[name]) if name in pieces else _stacked(pieces, tensor.shape)
                )
            except IndexError:
                value = None
            if value is None or value.shape != tensor.shape:
                raise _missing_tensor(folder, key, tensor)
            overwrite(tensor.detach(), value)


def _stored_shapes(folder: Path) -> dict[str, torch.Size]:
    try:
        entries = SafeReader(folder).read_metadata().state_dict_metadata
    except Exception as error:  # a damaged pickle can fail in any way
        raise _unreadable(folder / ".metadata", error) from None
    return {key: getattr(entry, "size", torch.Size()) for key, entry in entries.items()}


def _load(tensors: dict[str, Tensor], folder: Path, *, alone: bool) -> None:
    try:
        with plain_checkpoint_errors():
            dcp.load(tensors, storage_reader=SafeReader(folder), no_dist=alone)
    except dcp.CheckpointException as failure:
        error = next(iter(failure.failures.values()))[0]
        if isinstance(error, torch.OutOfMemoryError | MemoryError):
            raise
        raise _unreadable(folder, error) from None


def _unreadable(place: Path, error: BaseException) -> DamagedCheckpoint:
    # torch's own message would advise the user to load the file unsafely.
    unsafe = "weights_only" in str(error)
    cause = "it holds something that is not a tensor" if unsafe else str(error).partition("\n")[0].rstrip(".")
    return DamagedCheckpoint(
        f"{place} is damaged, or was not written by `train`: {cause}. Delete that checkpoint, or use another."
    )


def _stacked(pieces: dict[str, Tensor], shape: torch.Size) -> Tensor | None:
    """The experts' tensors as one, or None if they do not fit. An expert that no token has reached has no moments."""
    if not shape:
        return torch.stack(list(pieces.values())).max()  # the step counts
    whole = torch.zeros(shape)
    for key, piece in pieces.items():
        part = place_of(key).within(whole)
        if part.shape != piece.shape:
            return None
        part.copy_(piece)
    complete = sum(piece.numel() for piece in pieces.values()) == whole.numel()
    return whole if complete or key.startswith("optimizer.") else None


def _missing_tensor(folder: Path, key: str, tensor: Tensor) -> UserError:
    advice = "Use the `model.config_overrides` and the `method` that it was trained with."
    stored = str(read_yaml(folder.parent / CONFIG)["versions"].get("transformers", ""))
    if stored and stored.partition(".")[0] != version("transformers").partition(".")[0]:
        stack = "pinned" if stored.startswith("4.") else "current"
        advice = (
            f"It was stored under transformers {stored}, which may build this model from other parts. Finish or "
            f"export it with `python3 run.py --stack {stack} ...`; the export loads under both stacks. {advice}"
        )
    return UserError(f"{folder.parent} has no {key} of shape {tuple(tensor.shape)}. {advice}")


def load_tensors(model: nn.Module, optimizer: Optimizer, folder: Path) -> None:
    """Load the weights and the optimizer's moments. Its settings stay the recipe's."""
    tensors = model_tensors(model)
    stored: dict[str, dict[str, torch.Size]] = {}
    for key, shape in _stored_shapes(folder).items():
        prefix, _, name = key.rpartition(".")
        stored.setdefault(prefix, {})[name] = shape
    # `foreign` is the state stored under the other stack's names. An expert of this stack may have no state yet.
    own = {key.replace("model.", "optimizer.", 1) for key in tensors}
    foreign = {place_of(prefix).key: state for prefix, state in stored.items() if prefix not in own}
    state: dict[int, dict[str, Tensor]] = {}
    keepers, alone = _keepers(optimizer), {}
    if isinstance(optimizer, MatrixOptimizer) and any(".experts." in key for key in foreign):
        raise UserError(
            f"{folder.parent} was stored under the other stack, where the experts have another shape and so another "
            "optimizer. Finish it under that stack, or branch from it with `load_weights_only: true`."
        )
    for index, (prefix, parameter) in enumerate(_state_prefixes(model, optimizer)):
        for name, shape in (stored.get(prefix) or foreign.get(place_of(prefix).key, {})).items():
            if parameter in keepers:
                if keepers[parameter] == rank_and_count()[0]:
                    alone[f"{prefix}.{name}"] = state.setdefault(index, {})[name] = torch.zeros(shape)
                continue
            is_moment = shape == parameter.shape or (shape and prefix not in stored)
            value = torch.zeros_like(parameter) if is_moment else torch.zeros(shape)
            tensors[f"{prefix}.{name}"] = state.setdefault(index, {})[name] = value
    read_into(tensors, folder, alone=False)
    if alone:
        read_into(alone, folder, alone=True)
    for parameter in model.parameters():
        if exact(parameter) is not parameter:
            local(parameter.detach()).copy_(local(exact(parameter)))
    optimizer.load_state_dict({"state": state, "param_groups": optimizer.state_dict()["param_groups"]})

"""The mesh of ranks, and reading and writing parameters that it may have sharded. Every rank makes the same calls."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor, Shard, distribute_tensor

# `update_all` returns master values to the host in this many parts. Each costs a wait, and pinned memory.
_TURNS = 16


def rank_and_count() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, which are 0 and 1 without a process group."""
    if not dist.is_initialized():
        return 0, 1
    return dist.get_rank(), dist.get_world_size()


class ContextGroup:
    """The ranks that share each row, of which each takes an equal run of tokens. By default a rank is alone.

    It is not a dataclass, because FSDP takes those apart when it finds them among a layer's arguments.
    """

    def __init__(self, group: dist.ProcessGroup | None = None) -> None:
        self.group = group
        self.size = 1
        self.rank = 0
        if group is not None:
            self.size = group.size()
            self.rank = group.rank()

    def part_of(self, rows: Tensor) -> Tensor:
        """Return this rank's tokens of (rows, length, ...), where the group's size divides the length."""
        if self.size == 1:
            return rows
        return rows.unflatten(1, (self.size, -1))[:, self.rank].contiguous()

    def joined(self, part: Tensor) -> Tensor:
        """Undo `part_of`, so that every rank of the group has whole rows. No gradient passes."""
        if self.size == 1:
            return part
        parts = part.new_empty(self.size, *part.shape)
        dist.all_gather(list(parts), part.contiguous(), group=self.group)
        return parts.movedim(0, 1).flatten(1, 2)

    def summed(self, values: Tensor) -> Tensor:
        """Return the sum over the group, from which every rank must compute the same loss, if any.

        Each rank differentiates only its own term. Training averages the ranks' gradients, which `size` undoes.
        """
        if self.size == 1:
            return values
        total = values.detach().clone()
        dist.all_reduce(total, group=self.group)
        if values.requires_grad:
            return total + self.size * (values - values.detach())
        return total


ALONE = ContextGroup()


@dataclass(frozen=True)
class Mesh:
    """How the ranks divide the model and each batch. The ranks that share a copy of the model are neighbours."""

    replicas: int  # the copies of the model
    shards: int = 1  # the ranks that share one copy
    context: int = 1  # the ranks that share each row; they are neighbours too, and are among those above

    @classmethod
    def replicated(cls) -> Self:
        """Return the mesh in which each rank of this job has its own copy of the model."""
        return cls(replicas=rank_and_count()[1])

    @property
    def data_ranks(self) -> int:
        """The number of parts into which the rows of a batch are divided."""
        return self.replicas * self.shards // self.context

    @property
    def data_rank(self) -> int:
        """The part of each batch that this process takes."""
        return rank_and_count()[0] // self.context

    @property
    def context_rank(self) -> int:
        """The part of each of its rows that this process takes."""
        return rank_and_count()[0] % self.context

    @contextmanager
    def context_group(self, timeout: timedelta) -> Iterator[ContextGroup]:
        """Form the groups that share rows, for the length of the block. Every rank must call it."""
        if self.context == 1:
            yield ALONE
            return
        group, _ = dist.new_subgroups(self.context, timeout=timeout)
        yield ContextGroup(group)
        dist.destroy_process_group(group)  # A failure skips this, since another rank may be in a collective.

    def for_fsdp(self, device: torch.device) -> DeviceMesh:
        """Build the mesh that `fully_shard` takes. Every rank must call it."""
        if self.replicas == 1:
            return init_device_mesh(device.type, (self.shards,), mesh_dim_names=("shard",))
        shape = self.replicas, self.shards
        return init_device_mesh(device.type, shape, mesh_dim_names=("replicate", "shard"))


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Return `values` on `device`. They reach a GPU through pinned memory, so the host does not wait for them."""
    if values.is_cpu and device.type == "cuda":
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)


def read_all(tensors: Sequence[Tensor]) -> list[Any]:
    """Return what each tensor's `tolist` would, with one wait for all that share a device and a dtype."""
    alike: dict[tuple[torch.device, torch.dtype], list[int]] = {}
    for place, tensor in enumerate(tensors):
        alike.setdefault((tensor.device, tensor.dtype), []).append(place)
    lists: list[Any] = [None] * len(tensors)
    for places in alike.values():
        joined = torch.cat([tensors[place].flatten() for place in places]).cpu()
        pieces = joined.split([tensors[place].numel() for place in places])
        for place, piece in zip(places, pieces, strict=True):
            lists[place] = piece.view(tensors[place].shape).tolist()
    return lists


def reshard(model: nn.Module) -> None:
    """Make FSDP drop the gathered weights that it still holds after a forward pass with no backward pass."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def local(tensor: Tensor) -> Tensor:
    """Return this rank's shard of a tensor, or all of a plain one. Writing to the result changes the tensor."""
    if isinstance(tensor, DTensor):
        return tensor.to_local()
    return tensor


def sharding_of(tensor: Tensor) -> tuple[int, dist.ProcessGroup] | None:
    """Return the axis along which a tensor is cut and the ranks that share it, or None if this rank has all of it."""
    if isinstance(tensor, DTensor):
        for mesh_axis, placement in enumerate(tensor.placements):
            if isinstance(placement, Shard) and tensor.device_mesh.size(mesh_axis) > 1:
                return placement.dim, tensor.device_mesh.get_group(mesh_axis)
    return None


def exact(parameter: Tensor) -> Tensor:
    """Return a parameter's master values: the parameter, unless `keep_exact` has given it a finer copy on the host."""
    return getattr(parameter, "exact_values", parameter)


def keep_exact(parameter: Tensor, values: Tensor) -> None:
    """Say that `parameter` is a rounded copy of `values`. `gathered` then reads those, and `overwrite` writes both."""
    vars(parameter)["exact_values"] = values


def gathered(tensor: Tensor) -> Tensor:
    """Return all of a tensor's master values, unsharded and detached, on its device."""
    values = exact(tensor).detach()
    if values.device != tensor.device:
        on_host = local(values)
        values = torch.empty_like(tensor.detach(), dtype=values.dtype)
        local(values).copy_(on_host.pin_memory(), non_blocking=True)
    if isinstance(values, DTensor):
        return values.full_tensor()
    return values


def sharded_like(parameter: Tensor, value: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Give a full `value`, which is the same on every rank, the device, dtype and sharding of `parameter`."""
    value = to_device(value.to(dtype or parameter.dtype), parameter.device)
    if isinstance(parameter, DTensor):
        return distribute_tensor(value, parameter.device_mesh, parameter.placements, src_data_rank=None)
    return value


@torch.no_grad()
def overwrite(parameter: Tensor, value: Tensor) -> None:
    """Copy a full `value`, which is the same on every rank, into a parameter that may be sharded."""
    if copy := _overwrite_on_device(parameter, value):
        _land([copy], parameter.device)


@torch.no_grad()
def update_all(changes: Iterable[tuple[Tensor, Callable[[Tensor], Tensor]]]) -> None:
    """Overwrite each parameter with what its functions make of its `gathered` values, one parameter at a time.

    Where the master values are on the host, the host waits for a fixed number of turns and not for each parameter.
    """
    functions: dict[Tensor, list[Callable[[Tensor], Tensor]]] = {}
    for parameter, function in changes:
        functions.setdefault(parameter, []).append(function)

    def update(parameter: Tensor) -> tuple[Tensor, Tensor] | None:
        value = gathered(parameter)
        for function in functions[parameter]:
            value = function(value)
        return _overwrite_on_device(parameter, value)

    parameters = sorted(functions, key=lambda each: each.numel())  # so that the turns are of about one size
    for turn in range(_TURNS):
        due = parameters[turn::_TURNS]
        copies = list(filter(None, map(update, due)))
        if copies:
            _land(copies, due[0].device)
        del copies  # before the next turn pins its own


def _overwrite_on_device(parameter: Tensor, value: Tensor) -> tuple[Tensor, Tensor] | None:
    """Write a parameter on its device. If its master values are on the host, return a copy for `_land` to finish."""
    values = exact(parameter)
    part = local(sharded_like(parameter, value, values.dtype))
    local(parameter).copy_(part)
    if values.device != parameter.device:
        arriving = torch.empty_like(local(values), pin_memory=True).copy_(part, non_blocking=True)
        return local(values), arriving
    if values is not parameter:
        local(values).copy_(part)
    return None


def _land(copies: Sequence[tuple[Tensor, Tensor]], device: torch.device) -> None:
    """Wait once for the copies from the device, and write each into its master values."""
    torch.cuda.current_stream(device).synchronize()
    for values, arrived in copies:
        values.copy_(arrived)


def sum_over_ranks(tensors: Sequence[Tensor], group: dist.ProcessGroup | None = None) -> None:
    """Replace each tensor with its sum over the ranks, in one collective."""
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    dist.all_reduce(flat, group=group)
    for tensor, total in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
        tensor.copy_(total.view(tensor.shape))

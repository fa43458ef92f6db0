"""Reading and writing parameters, whether or not FSDP2 has sharded them. Every rank makes the same calls."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor, Shard, distribute_tensor


def rank_and_count() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, which are 0 and 1 without a process group."""
    return (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)


def reshard(model: nn.Module) -> None:
    """Bring back the master shards: after a forward with no backward, modules can hold a gathered copy."""
    for module in model.modules():
        if isinstance(module, FSDPModule):
            module.reshard()


def local(tensor: Tensor) -> Tensor:
    """Return this rank's shard of a tensor, or all of a plain one. Writing to the result changes the tensor."""
    return tensor.to_local() if isinstance(tensor, DTensor) else tensor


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
    values = exact(tensor).detach().to(tensor.device)
    return values.full_tensor() if isinstance(values, DTensor) else values


def sharded_like(parameter: Tensor, value: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Give a full `value`, which is the same on every rank, the device, dtype and sharding of `parameter`."""
    value = value.to(parameter.device, dtype or parameter.dtype)
    if isinstance(parameter, DTensor):
        return distribute_tensor(value, parameter.device_mesh, parameter.placements, src_data_rank=None)
    return value


@torch.no_grad()
def overwrite(parameter: Tensor, value: Tensor) -> None:
    """Copy a full `value`, which is the same on every rank, into a parameter that may be sharded."""
    values = exact(parameter)
    part = local(sharded_like(parameter, value, values.dtype))
    local(parameter).copy_(part)
    if values is not parameter:
        local(values).copy_(part)


def sum_over_ranks(tensors: Sequence[Tensor], group: dist.ProcessGroup | None = None) -> None:
    """Replace each tensor with its sum over the ranks, in one collective."""
    flat = torch.cat([tensor.flatten() for tensor in tensors])
    dist.all_reduce(flat, group=group)
    for tensor, total in zip(tensors, flat.split([tensor.numel() for tensor in tensors]), strict=True):
        tensor.copy_(total.view(tensor.shape))

"""Gathering each of several sharded matrices on one rank, and scattering its update, in one collective each way.

Both functions take a round: by the rank that is its worker, the tensor of each matrix that has a gradient in this step.
Every rank makes the same calls.
"""

import math
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, Shard

from apex_composer.parallel import local, rank_and_count


class _Sharding(NamedTuple):
    """Which ranks hold which shards of a tensor."""

    axis: int
    sizes: list[int]  # of the shards, along that axis
    copies: list[list[int]]  # for each copy of the tensor, the ranks that have its shards

    def copy_of(self, rank: int) -> list[int]:
        return next(ranks for ranks in self.copies if rank in ranks)


def _sharding(tensor: Tensor) -> _Sharding:
    if isinstance(tensor, DTensor):
        for mesh_axis, placement in enumerate(tensor.placements):
            if isinstance(placement, Shard):
                mesh = tensor.device_mesh.mesh.movedim(mesh_axis, -1)
                shards = mesh.shape[-1]
                side = tensor.shape[placement.dim]
                largest = math.ceil(side / shards)
                sizes = [min(largest, max(0, side - shard * largest)) for shard in range(shards)]
                return _Sharding(placement.dim, sizes, mesh.reshape(-1, shards).tolist())
    _, ranks = rank_and_count()
    return _Sharding(0, [len(tensor)], [[rank] for rank in range(ranks)])


def _all_to_all(sent: dict[int, Tensor], sizes: dict[int, int], template: Tensor) -> dict[int, Tensor]:
    """Send each rank its tensor in `sent`, and return the flat ones received, whose lengths are in `sizes`."""
    _, ranks = rank_and_count()
    nothing = template.new_empty(0)
    outgoing = [sent.get(rank, nothing).flatten() for rank in range(ranks)]
    incoming = [sizes.get(rank, 0) for rank in range(ranks)]
    received = template.new_empty(sum(incoming))
    dist.all_to_all_single(received, torch.cat(outgoing), incoming, [len(each) for each in outgoing])
    return dict(enumerate(received.split(incoming)))


def gather_matrix(present: dict[int, Tensor]) -> Tensor | None:
    """Return all of the matrix that this rank works on, or None if it has none in this round."""
    me, ranks = rank_and_count()
    mine = present.get(me)
    if ranks == 1 or not any(isinstance(tensor, DTensor) for tensor in present.values()):
        return None if mine is None else local(mine)
    sent = {worker: local(each) for worker, each in present.items() if me in _sharding(each).copy_of(worker)}
    if mine is None:
        _all_to_all(sent, {}, local(next(iter(present.values()))))
        return None
    sharding = _sharding(mine)
    other_side = mine.shape[1 - sharding.axis]
    sizes = dict(zip(sharding.copy_of(me), sharding.sizes, strict=True))
    received = _all_to_all(sent, {rank: size * other_side for rank, size in sizes.items()}, local(mine))
    shape = [other_side, other_side]
    shape[sharding.axis] = -1
    return torch.cat([received[rank].view(shape) for rank in sizes], sharding.axis)


def scatter_updates(present: dict[int, Tensor], update: Tensor | None) -> dict[int, Tensor]:
    """Send out this rank's full `update`, and return this rank's shard of every worker's, by worker."""
    me, ranks = rank_and_count()
    if ranks == 1 and update is not None:
        return {me: update}
    sent: dict[int, Tensor] = {}
    if update is not None:
        sharding = _sharding(present[me])
        for copy in sharding.copies:
            sent.update(zip(copy, update.split(sharding.sizes, sharding.axis), strict=True))
    shards = {worker: local(tensor) for worker, tensor in present.items()}
    sizes = {worker: shard.numel() for worker, shard in shards.items()}
    received = _all_to_all(sent, sizes, next(iter(shards.values())))
    return {worker: received[worker].view(shard.shape) for worker, shard in shards.items()}

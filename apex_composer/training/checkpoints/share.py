"""Dividing a checkpoint's tensors among the ranks, and copying and writing this rank's share."""

import math
from collections.abc import Callable, Mapping, Set
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from composer.utils import dist
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.distributed.checkpoint.default_planner import DefaultSavePlanner
from torch.distributed.checkpoint.metadata import Metadata
from torch.distributed.checkpoint.planner import SavePlan, WriteItem
from torch.distributed.tensor import DTensor


class Share(DefaultSavePlanner):
    """The tensors that this rank writes. No other rank writes them, so none needs to copy them.

    `dcp.async_save` would copy every tensor on every rank before it settled who writes which. This planner
    settles that first, and `dcp.save` then takes its plan and its values from here. `check` is called before
    each tensor is written, and may raise to end the write. `alone` names the tensors that no other rank has.
    """

    def __init__(
        self,
        tensors: Mapping[str, Tensor],
        check: Callable[[], None] = lambda: None,
        alone: Set[str] = frozenset(),
    ) -> None:
        super().__init__()
        whole = DefaultSavePlanner()
        whole.set_up_planner(dict(tensors))
        shared = {key: tensor for key, tensor in tensors.items() if key not in alone}
        plan, own = whole.create_local_plan(), _own_keys(shared) | alone
        self._plan = replace(plan, items=[item for item in plan.items if item.index.fqn in own])
        self._values: dict[str, Any] = {item.index.fqn: whole.resolve_data(item) for item in self._plan.items}
        self._check = check

    @property
    def nbytes(self) -> int:
        return sum(value.nbytes for value in self._values.values())

    def copy_to_host(self) -> None:
        """Take copies in place of the live tensors, so that training may change those."""
        self._values = {
            key: value.to("cpu", copy=True, memory_format=torch.contiguous_format)
            for key, value in self._values.items()
        }

    def write(self, folder: Path, group: ProcessGroup | None, *, frugal: bool = False) -> None:
        """Write the share, and then free it. Every rank of `group` must call this.

        torch's writer keeps a host copy of all that goes into a file until the file is closed. With `frugal`,
        each tensor gets a file of its own, and the host holds one at a time.
        """
        # Copying ahead would call CUDA, which from a new thread means GPU 0 on every rank.
        writer = dcp.FileSystemWriter(folder, single_file_per_rank=not frugal, per_thread_copy_ahead=0)
        single = dist.get_world_size() == 1
        try:
            dcp.save({}, storage_writer=writer, planner=self, process_group=group, no_dist=single)
        finally:
            self._values.clear()

    def create_local_plan(self) -> SavePlan:
        return self._plan

    def create_global_plan(self, all_plans: list[SavePlan]) -> tuple[list[SavePlan], Metadata]:
        plans, metadata = super().create_global_plan(all_plans)
        if unwritten := metadata.planner_data.keys() - metadata.state_dict_metadata.keys():
            raise RuntimeError(f"The ranks hold different tensors, and none would write {min(unwritten)}.")
        return plans, metadata

    def resolve_data(self, write_item: WriteItem) -> Tensor:
        self._check()
        return self._values[write_item.index.fqn]


def _own_keys(tensors: Mapping[str, Tensor]) -> set[str]:
    """The keys that this rank writes. Each tensor, largest first, goes to the replica with the least to write so far.

    Every rank works this out from the unsharded sizes, so they agree without communicating.
    """
    loads: dict[int, list[int]] = {}
    own = set()
    for key in sorted(tensors, key=lambda key: (-tensors[key].numel(), key)):
        replica, replicas = _replica_of(tensors[key])
        load = loads.setdefault(replicas, [0] * replicas)
        writer = load.index(min(load))
        load[writer] += tensors[key].numel()
        if writer == replica:
            own.add(key)
    return own


def _replica_of(tensor: Tensor) -> tuple[int, int]:
    """This rank's place among the ranks that hold the same values as it does, and their number."""
    if not isinstance(tensor, DTensor):
        return dist.get_global_rank(), dist.get_world_size()
    mesh = tensor.device_mesh
    axes = [axis for axis, placement in enumerate(tensor.placements) if placement.is_replicate()]
    place = 0
    for axis in axes:
        place = place * mesh.size(axis) + mesh.get_local_rank(axis)
    return place, math.prod(mesh.size(axis) for axis in axes)

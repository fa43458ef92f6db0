"""Writing a checkpoint's parts with torch's distributed checkpoint, each tensor from one rank."""

import math
from collections.abc import Callable, Mapping, Sequence, Set
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from composer.utils import dist
from torch import Tensor
from torch.distributed import ProcessGroup
from torch.distributed.checkpoint import Metadata, SavePlan, WriteItem
from torch.distributed.checkpoint.metadata import MetadataIndex
from torch.distributed.tensor import DTensor

from apex_composer.compat.torch.distributed import plain_checkpoint_errors
from apex_composer.runs.checkpoints import FROZEN

Parts = Mapping[str, dict[str, Tensor]]


def own_tensors(tensors: Mapping[str, Tensor], unreplicated: Set[str] = frozenset()) -> dict[str, Tensor]:
    """Return the tensors that this rank writes. `unreplicated` names those that no other rank has.

    `dcp.async_save` copies all that it is given before it drops duplicates, so under DDP each rank would copy the
    whole state. Here each tensor, largest first, goes to the replica with the least to write so far. Every rank
    works this out from the unsharded sizes, so they agree without communicating.
    """
    own = {key: tensor for key, tensor in tensors.items() if key in unreplicated}
    loads: dict[int, list[int]] = {}
    for key in sorted(tensors.keys() - unreplicated, key=lambda key: (-tensors[key].numel(), key)):
        replica, replicas = _replica_of(tensors[key])
        load = loads.setdefault(replicas, [0] * replicas)
        writer = load.index(min(load))
        load[writer] += tensors[key].numel()
        if writer == replica:
            own[key] = tensors[key]
    return own


def _replica_of(tensor: Tensor) -> tuple[int, int]:
    """Return this rank's place among the ranks that hold the same values as it does, and their number."""
    if not isinstance(tensor, DTensor):
        return dist.get_global_rank(), dist.get_world_size()
    mesh = tensor.device_mesh
    axes = [axis for axis, placement in enumerate(tensor.placements) if placement.is_replicate()]
    place = 0
    for axis in axes:
        place = place * mesh.size(axis) + mesh.get_local_rank(axis)
    return place, math.prod(mesh.size(axis) for axis in axes)


def write_parts(parts: Parts, folder: Path, group: ProcessGroup | None, *, frugal: bool) -> list[Metadata]:
    """Write the live tensors, which must not change meanwhile. Every rank of `group` must call this.

    torch's writer keeps a host copy of all that goes into a file until the file is closed. With `frugal`, each
    tensor gets a file of its own, and the host holds one at a time.
    """
    written = []
    for name, tensors in parts.items():
        writer = _PartWriter(folder / name, frugal=frugal)
        planner = _NarrowingPlanner(of_copies=False) if name == FROZEN else None
        written.append(dcp.save(tensors, storage_writer=writer, planner=planner, process_group=group))
    return written


def write_as_read(outlines: dict[str, Tensor], read: Callable[[str, Tensor], Tensor], folder: Path) -> None:
    """Write a frozen part from this rank alone, with memory for one tensor. `read` gets each key and its outline."""

    class Reading(_NarrowingPlanner):
        def lookup_object(self, index: MetadataIndex) -> Tensor:
            return read(index.fqn, outlines[index.fqn])

    writer = _PartWriter(folder, frugal=True)
    try:
        with plain_checkpoint_errors():
            dcp.save(outlines, storage_writer=writer, planner=Reading(of_copies=False), no_dist=True)
    except dcp.CheckpointException as failure:
        raise failure.failures[0][0] from None


def start_writing(parts: Parts, folder: Path, group: ProcessGroup | None) -> Callable[[], list[Metadata]]:
    """Copy the tensors to the host, and write those copies beside training. Return a function that waits for that."""
    saves: list[Any] = []
    for name, tensors in parts.items():
        writer = _PartWriter(folder / name, after=tuple(saves))
        planner = _NarrowingPlanner(of_copies=True) if name == FROZEN else None
        saves.append(dcp.async_save(tensors, storage_writer=writer, planner=planner, process_group=group))

    def finish() -> list[Metadata]:
        wait(saves)
        return [save.result() for save in saves]

    return finish


class _PartWriter(dcp.FileSystemWriter):
    """Writes one part into a folder that exists, `after` the saves whose collectives use the same group."""

    def __init__(self, folder: Path, *, after: Sequence[Future] = (), frugal: bool = False) -> None:
        # Copying ahead would call CUDA, which from a new thread means GPU 0 on every rank.
        super().__init__(folder, single_file_per_rank=not frugal, per_thread_copy_ahead=0)
        self._after = after

    def prepare_local_plan(self, plan: SavePlan) -> SavePlan:
        """Wait before the first collective. torch would make the folder here, even inside another job's `out_dir`."""
        wait(self._after)
        return plan

    def storage_meta(self) -> None:
        """Record no path and no random id, so that the same tensors always give the same files."""


class _NarrowingPlanner(dcp.DefaultSavePlanner):
    """Stores a tensor in 16 bits where that loses nothing, as for weights that came so. Loading widens it again."""

    def __init__(self, *, of_copies: bool) -> None:
        super().__init__()
        self._of_copies = of_copies

    def transform_object(self, write_item: WriteItem, tensor: Tensor) -> Tensor:
        tensor = tensor.cpu()
        if tensor.dtype != torch.float32:
            return tensor
        for dtype in (torch.bfloat16, torch.float16):
            narrow = tensor.to(dtype)
            if torch.equal(narrow.float(), tensor):
                if self._of_copies:  # The writer keeps the narrow one, and the host need not hold both.
                    tensor.untyped_storage().resize_(0)
                return narrow
        return tensor

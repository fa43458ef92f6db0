"""Joining the ranks in a process group, and making an error on one rank end them all."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from composer.utils import dist, get_device

from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.parallel import to_device
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.hardware import Hardware

T = TypeVar("T")


@contextmanager
def process_group(recipe: Recipe) -> Iterator[None]:
    """Choose this rank's device and join the other ranks. FSDP needs a process group even for a single rank."""
    device = get_device(None)
    was_up = dist.is_initialized()
    if device.name == "cpu" and dist.get_local_world_size() > 1 and "OMP_NUM_THREADS" not in os.environ:
        # Each rank would start a thread for every core, and they would spin waiting for one another.
        torch.set_num_threads(max(1, torch.get_num_threads() // dist.get_local_world_size()))
    if recipe.parallelism in ("fsdp", "hsdp") or dist.get_world_size() > 1:
        dist.initialize_dist(device, recipe.dist_timeout)
    yield
    # A failure skips this, since the barrier could wait for ever on a rank that is still in a collective.
    if dist.is_initialized() and not was_up:
        barrier()
        torch.distributed.destroy_process_group()


def torch_device() -> torch.device:
    """Return this rank's device."""
    if torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


def barrier() -> None:
    """Wait for every rank. Composer's own barrier leaves NCCL to guess this rank's GPU, and torch warns of that."""
    if dist.is_initialized() and torch.cuda.is_available():
        torch.distributed.barrier(device_ids=[torch.cuda.current_device()])
    else:
        dist.barrier()


def true_on_any_rank(flags: Sequence[bool]) -> list[bool]:
    """Return for each flag whether some rank has it set. A rank that is alone does not wait for its GPU."""
    if dist.get_world_size() == 1:
        return list(flags)
    counts = to_device(torch.tensor(flags, dtype=torch.int), torch_device())
    dist.all_reduce(counts, reduce_operation="MAX")
    return [bool(count) for count in counts.tolist()]


def first_of_any_rank(failure: str | None) -> str | None:
    """Give every rank the failure of the first rank that has one, or None if none has."""
    return next(filter(None, dist.all_gather_object(failure)), None)


def find_hardware(recipe: Recipe) -> Hardware:
    """The hardware of this job. Its `memory` is that of the rank that has the least."""
    node_ranks = dist.get_local_world_size()
    gpu = torch.cuda.is_available()
    if gpu:
        memory = torch.cuda.get_device_properties(torch_device()).total_memory
    else:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // node_ranks
    return Hardware(recipe, dist.get_world_size(), gpu, node_ranks, min(dist.all_gather_object(memory)))


def is_first() -> bool:
    return dist.get_global_rank() == 0


def on_every_rank(work: Callable[[], T], gather: Callable[[Any], list[Any]] = dist.all_gather_object) -> T:
    """Do `work`, which must use no collective. If it fails on any rank, raise on all, so that none is left waiting."""
    try:
        result = work()
    except (UserError, RunFailed, RunPaused, OSError) as error:
        gather(error)
        raise
    except Exception as error:  # This one may not survive pickling.
        gather(RuntimeError(f"Rank {dist.get_global_rank()} failed with {error!r}"))
        raise
    if failure := next(filter(None, gather(None)), None):
        raise failure
    return result


def on_first_rank(work: Callable[[], T]) -> T:
    """Do `work` on rank 0 alone, and give every rank its result or its failure."""
    result = on_every_rank(lambda: work() if is_first() else None)
    return dist.all_gather_object(result)[0]

"""Workarounds for torch's distributed packages."""

import errno
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.checkpoint import CheckpointException
from torch.distributed.fsdp._fully_shard._fsdp_param_group import FSDPParamGroup

# The next three workarounds are for the pinned stack, and do nothing on a torch that has fixed these faults.
_TORCH_IS_FIXED = torch.__version__ >= "2.11"  # torch's own type of string, which compares as a version


@cache
def average_over_gloo() -> None:
    """Make gloo average when FSDP2 asks it to.

    Its reduce-scatter sums instead, so CPU gradients would be world-size times too big. Its all-reduce, which
    HSDP uses between replicas, refuses.
    """
    if _TORCH_IS_FIXED:
        return
    reduce_scatter = dist.reduce_scatter_tensor
    all_reduce = dist.all_reduce

    @wraps(reduce_scatter)
    def scattering(
        output: Tensor, input: Tensor, op: Any = dist.ReduceOp.SUM, group: Any = None, async_op: bool = False
    ) -> Any:
        if op == dist.ReduceOp.AVG and dist.get_backend(group) == "gloo":
            input = input / dist.get_world_size(group)
            op = dist.ReduceOp.SUM
        return reduce_scatter(output, input, op, group, async_op)

    @wraps(all_reduce)
    def reducing(
        tensor: Tensor, op: Any = dist.ReduceOp.SUM, group: Any = None, async_op: bool = False
    ) -> Any:
        if op == dist.ReduceOp.AVG and dist.get_backend(group) == "gloo":
            tensor.div_(dist.get_world_size(group))
            op = dist.ReduceOp.SUM
        return all_reduce(tensor, op, group, async_op)

    dist.reduce_scatter_tensor = scattering
    dist.all_reduce = reducing


def give_cpu_streams_events() -> None:
    """Make torch's CPU stand-in for a CUDA stream record an event. Its None fails an assertion in HSDP."""
    if not _TORCH_IS_FIXED:
        stream: Any = torch.cpu.Stream
        stream.record_event = lambda _: torch.cpu.Event()


@cache
def allow_narrow_frozen_weights() -> None:
    """Let an FSDP2 unit hold frozen bf16 weights beside trained fp32 ones.

    It insists on one dtype for all, though it needs that only to reduce the trained ones' gradients.
    """
    if _TORCH_IS_FIXED:
        return
    original = FSDPParamGroup._init_mp_dtypes

    @wraps(original)
    def of_the_trained(self: FSDPParamGroup) -> None:
        held = self.fsdp_params
        for each in held:
            each.init_dtype_attrs(self.mp_policy)
        self.fsdp_params = [each for each in held if each.sharded_param.requires_grad] or held
        try:
            original(self)
        finally:
            self.fsdp_params = held

    FSDPParamGroup._init_mp_dtypes = of_the_trained  # type: ignore[method-assign]


def keep_from_ddp(model: nn.Module, tensors: Iterable[Tensor]) -> None:
    """Make DDP ignore these buffers and parameters, which need no synchronising. It has no public way to do so."""
    spared = set(map(id, tensors))
    named = *model.named_buffers(), *model.named_parameters()
    names = [name for name, tensor in named if id(tensor) in spared]
    earlier = getattr(model, "_ddp_params_and_buffers_to_ignore", ())
    vars(model)["_ddp_params_and_buffers_to_ignore"] = [*earlier, *names]


@contextmanager
def plain_checkpoint_errors() -> Iterator[None]:
    """Around `dcp.save` and `dcp.load`: raise a failed write as the OSError that it was, on every rank.

    It arrives in a BaseException, and from torch's zip writer as a RuntimeError that has lost its errno.

    This also hides their warnings of their own use of TypedStorage, and of being in a single process. The filter
    outlasts the block, for the sake of a saving thread: `warnings.catch_warnings` would swap all threads' filters.
    """
    warnings.filterwarnings(
        "ignore", "torch.distributed is (disabled|unavailable)|TypedStorage is deprecated"
    )
    try:
        yield
    except CheckpointException as failure:
        for error, _ in failure.failures.values():
            cause: BaseException | None = error
            while cause is not None:
                if isinstance(cause, OSError):
                    raise cause from None
                cause = cause.__context__
            if "unexpected pos" in str(error) or "file write failed" in str(error):
                raise OSError(errno.ENOSPC, "The write was cut short, as on a full disk") from None
        raise

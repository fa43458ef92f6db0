"""Remedies for torch's distributed packages."""

import errno
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.distributed.checkpoint import CheckpointException


@cache
def average_gloo_reduce_scatter() -> None:
    """gloo sums where FSDP2 asks it to average, so CPU gradients come out world-size times too big."""
    original = dist.reduce_scatter_tensor

    @wraps(original)
    def averaging(
        output: Tensor, input: Tensor, op: Any = dist.ReduceOp.SUM, group: Any = None, async_op: bool = False
    ) -> Any:
        if op == dist.ReduceOp.AVG and dist.get_backend(group) == "gloo":
            input, op = input / dist.get_world_size(group), dist.ReduceOp.SUM
        return original(output, input, op, group, async_op)

    dist.reduce_scatter_tensor = averaging


def keep_from_ddp(model: nn.Module, buffers: Iterable[Tensor]) -> None:
    """DDP broadcasts buffers before each forward pass, and has no public way to leave out those that agree."""
    spared = set(map(id, buffers))
    names = [name for name, buffer in model.named_buffers() if id(buffer) in spared]
    vars(model)["_ddp_params_and_buffers_to_ignore"] = [
        *getattr(model, "_ddp_params_and_buffers_to_ignore", ()),
        *names,
    ]


@contextmanager
def plain_checkpoint_errors() -> Iterator[None]:
    """Around `dcp.save` and `dcp.load`: raise a failed write as the OSError that it was, on every rank.

    It arrives in a BaseException, and from torch's zip writer as a RuntimeError that has lost its errno.
    """
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", "torch.distributed is (disabled|unavailable)|TypedStorage is deprecated"
            )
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

"""The settings of `torch.compile` that torch has only under private names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch._dynamo
import torch.fx.experimental._config
from torch import Tensor


def let_vary(tensor: Tensor) -> Tensor:
    """Tell the compiler that this tensor's first size changes from call to call, so that it compiles once."""
    torch._dynamo.maybe_mark_dynamic(tensor, 0)
    return tensor


@contextmanager
def compiler_settings(*, forgiving: bool) -> Iterator[None]:
    """Start with no graphs, and with the settings that layers compiled one by one need.

    If `forgiving`, a function that the compiler fails on runs uncompiled, with a warning.
    """
    torch.compiler.reset()  # an earlier run's graphs would count toward the limit
    settings = {
        # DDP would cut each layer's graph at its buckets. It overlaps well enough between the layers.
        "optimize_ddp": False,
        # Only tensors' sizes vary, and never a number such as a norm's epsilon or a window.
        "specialize_int": True,
        "specialize_float": True,
        # The votes' hooks reach the padding mask through a module, and its length varies with the batch's.
        "force_nn_module_property_static_shapes": False,
        # A frozen first layer, checkpointing, windows and a shrinking microbatch multiply to more than 8 graphs.
        "recompile_limit": 32,
        "suppress_errors": forgiving,
    }
    # By default, sizes that happen to be equal in the first batch are assumed to stay equal.
    shapes: Any = torch.fx.experimental._config
    with torch._dynamo.config.patch(settings), shapes.patch(use_duck_shape=False):
        yield

"""torch's flash kernel for sequences of unequal length, to which torch 2.7 has no public way in.

SDPA reaches the kernel only through nested tensors, which take no sliding window and wait for the device to
learn their lengths. The operator has its own gradient, and `torch.compile` can trace it.
"""

import torch
from torch import Tensor


def flash_varlen(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    edges: Tensor,
    longest: int,
    *,
    window: int | None,
    scale: float,
    dropout: float,
) -> Tensor:
    """Causal attention within each sequence: (tokens, heads, head size), cut at the int32 offsets `edges`.

    A token sees `window` tokens, itself included. The keys and values may have fewer heads than the queries.
    """
    left, right = (None, None) if window is None else (window - 1, 0)
    return torch.ops.aten._flash_attention_forward(
        query,
        key,
        value,
        edges,
        edges,
        longest,
        longest,
        dropout,
        is_causal=True,
        return_debug_mask=False,
        scale=scale,
        window_size_left=left,
        window_size_right=right,
    )[0]

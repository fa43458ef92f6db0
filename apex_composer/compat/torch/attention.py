"""torch's attention kernels, where they have no public way in or differ between its versions."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import flex_attention

_PINNED = torch.__version__ < "2.11"  # torch's own type of string, which compares as a version


def cudnn_layout(tensor: Tensor) -> Tensor:
    """Make an input of cuDNN contiguous for torch 2.7's compiler, which expects that of the output that follows it."""
    if _PINNED and torch.compiler.is_compiling():
        return tensor.contiguous()
    return tensor


def flex_with_log_sums(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    change_score: Callable[..., Tensor],
    mask: flex_attention.BlockMask,
    scale: float,
) -> tuple[Tensor, Tensor]:
    """FlexAttention's output, and the logarithm of each query's sum in the softmax."""
    given = query, key, value, change_score, mask, scale
    # A short microbatch would get the kernel for decoding, which the trial has not tried.
    options: dict[str, Any] = {"enable_gqa": True, "kernel_options": {"FORCE_USE_FLEX_ATTENTION": True}}
    if _PINNED:
        return flex_attention.flex_attention(*given, **options, return_lse=True)
    wanted = flex_attention.AuxRequest(lse=True)
    output, more = flex_attention.flex_attention(*given, **options, return_aux=wanted)
    assert more.lse is not None
    return output, more.lse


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

    SDPA reaches this kernel only through nested tensors, which take no sliding window and wait for the device to
    learn their lengths. The private operator has its own gradient, and `torch.compile` can trace it.
    """
    left = right = None
    if window is not None:
        left = window - 1
        right = 0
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

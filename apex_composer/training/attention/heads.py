"""Context parallelism by exchanging heads, as in DeepSpeed Ulysses (Jacobs et al., 2023).

Outside attention, each rank of a group has a part of every row, with all its heads. Inside, it has whole rows with
a part of the heads. So every kernel works as it does on one rank, with documents, windows, caps and sinks.
"""

import math
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from apex_composer.parallel import ContextGroup

_TOKENS = 1
_HEADS = 2


def kv_copies(kv_heads: int, ranks: int) -> int:
    """Return how often each KV head is repeated, so that every rank gets those of its queries."""
    return math.lcm(kv_heads, ranks) // kv_heads


def with_whole_rows(query: Tensor, key: Tensor, value: Tensor, context: ContextGroup) -> list[Tensor]:
    """Exchange (rows, heads, this rank's tokens, head size) for (rows, this rank's heads, length, head size)."""
    exchanged = []
    for each in (query, key, value):
        each = each.transpose(1, 2)
        copies = kv_copies(each.shape[_HEADS], context.size)
        each = each[:, :, :, None].expand(-1, -1, -1, copies, -1).flatten(2, 3)
        exchanged.append(_exchange(each, _HEADS, _TOKENS, context).transpose(1, 2))
    return exchanged


def with_all_heads(output: Tensor, context: ContextGroup) -> Tensor:
    """Exchange (rows, length, this rank's heads, head size) for (rows, this rank's tokens, heads, head size)."""
    return _exchange(output, _TOKENS, _HEADS, context)


def _exchange(values: Tensor, cut: int, join: int, context: ContextGroup) -> Tensor:
    """Send each rank a piece along the axis `cut`, and put the pieces that arrive together along `join`."""
    pieces = values.unflatten(cut, (context.size, -1)).movedim(cut, 0)
    arrived = _AllToAll.apply(pieces, context.group)
    return arrived.movedim(0, join).flatten(join, join + 1)


def _all_to_all(pieces: Tensor, group: Any) -> Tensor:
    pieces = pieces.contiguous()
    arrived = torch.empty_like(pieces)
    dist.all_to_all_single(arrived, pieces, group=group)
    return arrived


class _AllToAll(torch.autograd.Function):
    """Sends piece i to rank i. The gradients go back by the same exchange."""

    @staticmethod
    def forward(ctx: Any, pieces: Tensor, group: Any) -> Tensor:
        ctx.group = group
        return _all_to_all(pieces, group)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _all_to_all(grad, ctx.group), None

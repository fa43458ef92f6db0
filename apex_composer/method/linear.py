"""A projection that computes with W[N] + Mᵀ·W[P] in place of W[N].

The expansion is done on the weight, so its cost does not grow with the tokens. The backward pass
expands again: keeping the expanded weight would hold a whole copy of the model and undo FSDP.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from apex_composer.method.operator import borrow, borrow_backward

ROWS, COLUMNS = 0, 1


def _slices(weight: Tensor, axis: int, index: Tensor) -> Tensor:
    """(len(index), features), whether they are the weight's rows or its columns."""
    return weight.index_select(axis, index).movedim(axis, 0).contiguous()


def expand(
    weight: Tensor, axis: int, factors: Sequence[Tensor], strong: Tensor, weak: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """A copy of `weight` whose weak slices have borrowed from its strong ones, and `borrow`'s inputs."""
    borrowed, inputs = borrow(factors, _slices(weight, axis, strong))
    return weight.index_add(axis, weak, borrowed.movedim(0, axis)), inputs


class _ExpandedProduct(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        axis: int,
        strong: Tensor,
        weak: Tensor,
        *factors: Tensor,
    ) -> Tensor:
        ctx.save_for_backward(x, weight, *factors)
        # Not saved with the others: DDP rewrites buffers at each forward, which autograd takes for a change.
        ctx.axis, ctx.strong, ctx.weak = axis, strong, weak
        with torch.autocast(x.device.type, enabled=False):
            return F.linear(x, expand(weight, axis, factors, strong, weak)[0].to(x.dtype), bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, *factors = ctx.saved_tensors
        axis, flat_grad = ctx.axis, grad.reshape(-1, grad.shape[-1])
        with torch.autocast(x.device.type, enabled=False):
            expanded, inputs = expand(weight, axis, factors, ctx.strong, ctx.weak)
            x_grad = grad @ expanded.to(x.dtype) if ctx.needs_input_grad[0] else None
            del expanded
            weight_grad = (flat_grad.T @ x.reshape(-1, x.shape[-1])).to(weight.dtype)
            strong_grad, factor_grads = borrow_backward(factors, inputs, _slices(weight_grad, axis, ctx.weak))
            weight_grad.index_add_(axis, ctx.strong, strong_grad.movedim(0, axis))
        bias_grad = flat_grad.sum(0) if ctx.needs_input_grad[2] else None
        return x_grad, weight_grad, bias_grad, None, None, None, *factor_grads


class ExpandedLinear(nn.Linear):
    """What a site's `nn.Linear` becomes. Its parameters and their names stay as they were."""

    # In a tuple, or torch would register the site's one operator under each of its projections.
    expansion: tuple[Any, int]

    def forward(self, input: Tensor) -> Tensor:
        expansion, axis = self.expansion
        factors, strong, weak = expansion.live_factors(), expansion.strong, expansion.weak
        bias: Tensor | None = self.bias
        device = input.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else input.dtype
        if bias is not None:
            if axis == ROWS:
                with torch.autocast(device, enabled=False):
                    bias = expand(bias[:, None], ROWS, factors, strong, weak)[0][:, 0]
            bias = bias.to(dtype)
        return _ExpandedProduct.apply(input.to(dtype), self.weight, bias, axis, strong, weak, *factors)

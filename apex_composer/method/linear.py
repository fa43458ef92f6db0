"""A projection that computes with W[N] + Mᵀ·W[P] in place of W[N], and with its trained slices if it has any.

The expansion is done on the weight, so its cost does not grow with the tokens. The backward pass
expands again: keeping the expanded weight would hold a whole copy of the model and undo FSDP.

Throughout, `rows` is (units' rows, features) in the order P, N, the rest, whether the units own rows
or columns of the weight; `index` says where each lies in it; and `size` is the number of rows in P.
"""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from apex_composer.method.operator import borrow, borrow_backward

ROWS, COLUMNS = 0, 1


def rows_of(weight: Tensor, axis: int, index: Tensor) -> Tensor:
    return weight.index_select(axis, index).movedim(axis, 0).contiguous()


def expand(
    rows: Tensor, size: int, factors: Sequence[Tensor], gain: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """`rows` after N has borrowed from P, and `borrow`'s inputs. `gain` is each gain minus 1, for P and N."""
    if not factors:
        return rows, []
    borrowed, inputs = borrow(factors, rows[:size])
    expanded = rows.clone()
    if gain is not None:
        expanded[: 2 * size] += gain[:, None] * rows[: 2 * size]
    expanded[size : 2 * size] += borrowed
    return expanded, inputs


def _with_rows(weight: Tensor, dtype: torch.dtype, axis: int, index: Tensor, rows: Tensor) -> Tensor:
    return weight.to(dtype, copy=True).index_copy_(axis, index, rows.to(dtype).movedim(0, axis))


class _ExpandedProduct(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        slices: Tensor | None,
        gain: Tensor | None,
        axis: int,
        index: Tensor,
        size: int,
        *factors: Tensor,
    ) -> Tensor:
        # Trained columns need only their own features of the input.
        kept = x.index_select(-1, index) if slices is not None and axis == COLUMNS else x
        ctx.save_for_backward(kept, weight, slices, gain, *factors)
        # Not saved with the others: DDP rewrites buffers at each forward, which autograd takes for a change.
        ctx.axis, ctx.index, ctx.size = axis, index, size
        with torch.autocast(x.device.type, enabled=False):
            rows = rows_of(weight, axis, index) if slices is None else slices
            return F.linear(
                x, _with_rows(weight, x.dtype, axis, index, expand(rows, size, factors, gain)[0]), bias
            )

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, slices, gain, *factors = ctx.saved_tensors
        axis, index, size = ctx.axis, ctx.index, ctx.size
        flat_x, flat_grad = x.reshape(-1, x.shape[-1]), grad.reshape(-1, grad.shape[-1])
        x_grad = weight_grad = gain_grad = None
        factor_grads: list[Tensor] = []
        with torch.autocast(x.device.type, enabled=False):
            rows = rows_of(weight, axis, index) if slices is None else slices
            expanded, inputs = expand(rows, size, factors, gain)
            if ctx.needs_input_grad[0]:
                x_grad = grad @ _with_rows(weight, x.dtype, axis, index, expanded)
            if slices is None:
                weight_grad = (flat_grad.T @ flat_x).to(weight.dtype)
                rows_grad = rows_of(weight_grad, axis, index)
            elif axis == ROWS:
                rows_grad = (flat_grad.index_select(1, index).T @ flat_x).to(slices.dtype)
            else:
                rows_grad = (flat_x.T @ flat_grad).to(slices.dtype)
            if factors:
                strong_grad, factor_grads = borrow_backward(factors, inputs, rows_grad[size : 2 * size])
                if gain is not None:
                    gain_grad = (rows_grad[: 2 * size] * rows[: 2 * size]).sum(1)
                    rows_grad[: 2 * size] += gain[:, None] * rows_grad[: 2 * size]
                rows_grad[:size] += strong_grad
            if weight_grad is not None:
                weight_grad.index_copy_(axis, index, rows_grad.movedim(0, axis))
        bias_grad = flat_grad.sum(0) if ctx.needs_input_grad[2] else None
        slices_grad = None if slices is None else rows_grad
        return x_grad, weight_grad, bias_grad, slices_grad, gain_grad, None, None, None, *factor_grads


class ExpandedLinear(nn.Linear):
    """What a site's `nn.Linear` becomes. Its parameters and their names stay as they were."""

    # In a tuple, or torch would register the site's one operator under each of its projections.
    expansion: tuple[Any, str, int]

    def forward(self, input: Tensor) -> Tensor:
        expansion, name, axis = self.expansion
        index, size, (factors, gain) = expansion.index, expansion.size, expansion.operator(name)
        bias: Tensor | None = self.bias
        device = input.device.type
        dtype = torch.get_autocast_dtype(device) if torch.is_autocast_enabled(device) else input.dtype
        if bias is not None:
            if axis == ROWS:
                own = expansion.slice(name, "bias")
                with torch.autocast(device, enabled=False):
                    rows = expand((bias[index] if own is None else own)[:, None], size, factors, gain)[0]
                bias = bias.index_copy(0, index, rows[:, 0])
            bias = bias.to(dtype)
        slices = expansion.slice(name, "weight")
        return _ExpandedProduct.apply(
            input.to(dtype), self.weight, bias, slices, gain, axis, index, size, *factors
        )

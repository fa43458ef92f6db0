"""A projection that computes with W[N] + Mᵀ·W[P] in place of W[N], and with its trained slices if it has any.

The expansion is done on the weight, so its cost does not grow with the tokens. The backward pass
expands again: keeping the expanded weight would hold a whole copy of the model and undo FSDP.

Throughout, `rows` is (units' rows, features) in the order P, N, the rest, whether the units own rows
or columns of the weight; `index` says where each lies in it; and `size` is the number of rows in P.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from apex_composer.method.operator import borrow, borrow_backward

ROWS, COLUMNS = 0, 1
Place = tuple[int, Tensor, int]  # axis, index, size


def compute_dtype(x: Tensor) -> torch.dtype:
    """What a product with `x` runs in. A custom autograd function has to make autocast's cast itself."""
    return torch.get_autocast_dtype(x.device.type) if torch.is_autocast_enabled(x.device.type) else x.dtype


def rows_of(weight: Tensor, axis: int, index: Tensor) -> Tensor:
    return weight.index_select(axis, index).movedim(axis, 0).contiguous()


def _as_in_weight(rows: Tensor, axis: int) -> Tensor:
    return rows.movedim(0, axis).contiguous()


def _change(
    rows: Tensor, size: int, factors: Sequence[Tensor], gain: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """What is added to N, or with gains to P and N; and `borrow`'s inputs. `gain` is each gain less 1."""
    borrowed, inputs = borrow(factors, rows[:size])
    if gain is None:
        return borrowed, inputs
    return gain[:, None] * rows[: 2 * size] + F.pad(borrowed, (0, 0, size, 0)), inputs


def expand(
    rows: Tensor, size: int, factors: Sequence[Tensor], gain: Tensor | None
) -> tuple[Tensor, list[Tensor]]:
    """`rows` after N has borrowed from P, and `borrow`'s inputs."""
    if not factors:
        return rows, []
    (change, inputs), expanded = _change(rows, size, factors, gain), rows.clone()
    expanded[2 * size - len(change) : 2 * size] += change
    return expanded, inputs


def _edit(
    weight: Tensor, slices: Tensor | None, gain: Tensor | None, factors: Sequence[Tensor], place: Place
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Where the weight that computes differs from `weight`, its values there, and `borrow`'s inputs."""
    axis, index, size = place
    if slices is not None:
        rows, inputs = expand(slices, size, factors, gain)
        return index, _as_in_weight(rows, axis), inputs
    change, inputs = _change(
        rows_of(weight, axis, index[:size] if gain is None else index), size, factors, gain
    )
    at = index[2 * size - len(change) :]
    return at, weight.index_select(axis, at).add_(_as_in_weight(change, axis)), inputs


def _with_edit(
    use: Callable[[Tensor], Tensor],
    weight: Tensor,
    axis: int,
    at: Tensor,
    values: Tensor,
    copy_as: torch.dtype | None,
) -> Tensor:
    """`use` the weight with `values` standing at `at`. With no copy, those slices are written and put back."""
    if copy_as is not None:
        return use(weight.to(copy_as, copy=True).index_copy_(axis, at, values.to(copy_as)))
    data = weight.data  # to autograd nothing has changed, and so it will be
    kept = data.index_select(axis, at)
    try:
        return use(data.index_copy_(axis, at, values))
    finally:
        data.index_copy_(axis, at, kept)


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
        copy_as: torch.dtype | None,
        *factors: Tensor,
    ) -> Tensor:
        # Trained columns need only their own features of the input.
        kept = x.index_select(-1, index) if slices is not None and axis == COLUMNS else x
        ctx.save_for_backward(kept, weight, slices, gain, *factors)
        # Not saved with the others: DDP rewrites buffers at each forward, which autograd takes for a change.
        ctx.axis, ctx.index, ctx.size, ctx.copy_as = axis, index, size, copy_as
        with torch.autocast(x.device.type, enabled=False):
            at, values, _ = _edit(weight, slices, gain, factors, (axis, index, size))
            return _with_edit(lambda edited: F.linear(x, edited, bias), weight, axis, at, values, copy_as)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, slices, gain, *factors = ctx.saved_tensors
        axis, index, size = ctx.axis, ctx.index, ctx.size
        flat_x, flat_grad = x.reshape(-1, x.shape[-1]), grad.reshape(-1, grad.shape[-1])
        x_grad = weight_grad = slices_grad = gain_grad = None
        factor_grads: list[Tensor] = []
        with torch.autocast(x.device.type, enabled=False):
            at, values, inputs = _edit(weight, slices, gain, factors, (axis, index, size))
            if ctx.needs_input_grad[0]:
                x_grad = _with_edit(lambda edited: grad @ edited, weight, axis, at, values, ctx.copy_as)
            if slices is None:
                weight_grad = (flat_grad.T @ flat_x).to(weight.dtype)
                changed_grad = rows_of(weight_grad, axis, at)
            else:
                product = (
                    flat_grad.index_select(1, index).T @ flat_x if axis == ROWS else flat_x.T @ flat_grad
                )
                slices_grad = product.to(slices.dtype)
                changed_grad = slices_grad[: 2 * size]
            if factors:
                more, factor_grads = borrow_backward(factors, inputs, changed_grad[-size:])
                if gain is not None:
                    rows = rows_of(weight, axis, index) if slices is None else slices[: 2 * size]
                    gain_grad = (changed_grad * rows).sum(1)
                    more = gain[:, None] * changed_grad + F.pad(more, (0, 0, 0, size))
                if weight_grad is not None:
                    at = index[: len(more)]
                    total = weight_grad.index_select(axis, at).add_(_as_in_weight(more, axis))
                    weight_grad.index_copy_(axis, at, total)
                elif slices_grad is not None:
                    slices_grad[: len(more)] += more
        bias_grad = flat_grad.sum(0) if ctx.needs_input_grad[2] else None
        return x_grad, weight_grad, bias_grad, slices_grad, gain_grad, None, None, None, None, *factor_grads


class ExpandedLinear(nn.Linear):
    """What a site's `nn.Linear` becomes. Its parameters and their names stay as they were."""

    # In a tuple, or torch would register the site's one operator under each of its projections.
    expansion: tuple[Any, str, int]

    def forward(self, input: Tensor) -> Tensor:
        expansion, name, axis = self.expansion
        index, size, (factors, gain) = expansion.index, expansion.size, expansion.operator(name)
        bias: Tensor | None = self.bias
        device = input.device.type
        dtype = compute_dtype(input)
        if bias is not None:
            if axis == ROWS:
                own = expansion.slice(name, "bias")
                with torch.autocast(device, enabled=False):
                    rows = expand((bias[index] if own is None else own)[:, None], size, factors, gain)[0]
                bias = bias.index_copy(0, index, rows[:, 0])
            bias = bias.to(dtype)
        # Only training edits the weight in place: inference may share the model between threads.
        in_place = (
            torch.is_grad_enabled() and dtype == self.weight.dtype and not torch.compiler.is_compiling()
        )
        slices, copy_as = expansion.slice(name, "weight"), None if in_place else dtype
        return _ExpandedProduct.apply(
            input.to(dtype), self.weight, bias, slices, gain, axis, index, size, copy_as, *factors
        )

"""A frozen projection of which some rows or columns train. APEX under a budget and S²FT both use it.

The trained values are a parameter of their own, the slices, so that the rest of the weight needs no gradient and
no optimizer state. Slices are (trained rows or columns, features), and `index` says where each lies in the weight.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from apex_composer.model.sites import COLUMNS, ROWS, Span


def compute_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype that a product with `x` runs in. A custom autograd function must make autocast's cast itself."""
    return torch.get_autocast_dtype(x.device.type) if torch.is_autocast_enabled(x.device.type) else x.dtype


def rows_of(weight: Tensor, axis: int, index: Tensor) -> Tensor:
    """Copy out a weight's rows or columns at `index`, as (len(index), features)."""
    return weight.index_select(axis, index).movedim(axis, 0).contiguous()


def write_rows(weight: Tensor, axis: int, index: Tensor, rows: Tensor) -> Tensor:
    """Write what `rows_of` returns back into the weight, in place, and return the weight."""
    return weight.index_copy_(axis, index, rows.movedim(0, axis).to(weight.dtype).contiguous())


def _with_slices(weight: Tensor, axis: int, index: Tensor, slices: Tensor, dtype: torch.dtype) -> Tensor:
    # Nothing reads the weight's own values at `index`, so where no cast is needed, no copy is either.
    in_place = weight.dtype == dtype and not torch.compiler.is_compiling()
    return write_rows(weight.data if in_place else weight.to(dtype, copy=True), axis, index, slices)


class _SlicedProduct(torch.autograd.Function):
    """`F.linear` with the slices put into the weight. Backward does that again, as keeping it would copy the model."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, slices: Tensor, axis: int, index: Tensor
    ) -> Tensor:
        # Trained columns need only their own features of the input.
        ctx.save_for_backward(x.index_select(-1, index) if axis == COLUMNS else x, weight, slices)
        # Not saved with the others: DDP rewrites buffers at each forward, which autograd takes for a change.
        ctx.axis, ctx.index = axis, index
        with torch.autocast(x.device.type, enabled=False):
            return F.linear(x, _with_slices(weight, axis, index, slices, x.dtype), bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight, slices), axis, index = ctx.saved_tensors, ctx.axis, ctx.index
        flat_x, flat_grad = x.reshape(-1, x.shape[-1]), grad.reshape(-1, grad.shape[-1])
        with torch.autocast(x.device.type, enabled=False):
            x_grad = None
            if ctx.needs_input_grad[0]:
                x_grad = grad @ _with_slices(weight, axis, index, slices, x.dtype)
            product = flat_grad.index_select(1, index).T @ flat_x if axis == ROWS else flat_x.T @ flat_grad
        bias_grad = flat_grad.sum(0) if ctx.needs_input_grad[2] else None
        return x_grad, None, bias_grad, product.to(slices.dtype), None, None


class SlicedLinear(nn.Linear):
    """The class that an nn.Linear takes while it has trained slices. Its parameters and their names do not change."""

    # Each span that trains, with its site's `Expansion`. A fused projection has several.
    sliced_by: tuple[tuple[Any, Span], ...]

    def forward(self, input: Tensor) -> Tensor:
        dtype, axis = compute_dtype(input), self.sliced_by[0][1].axis
        index = _joined([span.place(owner.index) for owner, span in self.sliced_by])
        bias: Tensor | None = self.bias
        if bias is not None:
            bias = bias.to(dtype)
            if axis == ROWS:
                bias = bias.index_copy(0, index, self._slices("bias").to(dtype))
        return _SlicedProduct.apply(input.to(dtype), self.weight, bias, self._slices("weight"), axis, index)

    def _slices(self, part: str) -> Tensor:
        return _joined([owner.slices[f"{span.role}_{part}"] for owner, span in self.sliced_by])


def _joined(tensors: list[Tensor]) -> Tensor:
    return tensors[0] if len(tensors) == 1 else torch.cat(tensors)

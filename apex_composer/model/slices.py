"""A frozen projection of which some rows or columns train. APEX under a budget and S²FT both use it.

The trained values are a parameter of their own, the slices, so that the rest of the weight needs no gradient and
no optimizer state. Slices are (trained rows or columns, features), and `index` says where each lies in the weight.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from apex_composer.model.sites import COLUMNS, ROWS, Site, Span
from apex_composer.parallel import gathered, overwrite, sharded_like, to_device, update_all


def compute_dtype(x: Tensor) -> torch.dtype:
    """Return the dtype that a product with `x` runs in. A custom autograd function must make autocast's cast itself."""
    if torch.is_autocast_enabled(x.device.type):
        return torch.get_autocast_dtype(x.device.type)
    return x.dtype


def rows_of(weight: Tensor, axis: int, index: Tensor) -> Tensor:
    """Copy out a weight's rows or columns at `index`, as (len(index), features)."""
    return weight.index_select(axis, index).movedim(axis, 0).contiguous()


def write_rows(weight: Tensor, axis: int, index: Tensor, rows: Tensor) -> Tensor:
    """Write what `rows_of` returns back into the weight, in place, and return the weight."""
    return weight.index_copy_(axis, index, rows.movedim(0, axis).to(weight.dtype).contiguous())


def tensors_of(block: nn.Module, span: Span) -> dict[str, Tensor]:
    """Return the projection's weight, and its bias if the units own rows, since a bias has an entry for each row."""
    linear = getattr(block, span.module)
    if span.axis == ROWS and linear.bias is not None:
        return {"weight": linear.weight, "bias": linear.bias}
    return {"weight": linear.weight}


def projections(decoder: nn.Module, site: Site, *, sliced: bool = False) -> list[nn.Linear]:
    """Return each span's nn.Linear, or raise an error if its rows cannot be changed or, if `sliced`, trained."""
    found = []
    for span in site.spans:
        path = f"{site.block}.{span.module}"
        try:
            linear = decoder.get_submodule(path)
        except AttributeError:
            linear = nn.Identity()
        if (
            not isinstance(linear, nn.Linear)
            or type(linear.weight) is not nn.Parameter
            or linear.weight.shape[span.axis] != span.side
        ):
            raise ValueError(
                f"{path} is not the plain nn.Linear that the model's config describes. "
                "The rows of a quantised, pruned or adapter-wrapped projection cannot train: merge or undo that first."
            )
        if sliced and type(linear) is not nn.Linear:
            raise ValueError(
                f"{path} is a {type(linear).__name__}, and only a plain nn.Linear can train some of its rows. "
                "Train every weight, or use LoRA."
            )
        found.append(linear)
    return found


class ChosenUnits(nn.Module):
    """Some of a site's heads or channels. If the site says how many are `trained`, their rows train as slices.

    As a child of the attention or FFN it is saved and sharded, though it has no forward pass. Its shapes never
    change, so a choice of other units rebuilds neither the optimizer nor FSDP.
    """

    index: Tensor  # the units' rows or columns, counted within each span

    def __init__(self, block: nn.Module, site: Site, units: int) -> None:
        """Choose the site's first `units`. The block is not changed until `attach`."""
        super().__init__()
        self.site = site
        self._block = (block,)  # in a tuple, or it would become our child
        self._name = f"apex_{site.kind}"  # as in stored checkpoints, of any method
        device = getattr(block, site.last).weight.device
        self.register_buffer("index", torch.arange(units * site.width, device=device))

    def attach(self) -> None:
        """Become a child of the block, and put any slices in the place of their rows."""
        block = self._block[0]
        block.add_module(self._name, self)
        if not self.site.trained:
            self.slices = nn.ParameterDict()
            return
        self.slices = nn.ParameterDict(
            {
                key: rows_of(base.detach(), span.axis, span.place(self.index))
                for key, base, span in self.owned_tensors()
            }
        )
        self._hooks = [
            block.register_state_dict_pre_hook(self._before_save),
            block.register_load_state_dict_pre_hook(self._before_load),
        ]
        for span in self.site.spans:
            # The module stays the same object, so hooks and references to it stay good.
            linear = getattr(block, span.module)
            linear.__class__ = SlicedLinear
            linear.sliced_by = (*getattr(linear, "sliced_by", ()), (self, span))

    def detach(self) -> None:
        """Leave the block as it was before `attach`. Call `write_slices` first."""
        delattr(self._block[0], self._name)
        if not self.slices:
            return
        for hook in self._hooks:
            hook.remove()
        for span in self.site.spans:
            # Every site in a fused projection is detached in turn, and the first makes it plain.
            linear = getattr(self._block[0], span.module)
            vars(linear).pop("sliced_by", None)
            linear.__class__ = nn.Linear

    def owned_tensors(self) -> Iterator[tuple[str, Tensor, Span]]:
        """Yield (key in `slices`, tensor, span) for each weight and bias in which the units have rows."""
        # Looked up each time: FSDP replaces the parameter objects, and float8 the modules.
        for span in self.site.spans:
            for part, tensor in tensors_of(self._block[0], span).items():
                yield f"{span.role}_{part}", tensor, span

    def unit_numbers(self) -> Tensor:
        return self.index[:: self.site.width] // self.site.width

    def choose(self, units: Tensor) -> None:
        """Move to these units, and take their slices from the weights. Call `write_slices` first."""
        rows = units[:, None] * self.site.width + torch.arange(self.site.width, device=units.device)
        self.index.copy_(to_device(rows.flatten(), self.index.device))
        if self.slices:
            for key, tensor, span in self.owned_tensors():
                overwrite(self.slices[key], rows_of(gathered(tensor), span.axis, span.place(self.index)))

    def is_intact(self) -> Tensor:
        """Whether `index` names distinct rows, which it does not after `to_empty`. The answer is on its device."""
        rows = self.index.sort().values
        return (rows[0] >= 0) & (rows[-1] < self.site.units * self.site.width) & (rows.diff() > 0).all()

    @torch.no_grad()
    def _before_save(self, *hook_arguments: object) -> None:
        """Write the slices into the weights before a state dict is made, so that its plain weights are the model.

        Sharded weights are left as they are: they would need a collective, and one rank may be asking alone.
        """
        if not self.index.is_meta and self.is_intact():
            for key, base, span in self.owned_tensors():
                if not isinstance(base, DTensor):
                    write_rows(base.data, span.axis, span.place(self.index), self.slices[key])

    def _before_load(self, block: nn.Module, loaded: dict[str, Tensor], prefix: str, *rest: object) -> None:
        """Take the slices from weights that come without them, as those of a checkpoint in several files may."""
        for key, _, span in self.owned_tensors():
            weight = loaded.get(f"{prefix}{span.module}.{key.rpartition('_')[2]}")
            name = f"{prefix}{self._name}.slices.{key}"
            if weight is not None and name not in loaded:
                rows = rows_of(gathered(weight), span.axis, span.place(self.index.to(weight.device)))
                loaded[name] = sharded_like(self.slices[key], rows)


def write_slices(chosen: Iterable[ChosenUnits]) -> None:
    """Write the trained slices into the model's own weights. Under FSDP2 every rank must call it."""

    def with_slices(units: ChosenUnits, key: str, span: Span, weight: Tensor) -> Tensor:
        return write_rows(weight, span.axis, span.place(units.index), gathered(units.slices[key]))

    update_all(
        (base, partial(with_slices, units, key, span))
        for units in chosen
        if units.slices
        for key, base, span in units.owned_tensors()
    )


def _with_slices(weight: Tensor, axis: int, index: Tensor, slices: Tensor, dtype: torch.dtype) -> Tensor:
    # Nothing reads the weight's own values at `index`, so where no cast is needed, no copy is either.
    if weight.dtype == dtype and not torch.compiler.is_compiling():
        return write_rows(weight.data, axis, index, slices)
    return write_rows(weight.to(dtype, copy=True), axis, index, slices)


class _SlicedProduct(torch.autograd.Function):
    """`F.linear` with the slices put into the weight. Backward does that again, as keeping it would copy the model."""

    @staticmethod
    def forward(
        ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None, slices: Tensor, axis: int, index: Tensor
    ) -> Tensor:
        needed = x
        if axis == COLUMNS:  # trained columns need only their own features of the input
            needed = x.index_select(-1, index)
        ctx.save_for_backward(needed, weight, slices)
        # Not saved with the others: DDP rewrites buffers at each forward, which autograd takes for a change.
        ctx.index = index
        ctx.axis = axis
        with torch.autocast(x.device.type, enabled=False):
            return F.linear(x, _with_slices(weight, axis, index, slices, x.dtype), bias)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, slices = ctx.saved_tensors
        flat_x = x.reshape(-1, x.shape[-1])
        flat_grad = grad.reshape(-1, grad.shape[-1])
        x_grad = bias_grad = None
        with torch.autocast(x.device.type, enabled=False):
            if ctx.needs_input_grad[0]:
                x_grad = grad @ _with_slices(weight, ctx.axis, ctx.index, slices, x.dtype)
            if ctx.axis == ROWS:
                product = flat_grad.index_select(1, ctx.index).T @ flat_x
            else:
                product = flat_x.T @ flat_grad
        if ctx.needs_input_grad[2]:
            bias_grad = flat_grad.sum(0)
        return x_grad, None, bias_grad, product.to(slices.dtype), None, None


class SlicedLinear(nn.Linear):
    """The class that an nn.Linear takes while it has trained slices. Its parameters and their names do not change."""

    # Each span that trains, with the units that it belongs to. A fused projection has several.
    sliced_by: tuple[tuple[ChosenUnits, Span], ...]

    def forward(self, input: Tensor) -> Tensor:
        dtype = compute_dtype(input)
        axis = self.sliced_by[0][1].axis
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
    if len(tensors) == 1:
        return tensors[0]
    return torch.cat(tensors)

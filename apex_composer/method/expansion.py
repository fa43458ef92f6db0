"""One site's operator, with the units that it joins: attaching it, aiming it, fusing it."""

import hashlib

import torch
from torch import Tensor, nn

from apex_composer.method.linear import COLUMNS, ROWS, ExpandedLinear, expand
from apex_composer.method.operator import OPERATORS, fresh_factors
from apex_composer.method.shards import overwrite, whole
from apex_composer.method.sites import Site


def projections(block: nn.Module, site: Site) -> list[tuple[nn.Linear, int]]:
    """The site's projections, each with the axis of its weight that the units own."""
    found = []
    for name in (*site.rows, *site.columns):
        linear, axis = block.get_submodule(name), ROWS if name in site.rows else COLUMNS
        if type(linear) is not nn.Linear or linear.weight.shape[axis] != site.units * site.width:
            raise ValueError(
                f"{site.block}.{name} is not the plain nn.Linear that the model's config describes. "
                "APEX cannot expand quantised, pruned or adapter-wrapped projections: merge or undo that first."
            )
        found.append((linear, axis))
    return found


class Expansion(nn.Module):
    """Lives in the attention or FFN module, so that FSDP gathers it together with the weights.

    Its shapes never change, so a new stage rebuilds neither the optimizer nor the FSDP wrapping.
    """

    strong: Tensor  # the rows (or columns) of the units in P, ascending
    weak: Tensor  # those of N
    active: Tensor  # 0 until the first selection

    def __init__(self, block: nn.Module, site: Site, operator: str) -> None:
        """Attach an idle operator to `block`."""
        super().__init__()
        self.site = site
        self.projections = projections(block, site)
        weight = self.projections[0][0].weight
        self.factors = nn.ParameterList(weight.new_zeros(shape) for shape in OPERATORS[operator](site.size))
        self.register_buffer("strong", torch.arange(site.size, device=weight.device))
        self.register_buffer("weak", torch.arange(site.size, 2 * site.size, device=weight.device))
        self.register_buffer("active", torch.zeros((), dtype=torch.long, device=weight.device))
        block.add_module(f"apex_{site.kind}", self)
        for linear, axis in self.projections:
            # The module stays the same object, so hooks and references to it stay good.
            linear.__class__ = ExpandedLinear
            vars(linear)["expansion"] = (self, axis)

    def detach(self, block: nn.Module) -> None:
        delattr(block, f"apex_{self.site.kind}")
        for linear, _ in self.projections:
            del vars(linear)["expansion"]
            linear.__class__ = nn.Linear

    def live_factors(self) -> list[Tensor]:
        # An idle operator stays in the graph, times 0: DDP and checkpoints need a gradient for everything.
        *first, last = self.factors
        return [*first, last * self.active]

    def units(self) -> tuple[list[int], list[int]]:
        """P and N."""
        width = self.site.width
        return (self.strong[::width] // width).tolist(), (self.weak[::width] // width).tolist()

    def aim(self, strong: Tensor, weak: Tensor, seed: int, stage: int) -> None:
        """Start a stage on these units, with a new D and M at zero."""
        for buffer, units in ((self.strong, strong), (self.weak, weak)):
            rows = units[:, None] * self.site.width + torch.arange(self.site.width, device=units.device)
            buffer.copy_(rows.flatten())
        self.active.fill_(1)
        digest = hashlib.sha256(f"{seed}/{stage}/{self.site.name}".encode()).digest()
        generator = torch.Generator().manual_seed(int.from_bytes(digest[:7]))
        shapes = [(factor.shape[0], factor.shape[1]) for factor in self.factors]
        for factor, value in zip(self.factors, fresh_factors(shapes, generator), strict=True):
            overwrite(factor, value)

    @torch.no_grad()
    def fuse(self) -> float:
        """Fold M into the weights, one at a time, and zero it. Returns ‖ΔW[N]‖ / ‖W[N]‖."""
        dtype = torch.promote_types(self.factors[0].dtype, torch.float32)
        factors = [whole(factor).to(dtype) for factor in self.factors]
        moved = size = 0.0
        for linear, axis in self.projections:
            has_bias = axis == ROWS and linear.bias is not None
            for parameter in (linear.weight, linear.bias) if has_bias else (linear.weight,):
                before = whole(parameter).to(dtype).reshape(len(parameter), -1)
                with torch.autocast(before.device.type, enabled=False):
                    after = expand(before, axis, factors, self.strong, self.weak)[0].to(parameter.dtype)
                weak_before = before.index_select(axis, self.weak)
                moved += (after.index_select(axis, self.weak) - weak_before).square().sum().item()
                size += weak_before.square().sum().item()
                overwrite(parameter, after.view(parameter.shape))
        self.factors[-1].zero_()
        return (moved / size) ** 0.5 if size else 0.0

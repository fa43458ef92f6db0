"""One site's state: its sets P and N, its operator and, under a budget, its trained slices."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from apex_composer.method.gains import GAIN_ON_N, gain_names
from apex_composer.method.settings import Settings
from apex_composer.model.seeds import seeded
from apex_composer.model.sites import KEY, OUTPUT_GATE, QUERY, ROWS, Site, Span
from apex_composer.model.slices import ChosenUnits
from apex_composer.parallel import overwrite

IDLE, ACTIVE = 0, 2  # the values of the `active` buffer, before and after the first selection


def factor_shapes(site: Site, settings: Settings) -> list[tuple[int, int]]:
    """Return the shapes of the operator's factors, which are D and R, M itself, or none."""
    if not settings.expands:
        return []
    if settings.operator == "dense":
        return [(site.size, site.size)]
    side = math.isqrt(site.size - 1) + 1
    return [(side * side, side)] * 2


class Expansion(ChosenUnits):
    """One site's operator γ. Its units are P, then N, then the others that a budget trains; each part ascends."""

    active: Tensor

    def __init__(self, block: nn.Module, site: Site, settings: Settings) -> None:
        """Attach an idle operator to `block`, and under a budget the slices of its first units."""
        super().__init__(block, site, site.trained or 2 * site.k)
        self.k = site.k if settings.expands else 0  # the units in each of P and N
        self.size = self.k * site.width  # their rows, and so the side of M
        self._settings = settings
        weight = getattr(block, site.last).weight
        self.factors = nn.ParameterList(weight.new_zeros(shape) for shape in factor_shapes(site, settings))
        self.gains = nn.ParameterDict(
            {name: weight.new_zeros(site.size) for name in gain_names(site, settings)}
        )
        self._gain_names = tuple(self.gains)
        self.register_buffer("active", torch.full((), IDLE, dtype=torch.long, device=weight.device))
        self.attach()

    def operator_parameters(self) -> list[Tensor]:
        """Return the factors and the gains, in a way that torch.compile can trace."""
        factors = [self.factors[number] for number in range(len(self.factors))]
        return factors + [self.gains[name] for name in self._gain_names]

    def parts(self) -> list["Part"]:
        """Return the tensors that hold W̃. They are the model's own, or under a budget the slices."""
        skipped = (QUERY, KEY, OUTPUT_GATE) if self._settings.attention == "value_output" else ()
        return [
            Part(self, self.slices.get(key, base), span)
            for key, base, span in self.owned_tensors()
            if self.size and span.role not in skipped
        ]

    def select_units(self, units: Tensor, seed: int, stage: int) -> None:
        """Begin a stage on `units`, as `votes.choose` orders them. Fuse first, which leaves R and so M at zero."""
        self.choose(units)
        self.active.fill_(ACTIVE)
        if len(self.factors) == 2:  # D is random (Eq. 15). The authors' code bounds it by 1/d.
            d = self.factors[0]
            divisor = d.shape[1] if self._settings.d_init == "1/d" else math.sqrt(d.shape[1])
            generator = seeded(seed, stage, self.site.name)
            uniform = torch.rand(d.shape, generator=generator, dtype=torch.float32, device="cpu")
            overwrite(d, (uniform * 2 - 1) / divisor)

    @torch.no_grad()
    def zero_operator(self) -> None:
        """Set M and the gains to zero and leave W̃ in the parameters, which makes it the new W (Eq. 16)."""
        for parameter in (*list(self.factors)[-1:], *self.gains.values()):
            parameter.zero_()


class Part(NamedTuple):
    """A weight or a bias that a site's operator expands."""

    expansion: Expansion
    tensor: Tensor
    span: Span

    @property
    def axis(self) -> int:
        """ROWS or COLUMNS, whichever the units own."""
        return ROWS if self.expansion.slices else self.span.axis

    def rows(self, which: int) -> Tensor:
        """Return where the rows of P or of N lie in the tensor."""
        first = which * self.expansion.size
        if self.expansion.slices:
            return torch.arange(first, first + self.expansion.size, device=self.tensor.device)
        return self.span.place(self.expansion.index[first : first + self.expansion.size])

    def operator_parameters(self) -> list[Tensor | None]:
        """Return M's factors, and with gains those on P and on N. Some projections have none on P."""
        found = list(self.expansion.factors)
        if gains := self.expansion.gains:
            found += [gains.get(self.span.role), gains[GAIN_ON_N]]
        return found


def expansions_of(model: nn.Module) -> list[Expansion]:
    """Return a model's expansions layer by layer, attention first. A stored optimizer's state is in that order."""
    found = [module for module in model.modules() if isinstance(module, Expansion)]
    return sorted(found, key=lambda each: (each.site.layer, each.site.kind == "ffn"))

"""The option `gains`: the authors' code also scales the rows of P and N, so that W̃ = (1 + g)·W + Eq. 14's term.

There is one g for N, and one for P in each of V, gate and up. It is stored without the 1, which bf16 would round it to.
"""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from apex_composer.method.operator import BySet, N, Operator, P, Term
from apex_composer.method.settings import Settings
from apex_composer.model.sites import GATE, UP, VALUE, Site

GAIN_ON_N = "weak"  # its name in stored state; a gain on P has the name of its span's role


def gain_names(site: Site, settings: Settings) -> list[str]:
    if not settings.gains:
        return []
    return [GAIN_ON_N, *(span.role for span in site.spans if span.role in (VALUE, GATE, UP))]


class OperatorWithGains(Operator):
    reads = changes = (P, N)

    def __init__(self, parameters: Sequence[Tensor], stored_dtype: torch.dtype) -> None:
        """`parameters` are M's factors, and then the gains on P and on N, each (tensors, rows)."""
        super().__init__(parameters[:-2])
        gains = torch.stack(list(parameters[-2:]))
        if gains.dtype != stored_dtype:
            # A 16-bit row follows its gain in steps that it can hold. Smaller ones would change the W that is
            # found by dividing W̃, and the same last bit would be added again and again.
            least = torch.finfo(stored_dtype).eps
            gains = (gains / least).round() * least
        self._rows = gains.shape[-1]
        self._gains = F.pad(gains, (0, self.factors[0].shape[1] - self._rows))[..., None]

    def terms(self, weights: BySet) -> list[Term]:
        return self._scaled(weights) + super().terms(weights)

    def terms_within(self, expanded: BySet) -> list[Term]:
        return self.terms(self._weights_within(expanded))

    def chain_rule(self, expanded: BySet, gradients: BySet) -> tuple[list[Term], list[Tensor]]:
        weights = self._weights_within(expanded)
        terms, of_factors = super().chain_rule(weights, gradients)
        of_gains = [(gradients[each] * weights[each]).sum(-1)[:, : self._rows] for each in (P, N)]
        return self._scaled(gradients) + terms, of_factors + of_gains

    def _scaled(self, rows: BySet) -> list[Term]:
        return [(each, self._gains[each] * rows[each]) for each in (P, N)]

    def _weights_within(self, expanded: BySet) -> BySet:
        """Recover W from W̃. N's term is of W[P] without its gain, so P comes first."""
        of_p = expanded[P] / (1 + self._gains[P])
        [(_, borrowed)] = super().terms({P: of_p})
        return {P: of_p, N: (expanded[N] - borrowed) / (1 + self._gains[N])}

"""Folding 16-bit parameters, for which one step's change of the operator's term is too small to hold.

Added as it is, that change would round away. So the term is counted in whole units of W̃'s last bit, and W̃
moves when the count does. What is left over is a remainder that later steps carry on. It follows from M and W[P],
so it takes no memory between steps, and every checkpoint has it.
"""

from collections.abc import Sequence

import torch

from apex_composer.method.operator import BySet, Operator, Term


class Remainders:
    """What `unfold` keeps of 16-bit parameters for `fold`: W̃, and the operator's terms in it."""

    def __init__(self, expanded: BySet, terms: Sequence[Term], dtype: torch.dtype) -> None:
        self._expanded = {each: expanded[each].to(dtype) for each, _ in terms}
        self._terms = terms

    def weights(self) -> BySet:
        """Return W in fp32, for each set of rows that the operator changes."""
        weights = dict(self._expanded)
        for each, term in self._terms:
            weights[each] = weights[each] - term
        return weights

    def fold(self, updated: BySet, operator: Operator) -> BySet:
        """Return the new W̃ (Eq. 14) in fp32, given the W that the optimizer has updated, and the new operator."""
        exact = dict(updated)
        folded = {}
        for each, old in self.weights().items():
            update = updated[each] - old.to(self._expanded[each].dtype)
            exact[each] = old + update
            folded[each] = self._expanded[each] + update
        # The terms are counted apart. A gain's term moves with W̃, so in one count a bit could be added twice.
        for (each, old), (_, new) in zip(self._terms, operator.terms(exact), strict=True):
            limits = torch.finfo(self._expanded[each].dtype)
            size = self._expanded[each].float().abs().clamp(min=max(limits.tiny, 1e-20))
            bit = (
                size / torch.frexp(size).mantissa * (limits.eps / 2)
            )  # the distance to the next larger value
            folded[each] += ((new / bit).round() - (old / bit).round()) * bit
        return folded

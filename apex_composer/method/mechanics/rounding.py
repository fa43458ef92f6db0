"""Folding 16-bit parameters, for which one step's change of the expansion is too small to hold.

Added as it is, that change would round away. So the expansion is counted in whole units of W̃'s last bit, and W̃
moves when the count does. What is left over is a remainder that later steps carry on. It follows from M and W[P],
so it takes no memory between steps, and every checkpoint has it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from apex_composer.method.operator import BySet, N, Operator, P, borrow


class Unfolded(NamedTuple):
    """What `unfold` keeps for `fold`, for each set of rows that the operator changes."""

    expanded: BySet  # W̃, in 16 bits
    added: BySet  # W̃ − W, in fp32
    gains: BySet


def fold_in_16_bits(operator: Operator, weights: BySet, before: Unfolded) -> BySet:
    """Return the new W̃ (Eq. 14) in fp32, given the operator and the weights W that the optimizer has updated."""
    old, new, folded = {}, dict(weights), {}
    for each, expanded in before.expanded.items():
        old[each] = expanded - before.added[each]
        update = weights[each] - old[each].to(expanded.dtype)
        new[each], folded[each] = old[each] + update, expanded + update
    for each, expanded in before.expanded.items():
        bit, gained = _last_bit(expanded), before.gains[each] * old[each] if before.gains else 0
        # The two terms are counted apart. A gain's term moves with W̃, so in one count a bit could be added twice.
        if before.gains:
            folded[each] += _round_to(operator.gains[each] * new[each], bit) - _round_to(gained, bit)
        if each == N:
            borrowed = borrow(operator.factors, new[P])
            folded[each] += _round_to(borrowed, bit) - _round_to(before.added[each] - gained, bit)
    return folded


def _round_to(values: Tensor | float, bit: Tensor) -> Tensor:
    return (values / bit).round() * bit


def _last_bit(values: Tensor) -> Tensor:
    """Return the distance from each 16-bit value to the next larger one, in fp32."""
    limits = torch.finfo(values.dtype)
    size = values.float().abs().clamp(min=max(limits.tiny, 1e-20))
    return size / torch.frexp(size).mantissa * (limits.eps / 2)

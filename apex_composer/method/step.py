"""What the operator does before and after each optimizer step.

Between steps the parameters hold W̃, and the backward pass leaves its gradient G̃. The optimizer must see what
it would if the expansion were part of the forward pass:

    after the last microbatch   `apply_chain_rule`   G̃ becomes the gradients of W and of M
    before the update           `unfold`             the parameters go from W̃ to W
    after the update            `fold`               they go from the new W, with the new M, to the new W̃
"""

from collections import deque
from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from apex_composer.method.expansion import Expansion
from apex_composer.method.mechanics.rounding import Unfolded, fold_in_16_bits
from apex_composer.method.mechanics.rows import (
    Part,
    SiteBatch,
    SiteParts,
    Write,
    exact_products,
    read_across_ranks,
)
from apex_composer.method.operator import BySet, N, P, added_rows, added_rows_within, chain_rule
from apex_composer.parallel import sharded_like, sum_over_ranks


class OperatorStep:
    """Applies the chain rule, unfolds and folds, for all of a model's sites. Every rank must make each call."""

    def __init__(self, expansions: Sequence[Expansion]) -> None:
        self._expansions = [expansion for expansion in expansions if expansion.size]
        self._batches: list[SiteBatch] = []
        # The batches that hold W, each with what 16-bit parameters need to be folded again.
        self._unfolded: dict[SiteBatch, Unfolded | None] = {}
        self._writes: deque[Write] = deque()  # so that an interruption leaves no batch half changed
        self.is_unfolded = False

    def __reduce__(self) -> tuple:
        """Leave a step in progress out of a copy or a pickle."""
        return OperatorStep, ([],), {"_expansions": self._expansions}

    def parameters(self) -> list[Tensor]:
        """Return every tensor whose update changes W̃."""
        return [*self.weights(), *self.operator_parameters()]

    def weights(self) -> list[Tensor]:
        return [part.tensor for expansion in self._expansions for part in expansion.parts()]

    def frozen_weights(self) -> list[Tensor]:
        """Return the frozen weights whose operator trains, and so needs their gradient."""
        training = (e for e in self._expansions if any(p.requires_grad for p in e.operator_parameters()))
        return [part.tensor for e in training for part in e.parts() if not part.tensor.requires_grad]

    def operator_parameters(self) -> list[Tensor]:
        return [p for expansion in self._expansions for p in expansion.operator_parameters()]

    @torch.no_grad()
    def apply_chain_rule(self) -> None:
        """Turn the gradients of W̃ into those of W, and accumulate the operators' gradients (Eq. 24)."""
        self._batches = self._make_batches()
        if all(part.tensor.grad is None for batch in self._batches for part in batch.parts):
            return

        def read(batch: SiteBatch) -> tuple[BySet, BySet]:
            weights, gradients = ((P, N), (P, N)) if batch.has_gains else ((P,), (N,))
            return batch.read(weights), batch.read(gradients, gradients=True)

        # A rank that has some of the features has a part of the sum over them, which is M's gradient.
        in_parts = any(batch.feature_ranks is not None for batch in self._batches)
        found = []
        with exact_products(self._device):
            for batch, (expanded, gradients) in read_across_ranks(self._batches, read):
                additions, of_operator = chain_rule(batch.operator(), expanded, gradients)
                for write in batch.additions(additions, gradients=True):
                    write()
                share = _share_of_the_sum(batch) if in_parts else 1
                found += [(parameters, share * each) for parameters, each in batch.by_parameter(of_operator)]
        if in_parts:
            sum_over_ranks([each for _, each in found])
        for parameters, stacked in found:
            for parameter, gradient in zip(parameters, stacked.unbind(), strict=True):
                if parameter is not None and parameter.requires_grad:
                    gradient = sharded_like(parameter, gradient)
                    parameter.grad = gradient if parameter.grad is None else parameter.grad.add_(gradient)

    @torch.no_grad()
    def unfold(self) -> None:
        """Set the parameters to W[N] = W̃[N] − Mᵀ·W[P], so that weight decay acts on W. A second call does nothing."""
        if self.is_unfolded or not self._expansions:
            return
        self.is_unfolded, self._batches = True, self._batches or self._make_batches()
        with exact_products(self._device):
            for batch, (expanded,) in read_across_ranks(self._batches, _read_weights):
                operator, kept = batch.operator(), None
                added = added_rows_within(operator, expanded)
                if batch.dtype == batch.stored_dtype:
                    writes = batch.additions(added, sign=-1)
                else:
                    former = {each: expanded[each].to(batch.stored_dtype) for each in added}
                    kept = Unfolded(former, added, operator.gains)
                    weights = {each: expanded[each] - added[each] for each in added}
                    writes = _replacements(batch, expanded, weights)
                self._unfolded[batch] = kept
                self._write(writes)

    @torch.no_grad()
    def fold(self) -> None:
        """Set the parameters to W̃[N] = W[N] + Mᵀ·W[P] (Eq. 14), wherever `unfold` has left W in them."""
        if not self.is_unfolded:
            return
        self._write([])
        with exact_products(self._device):
            for batch, (weights,) in read_across_ranks(list(self._unfolded), _read_weights):
                if (kept := self._unfolded[batch]) is None:
                    writes = batch.additions(added_rows(batch.operator(), weights))
                else:
                    writes = _replacements(batch, weights, fold_in_16_bits(batch.operator(), weights, kept))
                del self._unfolded[batch]
                self._write(writes)
        self.is_unfolded = False

    def _write(self, writes: Sequence[Write]) -> None:
        self._writes += writes
        while self._writes:
            self._writes.popleft()()

    @property
    def _device(self) -> torch.device:
        return self._expansions[0].index.device

    def _make_batches(self) -> list[SiteBatch]:
        alike: dict[tuple, list[SiteParts]] = {}
        for site in self._expansions:
            by_layout: dict[tuple, list[Part]] = {}
            for part in site.parts():
                sharing = (part.ranks_sharing(units=True), part.ranks_sharing(units=False))
                layout = (part.tensor.ndim, part.features, part.tensor.dtype, part.tensor.device, *sharing)
                by_layout.setdefault(layout, []).append(part)
            for layout, parts in by_layout.items():
                alike.setdefault((layout, len(parts), site.size), []).append(site.with_operator(parts))
        batches = []
        for members in alike.values():
            one = SiteBatch(members[:1])
            count = max(1, one.most_elements // max(1, one.elements))
            batches += [SiteBatch(members[first : first + count]) for first in range(0, len(members), count)]
        return batches


def _share_of_the_sum(batch: SiteBatch) -> float:
    """Return 1 over the number of ranks that compute the same term. Summing over all keeps HSDP's replicas equal."""
    parts = 1 if batch.feature_ranks is None else dist.get_world_size(batch.feature_ranks)
    return parts / dist.get_world_size()


def _read_weights(batch: SiteBatch) -> tuple[BySet]:
    return (batch.read((P, N) if batch.has_gains or batch.dtype != batch.stored_dtype else (P,)),)


def _replacements(batch: SiteBatch, old: BySet, new: BySet) -> list[Write]:
    """Return writes that subtract `old` and then add `new`. Adding their difference would round twice."""
    return batch.additions({each: old[each] for each in new}, sign=-1) + batch.additions(new)

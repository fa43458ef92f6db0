"""What the operator does before and after each optimizer step.

Between steps the parameters hold W̃, and the backward pass leaves its gradient G̃. The optimizer must see what
it would if the expansion were part of the forward pass:

    after the last microbatch   `apply_chain_rule`   G̃ becomes the gradients of W and of M
    before the update           `unfold`             the parameters go from W̃ to W
    after the update            `fold`               they go from the new W, with the new M, to the new W̃
"""

from collections import deque
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from apex_composer.method.expansion import Expansion
from apex_composer.method.mechanics.rounding import Remainders
from apex_composer.method.mechanics.rows import Batch, Totals, Write, make_batches, read_across_ranks
from apex_composer.method.operator import BySet, N, P, Term
from apex_composer.parallel import read_all, reshard, sharded_like


class OperatorStep:
    """Applies the chain rule, unfolds and folds, for all of a model's sites. Every rank must make each call."""

    def __init__(self, model: nn.Module, expansions: Sequence[Expansion]) -> None:
        self._model = model
        self.expansions = expansions
        self._batches: list[Batch] = []
        self._kept: dict[Batch, list[Term]] = {}  # from the chain rule, to spare `unfold` the work
        self.unfolded: dict[Batch, Remainders | None] = {}  # the batches that hold W
        self._writes: deque[Write] = deque()  # so that an interruption leaves no batch half changed

    def weights(self) -> list[Tensor]:
        """Return the tensors that hold W̃. They are looked up each time, since FSDP replaces them."""
        return [part.tensor for expansion in self.expansions for part in expansion.parts()]

    def operators(self) -> list[Tensor]:
        return [p for expansion in self.expansions for p in expansion.operator_parameters()]

    @torch.no_grad()
    def apply_chain_rule(self) -> None:
        """Turn the gradients of W̃ into those of W, and accumulate the operators' gradients (Eq. 24)."""
        reshard(self._model)
        self._batches = make_batches(self.expansions)
        self._kept.clear()
        if all(weight.grad is None for weight in self.weights()):
            return
        totals = Totals(self._batches)
        for batch, (expanded, gradients) in read_across_ranks(self._batches, Batch.read_with_gradients):
            operator = batch.operator()
            terms, of_operator = operator.chain_rule(expanded, gradients)
            self._write(batch.additions(terms, gradients=True))
            del gradients, terms  # so that the next tensors reuse their memory
            # The gradient of an idle site's operator is zero.
            active = torch.stack([part.expansion.active for part in batch.parts]).clamp(max=1)
            for parameters, values in zip(batch.parameters, of_operator, strict=True):
                totals.add(batch, parameters, values * active.view(-1, *[1] * (values.ndim - 1)))
            # A GPU reads rows fast and is short of memory, and rows from other ranks would take up too much.
            if batch.is_cpu and batch.unit_ranks is None and batch.dtype == batch.stored_dtype:
                self._kept[batch] = operator.terms_within(expanded)
            del expanded
        for parameter, gradient in totals.over_ranks().items():
            if parameter.requires_grad and parameter.grad is not None:
                parameter.grad += sharded_like(parameter, gradient)
            elif parameter.requires_grad:
                parameter.grad = sharded_like(parameter, gradient)

    @torch.no_grad()
    def unfold(self) -> None:
        """Set the parameters to W[N] = W̃[N] − Mᵀ·W[P], so that weight decay acts on W. A second call does nothing."""
        while self._kept:
            batch, terms = self._kept.popitem()
            writes = batch.additions(terms, sign=-1)
            self.unfolded[batch] = None
            self._write(writes)
        waiting = [batch for batch in self._batches if batch not in self.unfolded]
        for batch, (expanded,) in read_across_ranks(waiting, Batch.read_weights):
            terms = batch.operator().terms_within(expanded)
            if batch.dtype == batch.stored_dtype:
                remainders = None
                writes = batch.additions(terms, sign=-1)
            else:
                remainders = Remainders(expanded, terms, batch.stored_dtype)
                writes = _replacements(batch, expanded, remainders.weights())
            self.unfolded[batch] = remainders
            self._write(writes)

    @torch.no_grad()
    def fold(self) -> None:
        """Set the parameters to W̃[N] = W[N] + Mᵀ·W[P] (Eq. 14), wherever `unfold` has left W in them."""
        self._kept.clear()
        self._write([])
        for batch, (weights,) in read_across_ranks(list(self.unfolded), Batch.read_weights):
            if remainders := self.unfolded[batch]:
                writes = _replacements(batch, weights, remainders.fold(weights, batch.operator()))
            else:
                writes = batch.additions(batch.operator().terms(weights))
            del self.unfolded[batch]
            self._write(writes)
            del weights, writes

    def _write(self, writes: Sequence[Write]) -> None:
        self._writes += writes
        while self._writes:
            self._writes.popleft()()


@torch.no_grad()
def relative_changes(expansions: Sequence[Expansion]) -> dict[Expansion, float]:
    """Return ‖W̃[N] − W[N]‖ / ‖W[N]‖ for each site that has an operator."""
    batches = make_batches(expansions)
    totals = Totals(batches)
    for batch, (expanded,) in read_across_ranks(batches, lambda batch: [batch.read((P, N))]):
        added: Any = sum(term for each, term in batch.operator().terms_within(expanded) if each == N)
        squares = [rows[:, : batch.size].square().sum((1, 2)) for rows in (added, expanded[N] - added)]
        totals.add(batch, [part.expansion for part in batch.parts], torch.stack(squares, 1))
    sums = totals.over_ranks()
    ratios = [(change / weight).sqrt().where(weight != 0, 0) for change, weight in sums.values()]
    return dict(zip(sums, read_all(ratios), strict=True))


def _replacements(batch: Batch, old: BySet, new: BySet) -> list[Write]:
    """Return writes that subtract `old` and then add `new`. Adding their difference would round twice."""
    return batch.additions([(each, old[each]) for each in new], sign=-1) + batch.additions(new.items())

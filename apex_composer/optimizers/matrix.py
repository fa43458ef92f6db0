"""The optimizer that applies Muon or SOAP to some groups of parameters, and AdamW to the others."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import AdamW, Optimizer

from apex_composer.optimizers import muon, soap
from apex_composer.optimizers.exchange import gather_matrix, scatter_updates
from apex_composer.parallel import local, rank_and_count

State = dict[str, Any]


class Rule(NamedTuple):
    """How a matrix's gradient becomes its update, in two steps: one on each rank's shard, one on the whole matrix."""

    direction: Callable[[State, Tensor], Tensor]  # from the gradient, on every rank
    update: Callable[[State, Tensor, dict[str, Any]], Tensor]  # from the whole direction, on one rank
    sharded_copies: int  # how many tensors of the weight's size `direction` keeps
    whole_state: Callable[[Sequence[int]], dict[str, tuple[int, ...]]]  # the shapes of what `update` keeps


RULES = {
    "muon": Rule(muon.with_momentum, muon.update, 1, lambda shape: {}),
    "soap": Rule(lambda state, gradient: gradient, soap.update, 0, soap.state_shapes),
}


def in_rounds(matrices: Iterable[Tensor], ranks: int) -> list[list[Tensor]]:
    """Group matrices into rounds of one for each rank. They go by size, so that no rank waits long."""
    ordered = sorted(matrices, key=lambda matrix: -matrix.numel())
    return [ordered[first : first + ranks] for first in range(0, len(ordered), ranks)]


class MatrixOptimizer(Optimizer):
    """Updates the groups that have `matrices: True` by a rule of `RULES`, one rank to a matrix, and others by AdamW.

    Every rank must call `step`, with gradients for the same parameters.
    """

    def __init__(
        self, groups: Iterable[dict[str, Any]], rule: str, lr: float, betas: tuple[float, float], eps: float
    ) -> None:
        adamw_options = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": 0.0}
        super().__init__(groups, adamw_options | {"matrices": False, "fused": True})
        self._rule = RULES[rule]

    @property
    def state_follows_rows(self) -> bool:
        """Whether each row of a matrix's state belongs to that row of the weight alone."""
        return bool(self._rule.sharded_copies)

    def _matrices(self) -> dict[Tensor, dict[str, Any]]:
        """Return each trained matrix with its group."""
        groups = (group for group in self.param_groups if group["matrices"])
        return {p: group for group in groups for p in group["params"] if p.requires_grad}

    def keepers(self) -> dict[Tensor, int]:
        """Return the matrices whose state is not sharded, each with the one rank that keeps it."""
        if self.state_follows_rows:
            return {}
        _, ranks = rank_and_count()
        rounds = in_rounds(self._matrices(), ranks)
        return {matrix: rank for matrices in rounds for rank, matrix in enumerate(matrices)}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> None:
        if closure is not None:
            raise ValueError("Muon and SOAP take no closure. Compute the gradients before the step.")
        if others := [dict(group) for group in self.param_groups if not group["matrices"]]:
            adamw = AdamW(others)  # made for each step, since loading a state replaces the groups
            adamw.state = self.state
            adamw.step()
        groups = self._matrices()
        rank, ranks = rank_and_count()
        for matrices in in_rounds(groups, ranks):
            self._step_a_round(matrices, groups, rank)

    def _step_a_round(self, matrices: list[Tensor], groups: dict[Tensor, dict[str, Any]], rank: int) -> None:
        directions = {
            worker: self._rule.direction(self.state[matrix], matrix.grad)
            for worker, matrix in enumerate(matrices)
            if matrix.grad is not None
        }
        if not directions:
            return
        update = None
        if (direction := gather_matrix(directions)) is not None:
            update = self._rule.update(self.state[matrices[rank]], direction, groups[matrices[rank]])
        for worker, shard in scatter_updates(directions, update).items():
            group = groups[matrices[worker]]
            weight = local(matrices[worker])
            if group["weight_decay"]:
                weight.mul_(1 - group["lr"] * group["weight_decay"])
            weight.sub_(shard, alpha=group["lr"])

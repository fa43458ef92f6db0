"""The optimizer that applies Muon or SOAP to some groups of parameters, and AdamW to the others."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.adamw import adamw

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
        groups = (group for group in self.param_groups if group["matrices"])
        return {p: group for group in groups for p in group["params"] if p.requires_grad}

    def keepers(self) -> dict[Tensor, int]:
        """Return the matrices whose state is not sharded, each with the one rank that keeps it."""
        rounds = [] if self.state_follows_rows else in_rounds(self._matrices(), rank_and_count()[1])
        return {matrix: rank for matrices in rounds for rank, matrix in enumerate(matrices)}

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        groups = self._matrices()
        with torch.no_grad():
            for group in self.param_groups:
                if not group["matrices"]:
                    self._step_with_adamw(group)
            for matrices in in_rounds(groups, rank_and_count()[1]):
                if any(matrix.grad is not None for matrix in matrices):
                    self._step_a_round(matrices, groups)
        return loss

    def _step_a_round(self, matrices: list[Tensor], groups: dict[Tensor, dict[str, Any]]) -> None:
        directions = [
            None if p.grad is None else self._rule.direction(self.state[p], p.grad) for p in matrices
        ]
        update = None
        if (direction := gather_matrix(directions)) is not None:
            mine = matrices[rank_and_count()[0]]
            update = self._rule.update(self.state[mine], direction, groups[mine])
        for worker, shard in scatter_updates(directions, update).items():
            rate, decay = (groups[matrices[worker]][key] for key in ("lr", "weight_decay"))
            weight = local(matrices[worker])
            (weight.mul_(1 - rate * decay) if decay else weight).sub_(shard, alpha=rate)

    def _step_with_adamw(self, group: dict[str, Any]) -> None:
        if not (parameters := [p for p in group["params"] if p.grad is not None]):
            return
        for p in parameters:
            if not self.state[p]:
                moments = {"exp_avg": torch.zeros_like(p), "exp_avg_sq": torch.zeros_like(p)}
                self.state[p] = {"step": torch.zeros((), dtype=torch.float32, device=p.device), **moments}
        first, second, steps = (
            [self.state[p][key] for p in parameters] for key in ("exp_avg", "exp_avg_sq", "step")
        )
        options = {key: group[key] for key in ("lr", "weight_decay", "eps", "fused")}
        beta1, beta2 = group["betas"]
        options |= {"beta1": beta1, "beta2": beta2, "amsgrad": False, "maximize": False}
        adamw(parameters, [p.grad for p in parameters], first, second, [], steps, **options)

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

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = self._matrices()
        _, ranks = rank_and_count()
        with torch.no_grad():
            for group in self.param_groups:
                if not group["matrices"]:
                    self._step_with_adamw(group)
            for matrices in in_rounds(groups, ranks):
                if any(matrix.grad is not None for matrix in matrices):
                    self._step_a_round(matrices, groups)
        return loss

    def _step_a_round(self, matrices: list[Tensor], groups: dict[Tensor, dict[str, Any]]) -> None:
        directions = [self._direction(matrix) for matrix in matrices]
        direction = gather_matrix(directions)
        update = None
        if direction is not None:
            rank, _ = rank_and_count()
            mine = matrices[rank]
            update = self._rule.update(self.state[mine], direction, groups[mine])
        for worker, shard in scatter_updates(directions, update).items():
            group = groups[matrices[worker]]
            weight = local(matrices[worker])
            if group["weight_decay"]:
                weight.mul_(1 - group["lr"] * group["weight_decay"])
            weight.sub_(shard, alpha=group["lr"])

    def _direction(self, matrix: Tensor) -> Tensor | None:
        if matrix.grad is None:
            return None
        return self._rule.direction(self.state[matrix], matrix.grad)

    def _step_with_adamw(self, group: dict[str, Any]) -> None:
        parameters = [p for p in group["params"] if p.grad is not None]
        if not parameters:
            return
        for p in parameters:
            if not self.state[p]:
                self.state[p] = {
                    "step": torch.zeros((), dtype=torch.float32, device=p.device),
                    "exp_avg": torch.zeros_like(p),
                    "exp_avg_sq": torch.zeros_like(p),
                }
        states = [self.state[p] for p in parameters]
        adamw(
            parameters,
            grads=[p.grad for p in parameters],
            exp_avgs=[state["exp_avg"] for state in states],
            exp_avg_sqs=[state["exp_avg_sq"] for state in states],
            max_exp_avg_sqs=[],
            state_steps=[state["step"] for state in states],
            fused=group["fused"],
            amsgrad=False,
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            lr=group["lr"],
            weight_decay=group["weight_decay"],
            eps=group["eps"],
            maximize=False,
        )

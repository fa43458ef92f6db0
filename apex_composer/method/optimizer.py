"""The operators' place in an optimizer that is someone else's."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer


def add_operator_group(
    optimizer: Optimizer, factors: Sequence[Tensor], weight: Tensor, lr_scale: float
) -> None:
    """Give the factors a group like `weight`'s, with no decay and a rate that follows that group's."""
    groups = optimizer.param_groups
    leader = next((i for i, group in enumerate(groups) if any(p is weight for p in group["params"])), None)
    if leader is None:
        raise ValueError(
            "The optimizer does not hold this model's weights. Build it from model.parameters()."
        )
    # Every key is copied, since schedulers keep their own there.
    group = {**groups[leader], "params": list(factors), "apex_leader": leader, "apex_lr_scale": lr_scale}
    if "param_names" in group:
        del group["param_names"]
        group["params"] = [(f"apex.{index}", factor) for index, factor in enumerate(factors)]
    if "weight_decay" in group:
        group["weight_decay"] = 0.0
    optimizer.add_param_group(group)
    # A torch scheduler that was built earlier never sees the new group, whose rate would stay where it began.
    optimizer.register_step_pre_hook(follow_leader)
    follow_leader(optimizer)


def follow_leader(optimizer: Optimizer, *step_arguments: Any) -> None:
    for group in optimizer.param_groups:
        if "apex_leader" in group:
            group["lr"] = optimizer.param_groups[group["apex_leader"]]["lr"] * group["apex_lr_scale"]


def check_holds(optimizer: Optimizer, factors: Sequence[Tensor]) -> None:
    held = {id(parameter) for group in optimizer.param_groups for parameter in group["params"]}
    if not all(id(factor) in held for factor in factors):
        raise ValueError(
            "The optimizer does not hold APEX's operators, so they have not trained. "
            "Pass it to apply_apex(model, optimizer=...), or build it after that call."
        )


@torch.no_grad()
def forget(optimizer: Optimizer, factors: Sequence[Tensor]) -> None:
    """Stale moments would push a fresh operator toward the last stage's units."""
    for factor in factors:
        factor.grad = None
        # Zeroed, not dropped: a checkpoint in which a parameter has no state cannot be loaded.
        state = optimizer.state.get(factor, {})
        for key, value in state.items():
            if isinstance(value, Tensor):
                value.zero_()
            elif isinstance(value, int | float):
                state[key] = type(value)(0)

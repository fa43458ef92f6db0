"""An optimizer's parameters, and its state for those that begin again or whose slices move to other rows."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from apex_composer.parallel import gathered, overwrite, read_all


def unwrapped(optimizer: Optimizer) -> Optimizer:
    """Return the optimizer inside accelerate's wrapper, which takes no hooks."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    return optimizer


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


@torch.no_grad()
def reset_moments(optimizer: Optimizer, parameters: Sequence[Tensor]) -> None:
    """Zero these parameters' optimizer state, as stale moments would push their fresh values in an old direction."""
    for parameter in parameters:
        parameter.grad = None
        # Zeroed, not dropped: a checkpoint in which a parameter has no state cannot be loaded.
        state = optimizer.state.get(parameter, {})
        for key, value in state.items():
            if str(key).startswith("qmap"):  # bitsandbytes' table of 8-bit values, which all parameters share
                continue
            if isinstance(value, Tensor):
                value.zero_()
            elif isinstance(value, int | float):
                state[key] = type(value)(0)


def move_moments(optimizer: Optimizer, slices: Iterable[Tensor], old: Tensor, new: Tensor) -> None:
    """Move the moments with their rows, when slices go from rows `old` to rows `new`. A new row's are zero."""
    if not getattr(optimizer, "state_follows_rows", True):  # SOAP's mixes the rows
        reset_moments(optimizer, list(slices))
        return
    order = old.argsort()
    source = order[torch.searchsorted(old[order], new).clamp(max=len(old) - 1)]
    for parameter in slices:
        for moment in optimizer.state.get(parameter, {}).values():
            if isinstance(moment, Tensor) and moment.shape == parameter.shape:
                moved = gathered(moment)[source]
                moved.movedim(0, -1).masked_fill_(old[source] != new, 0)
                overwrite(moment, moved)


@torch.no_grad()
def init_moments_of_new_rows(optimizer: Optimizer, slices: Iterable[Tensor]) -> None:
    """Before a step, give rows without moments the ones that they would have if every gradient had been this one.

    Adam counts steps by the tensor, so they get no bias correction of their own. Left at zero, their first
    step would be 0.45 times the usual one at β₂ = 0.95, and 3.2 times at 0.999.
    """
    wanted = set(map(id, slices))
    found = [
        (parameter.grad, optimizer.state[parameter], group["betas"])
        for group in optimizer.param_groups
        for parameter in group["params"]
        if id(parameter) in wanted
        and parameter.grad is not None
        and "exp_avg_sq" in optimizer.state.get(parameter, {})
    ]
    steps = read_all([torch.as_tensor(state["step"]).reshape(()) for _, state, _ in found])
    for (gradient, state, betas), step in zip(found, steps, strict=True):
        first, second = (1 - beta ** float(step) for beta in betas)
        of_new_rows = gradient * (state["exp_avg_sq"] == 0)
        state["exp_avg"].add_(of_new_rows, alpha=first)
        state["exp_avg_sq"].add_(of_new_rows.square(), alpha=second)

"""Adding the operators and the slices to a user's optimizer, and keeping their rates and moments right."""

import gc
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from apex_composer.parallel import gathered, overwrite, read_all


def add_groups(
    optimizer: Optimizer, pairs: Iterable[tuple[Tensor, Tensor]], lr_scale: float = 1.0, *, decay: bool
) -> None:
    """Add the first parameter of each pair to a copy of the second's group, the leader, whose rate it then follows."""
    groups = optimizer.param_groups
    places = {id(parameter): index for index, group in enumerate(groups) for parameter in group["params"]}
    followers: dict[int, list[Tensor]] = {}
    for new, old in pairs:
        if id(old) not in places:
            raise ValueError(
                "The optimizer does not hold this model's weights. Build it from model.parameters()."
            )
        followers.setdefault(places[id(old)], []).append(new)
    for leader, parameters in followers.items():
        # Every key is copied, since schedulers keep their own there.
        group = {**groups[leader], "params": parameters, "apex_leader": leader, "apex_lr_scale": lr_scale}
        if group.pop("param_names", None):
            group["params"] = [(f"apex.{len(groups)}.{index}", p) for index, p in enumerate(parameters)]
        if "weight_decay" in group and not decay:
            group["weight_decay"] = 0.0
        if "matrices" in group and not decay:
            group["matrices"] = False  # a factor is a stack of blocks, so Muon and SOAP leave it to AdamW
        optimizer.add_param_group(group)
    follow_leader(optimizer)


def follow_leader(optimizer: Optimizer) -> None:
    """Set the learning rate of each group that `add_groups` made from its leader's.

    A torch scheduler that was built earlier never sees a new group, whose rate would stay where it began.
    """
    for group in optimizer.param_groups:
        if "apex_leader" in group:
            group["lr"] = optimizer.param_groups[group["apex_leader"]]["lr"] * group["apex_lr_scale"]


class EarlierSchedulers:
    """The torch schedulers that were built before APEX added its groups to their optimizer.

    torch 2.7 let those be, and later versions raise an error unless they have an entry for every group.
    """

    def __init__(self, optimizer: Optimizer | None = None) -> None:
        self._found: weakref.WeakSet[Any] = weakref.WeakSet()
        if optimizer is not None and torch.__version__ >= "2.8" and "initial_lr" in optimizer.param_groups[0]:
            # An optimizer keeps no reference to its schedulers.
            for each in gc.get_objects():
                is_scheduler = issubclass(type(each), LRScheduler) and hasattr(each, "optimizer")
                if is_scheduler and getattr(each.optimizer, "param_groups", None) is optimizer.param_groups:
                    self._found.add(each)
        self.add_missing_entries()

    def __reduce__(self) -> tuple:
        return EarlierSchedulers, ()

    def add_missing_entries(self) -> None:
        """Give APEX's groups their leaders' entries. Loading a scheduler's state may shorten its lists again."""
        for scheduler in self._found:
            groups = scheduler.optimizer.param_groups
            leaders = [group["apex_leader"] for group in groups if "apex_leader" in group]
            for name in ("base_lrs", "lr_lambdas", "max_lrs", "min_lrs", "base_momentums", "max_momentums"):
                values = getattr(scheduler, name, None)
                if isinstance(values, list) and len(values) == len(groups) - len(leaders):
                    values += [values[leader] for leader in leaders]


class ScaledRates:
    """An optimizer's rates, multiplied for one update and then put back, so that no scheduler sees the change."""

    def __init__(self) -> None:
        self._changed: list[tuple[dict[str, Any], Any, Any]] = []

    @property
    def are_scaled(self) -> bool:
        return bool(self._changed)

    def scale(self, optimizer: Optimizer, factor: float) -> None:
        self._changed = [(group, group["lr"], group["lr"] * factor) for group in optimizer.param_groups]
        for group, _, scaled in self._changed:
            group["lr"] = scaled

    def restore(self) -> None:
        for group, rate, scaled in self._changed:
            if group["lr"] is scaled:  # after a failed step, a scheduler may have set the next one
                group["lr"] = rate
        self._changed = []


def unwrapped(optimizer: Optimizer) -> Optimizer:
    """Return the optimizer inside accelerate's wrapper, which takes no hooks."""
    while isinstance(inner := getattr(optimizer, "optimizer", None), Optimizer):
        optimizer = inner
    return optimizer


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def check_holds(optimizer: Optimizer, parameters: Sequence[Tensor]) -> None:
    if not set(map(id, parameters)) <= set(map(id, parameters_of(optimizer))):
        raise ValueError(
            "The optimizer does not hold APEX's operators, so they have not trained. "
            "Pass it to apply_apex(model, optimizer=...), or build it after that call."
        )


@torch.no_grad()
def reset_moments(optimizer: Optimizer, parameters: Sequence[Tensor]) -> None:
    """Zero these parameters' optimizer state, as stale moments would push a fresh operator toward old units."""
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

"""The parameter groups that APEX adds to a user's optimizer. Each follows the rate of another group, its leader."""

from collections.abc import Sequence

from torch import Tensor
from torch.optim import Optimizer

from apex_composer.method.expansion import Expansion

LEADER = "apex_leader"  # the key under which such a group has its leader's number


def add_groups(optimizer: Optimizer, expansions: Sequence[Expansion], lr_scale: float) -> None:
    """Add the operators, without weight decay, and any slices that the optimizer does not hold."""
    groups = optimizer.param_groups
    places = {parameter: index for index, group in enumerate(groups) for parameter in group["params"]}

    def add(parameters: list[Tensor], leader: int | None, scale: float) -> None:
        if leader is None:
            raise ValueError(
                "The optimizer does not hold this model's weights. Build it from model.parameters()."
            )
        # Every key is copied, since schedulers keep their own there.
        group = {**groups[leader], "params": parameters, LEADER: leader, "apex_lr_scale": scale}
        if group.pop("param_names", None):
            group["params"] = [(f"apex.{len(groups)}.{index}", p) for index, p in enumerate(parameters)]
        optimizer.add_param_group(group)

    key, first, _ = next(expansions[0].owned_tensors())
    if first not in places:  # as in an optimizer that was built after a budget had frozen it
        first = expansions[0].slices.get(key)
    if operators := [p for each in expansions for p in each.operator_parameters()]:
        add(operators, places.get(first), lr_scale)
        if "weight_decay" in groups[-1]:
            groups[-1]["weight_decay"] = 0.0
    slices: dict[int | None, list[Tensor]] = {}  # by the group of the weight that they are part of
    for each in expansions:
        for key, base, _ in each.owned_tensors():
            if each.slices and each.slices[key] not in places:
                slices.setdefault(places.get(base), []).append(each.slices[key])
    for leader, parameters in slices.items():
        add(parameters, leader, 1.0)
    follow_leader(optimizer)


def follow_leader(optimizer: Optimizer) -> None:
    """Set the learning rate of each added group from its leader's, which is all that a loop may know to set."""
    for group in optimizer.param_groups:
        if LEADER in group:
            group["lr"] = optimizer.param_groups[group[LEADER]]["lr"] * group["apex_lr_scale"]

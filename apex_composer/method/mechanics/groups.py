"""The parameter groups that APEX adds to a user's optimizer. Each follows the rate of another group, its leader."""

from collections.abc import Iterable, Sequence

from torch import Tensor
from torch.optim import Optimizer

from apex_composer.method.expansion import Expansion
from apex_composer.model.moments import parameters_of

LEADER = "apex_leader"  # the key under which such a group has its leader's number


def add_groups(optimizer: Optimizer, expansions: Sequence[Expansion], lr_scale: float) -> None:
    """Add the operators, without weight decay, and any slices that the optimizer does not hold."""
    held = set(parameters_of(optimizer))
    key, leader, _ = next(expansions[0].owned_tensors())
    if leader not in held:  # as in an optimizer that was built after a budget had frozen it
        leader = expansions[0].slices.get(key)
    operators = [(p, leader) for each in expansions for p in each.operator_parameters()]
    _add_followers(optimizer, operators, lr_scale, decay=False)
    slices = [(e.slices[key], base) for e in expansions if e.slices for key, base, _ in e.owned_tensors()]
    _add_followers(optimizer, [pair for pair in slices if pair[0] not in held], 1.0, decay=True)
    follow_leader(optimizer)


def _add_followers(
    optimizer: Optimizer, pairs: Iterable[tuple[Tensor, Tensor]], lr_scale: float, *, decay: bool
) -> None:
    """Add the first parameter of each pair to a copy of the second's group."""
    groups = optimizer.param_groups
    places = {parameter: index for index, group in enumerate(groups) for parameter in group["params"]}
    followers: dict[int, list[Tensor]] = {}
    for new, old in pairs:
        if old not in places:
            raise ValueError(
                "The optimizer does not hold this model's weights. Build it from model.parameters()."
            )
        followers.setdefault(places[old], []).append(new)
    for leader, parameters in followers.items():
        # Every key is copied, since schedulers keep their own there.
        group = {**groups[leader], "params": parameters, LEADER: leader, "apex_lr_scale": lr_scale}
        if group.pop("param_names", None):
            group["params"] = [(f"apex.{len(groups)}.{index}", p) for index, p in enumerate(parameters)]
        if "weight_decay" in group and not decay:
            group["weight_decay"] = 0.0
        optimizer.add_param_group(group)


def follow_leader(optimizer: Optimizer) -> None:
    """Set the learning rate of each added group from its leader's, which is all that a loop may know to set."""
    for group in optimizer.param_groups:
        if LEADER in group:
            group["lr"] = optimizer.param_groups[group[LEADER]]["lr"] * group["apex_lr_scale"]

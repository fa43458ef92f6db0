"""Adam in K-FAC's bases, with each direction's step sized by its effect on the layer, for the study's plain loop."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn


class Powers(NamedTuple):
    inputs: float  # a direction's step is (its eigenvalue / the mean + damping) to minus this power
    outputs: float
    layers: float  # a whole layer's step is its effect to minus this power
    damping: float
    block: int  # a wider side gets a basis for each block of at most this many units


class Side(NamedTuple):
    basis: Tensor
    sizes: Tensor  # of the step in each direction
    effect: float  # of a step of size 1


def second_moments(linears: Sequence[nn.Linear], losses: Iterable[Tensor]) -> list[list[Tensor]]:
    """Sum the outer products of each layer's output gradients, and of its inputs, while `losses` are computed."""
    moments = {each: [torch.zeros(side, side) for side in each.weight.shape] for each in linears}

    def adder(moment: Tensor) -> Callable[[Tensor], None]:
        def add(values: Tensor) -> None:
            values = values.detach().flatten(0, -2)
            moment.addmm_(values.T, values)

        return add

    def watch(linear: nn.Linear, inputs: tuple[Tensor], output: Tensor) -> None:
        output.register_hook(adder(moments[linear][0]))
        adder(moments[linear][1])(inputs[0])

    hooks = [each.register_forward_hook(watch) for each in linears]
    for loss in losses:
        loss.backward()
    for hook in hooks:
        hook.remove()
    return list(moments.values())


def _side(moment: Tensor, power: float, powers: Powers) -> Side:
    blocks = torch.arange(len(moment)).tensor_split(math.ceil(len(moment) / powers.block))
    spectra = [torch.linalg.eigh(moment[block][:, block].double()) for block in blocks]
    values = torch.cat([each.eigenvalues for each in spectra]).clamp(min=0).float()
    sizes = (values / values.mean() + powers.damping) ** -power
    sizes /= sizes.square().mean().sqrt()
    basis = torch.block_diag(*(each.eigenvectors for each in spectra)).float()
    return Side(basis, sizes, (values * sizes.square()).mean().sqrt().item())


def renew(states: Sequence[dict], moments: Sequence[Sequence[Tensor]], powers: Powers) -> None:
    """Give each matrix's state its bases and step sizes, and carry Adam's moments into the new bases."""
    sides = [
        (_side(left, powers.outputs, powers), _side(right, powers.inputs, powers)) for left, right in moments
    ]
    effects = torch.tensor([left.effect * right.effect for left, right in sides])
    factors = (effects / effects.log().mean().exp()) ** -powers.layers
    for state, (left, right), factor in zip(states, sides, factors, strict=True):
        sizes = factor * torch.outer(left.sizes, right.sizes)
        if state:
            down = left.basis.T @ state["left"]
            across = state["right"].T @ right.basis
            state["mean"] = down @ state["mean"] @ across
            state["squares"] = down.square() @ state["squares"] @ across.square()
        else:
            state |= {"mean": torch.zeros_like(sizes), "squares": torch.zeros_like(sizes), "count": 0}
        state |= {"left": left.basis, "right": right.basis, "sizes": sizes}


def update(state: dict, gradient: Tensor, group: dict) -> Tensor:
    beta1, beta2 = group["betas"]
    state["count"] += 1
    turned = state["left"].T @ gradient @ state["right"]
    state["mean"].lerp_(turned, 1 - beta1)
    state["squares"].lerp_(turned.square_(), 1 - beta2)
    step = state["mean"] / state["squares"].sqrt().add_(group["eps"]) * state["sizes"]
    step *= (1 - beta2 ** state["count"]) ** 0.5 / (1 - beta1 ** state["count"])
    return state["left"] @ step @ state["right"].T

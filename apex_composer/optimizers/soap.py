"""SOAP (Vyas et al., 2024): Adam in the eigenbases of the covariances of a gradient's rows and of its columns."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

RENEW_EVERY = 10  # steps between renewals of the bases
# A longer side is not rotated, since a basis costs its square in memory and its cube in time.
LONGEST_SIDE = 4096


def state_shapes(shape: Sequence[int]) -> dict[str, tuple[int, ...]]:
    """Return the shapes of one matrix's state. `rotated_squares` is Adam's second moment, in the eigenbases."""
    shapes = {"mean": tuple(shape), "rotated_squares": tuple(shape), "count": ()}
    for axis, side in enumerate(shape):
        if side <= LONGEST_SIDE:
            shapes |= dict.fromkeys((f"covariance_{axis}", f"basis_{axis}"), (side, side))
    return shapes


def update(state: dict[str, Any], gradient: Tensor, group: dict[str, Any]) -> Tensor:
    """Return the update for a whole matrix. The first is zero, since that gradient only finds the bases."""
    if not state:
        state |= {name: gradient.new_zeros(shape) for name, shape in state_shapes(gradient.shape).items()}
    state["count"] = state["count"].cpu()  # so that reading it does not wait for the GPU
    step = int(state["count"])
    beta1, beta2 = group["betas"]
    axes = [axis for axis in (0, 1) if f"basis_{axis}" in state]
    result = torch.zeros_like(gradient)
    if step:
        state["mean"].lerp_(gradient, 1 - beta1)
        state["rotated_squares"].lerp_(_rotated(state, gradient).square(), 1 - beta2)
        ratio = _rotated(state, state["mean"]) / state["rotated_squares"].sqrt().add_(group["eps"])
        if 0 in axes:
            ratio = state["basis_0"] @ ratio
        if 1 in axes:
            ratio = ratio @ state["basis_1"].T
        result = ratio * (math.sqrt(1 - beta2**step) / (1 - beta1**step))
    for axis in axes:
        rows = gradient.movedim(axis, 0)
        covariance = state[f"covariance_{axis}"].lerp_(rows @ rows.T, 1 - beta2)
        basis = state[f"basis_{axis}"]
        if not step:
            # In fp64, as one gradient's covariance is singular, and fp32 may then fail to converge.
            basis.copy_(torch.linalg.eigh(covariance.double()).eigenvectors.flip(1))
        elif step % RENEW_EVERY == 0:
            # Improve the basis by one power iteration, and sort its vectors and the second moment by eigenvalue.
            stretched = covariance @ basis
            order = (basis * stretched).sum(0).argsort(descending=True, stable=True)
            state["rotated_squares"].copy_(state["rotated_squares"].index_select(axis, order))
            basis.copy_(torch.linalg.qr(stretched[:, order]).Q)
    state["count"] += 1
    return result


def _rotated(state: dict[str, Any], matrix: Tensor) -> Tensor:
    """Return a matrix in the eigenbases. A side that is too long has none."""
    if "basis_0" in state:
        matrix = state["basis_0"].T @ matrix
    if "basis_1" in state:
        matrix = matrix @ state["basis_1"]
    return matrix

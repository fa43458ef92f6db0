"""Muon (Jordan et al., 2024): momentum whose singular values are all brought near 1."""

import math
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
# Its authors' Newton-Schulz iteration.
_COEFFICIENTS = 3.4445, -4.7750, 2.0315
_ITERATIONS = 5


def with_momentum(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Return the gradient with Nesterov's momentum. It is elementwise, so its state is sharded as the weight is."""
    if "momentum" not in state:
        state["momentum"] = torch.zeros_like(gradient)
    state["momentum"].lerp_(gradient, 1 - MOMENTUM)
    return gradient.lerp(state["momentum"], MOMENTUM)


def update(state: dict[str, Any], direction: Tensor, group: dict[str, Any]) -> Tensor:
    """Return the update for a whole matrix, scaled to the usual size of AdamW's, so that one rate serves both."""
    usual = torch.float32 if direction.is_cpu else torch.bfloat16  # Most CPUs are far slower in bf16.
    orthogonal = _orthogonalised(direction.to(group.get("products_in") or usual))
    return orthogonal.to(direction.dtype) * (0.2 * math.sqrt(max(direction.shape)))


def _orthogonalised(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:  # A wide matrix has the smaller Gram matrix.
        return _orthogonalised(matrix.T).T
    a, b, c = _COEFFICIENTS
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = matrix @ matrix.T
        polynomial = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=a)
    return matrix

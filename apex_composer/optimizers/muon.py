"""Muon (Jordan et al., 2024): momentum whose singular values are all brought near 1."""

import math
from typing import Any

import torch
from torch import Tensor

MOMENTUM = 0.95
_COEFFICIENTS, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5  # its authors' Newton-Schulz iteration


def with_momentum(state: dict[str, Any], gradient: Tensor) -> Tensor:
    """Return the gradient with Nesterov's momentum. It is elementwise, so its state is sharded as the weight is."""
    if "momentum" not in state:
        state["momentum"] = torch.zeros_like(gradient)
    return gradient.lerp(state["momentum"].lerp_(gradient, 1 - MOMENTUM), MOMENTUM)


def update(state: dict[str, Any], direction: Tensor, group: dict[str, Any]) -> Tensor:
    """Return the update for a whole matrix, scaled to the usual size of AdamW's, so that one rate serves both."""
    # Most CPUs multiply bf16 far more slowly than fp32.
    dtype = group.get("products_in") or (torch.float32 if direction.is_cpu else torch.bfloat16)
    return _orthogonalised(direction.to(dtype)).to(direction.dtype) * (0.2 * math.sqrt(max(direction.shape)))


def _orthogonalised(matrix: Tensor) -> Tensor:
    is_tall, (a, b, c) = matrix.shape[0] > matrix.shape[1], _COEFFICIENTS
    wide = matrix.T if is_tall else matrix
    wide = wide / wide.norm().clamp(min=1e-7)
    for _ in range(_ITERATIONS):
        gram = wide @ wide.T
        wide = torch.addmm(wide, torch.addmm(gram, gram, gram, beta=b, alpha=c), wide, beta=a)
    return wide.T if is_tall else wide

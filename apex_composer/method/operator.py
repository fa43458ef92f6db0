"""The operator M as a product of block-diagonal factors, and its two passes.

A factor of `blocks` dense blocks of side `side` is stored as (blocks * side, side), which shards
evenly. Before each factor the rows, seen as a grid, are transposed. Two factors of d blocks of side d
make the paper's Monarch product D·R; one factor of one block is a dense M.
"""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

Shape = tuple[int, int]


def _monarch(size: int) -> list[Shape]:
    side = math.isqrt(size - 1) + 1
    return [(side * side, side)] * 2


def _dense(size: int) -> list[Shape]:
    return [(size, size)]


# The shapes of the factors of an M of a given side.
OPERATORS: dict[str, Callable[[int], list[Shape]]] = {
    "monarch": _monarch,
    "dense": _dense,
    "none": lambda size: [],
}


def fresh_factors(shapes: Sequence[Shape], generator: torch.Generator) -> list[Tensor]:
    """The last factor is zero, so M is; the others are uniform in ±1/√side."""
    drawn = [
        (torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") * 2 - 1)
        / math.sqrt(shape[1])
        for shape in shapes[:-1]
    ]
    return [*drawn, torch.zeros(shapes[-1], device="cpu")]


def borrow(factors: Sequence[Tensor], strong: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Mᵀ·strong for (size, features) rows, and each factor's input for `borrow_backward`."""
    side = factors[0].shape[1]
    grid = _padded(strong, len(factors[0])).unflatten(0, (side, -1))
    inputs = []
    for factor in factors:
        inputs.append(grid.transpose(0, 1))
        grid = torch.bmm(factor.view(-1, side, side).mT, inputs[-1])
    return grid.flatten(0, 1)[: len(strong)], inputs


def borrow_backward(
    factors: Sequence[Tensor], inputs: Sequence[Tensor], grad: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """From the gradient of `borrow`'s result, those of the strong rows and of the factors."""
    side = factors[0].shape[1]
    grid = _padded(grad, len(factors[0])).unflatten(0, (-1, side))
    factor_grads: list[Tensor] = []
    for factor, given in zip(reversed(factors), reversed(inputs), strict=True):
        factor_grads.insert(0, torch.bmm(given, grid.mT).flatten(0, 1))
        grid = torch.bmm(factor.view(-1, side, side), grid).transpose(0, 1)
    return grid.flatten(0, 1)[: len(grad)], factor_grads


def _padded(rows: Tensor, count: int) -> Tensor:
    return rows if len(rows) == count else F.pad(rows, (0, 0, 0, count - len(rows)))

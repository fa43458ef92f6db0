"""The mathematics of the expansion operator (Section 3.2), for many weight tensors at once.

Every argument has one entry for each weight tensor along its first axis. The rows of P or of N are
(tensors, rows, features), padded with zeros to as many rows as a factor has. The paper's d is the side of a
Monarch factor's d blocks, rounded up, and the factor is (tensors, d * d, d). The blocks are dense, as in Monarch.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from apex_composer.model.precision import exact_products

P, N = 0, 1  # the advantageous and the disadvantageous set
BySet = dict[int, Tensor]  # a tensor for P, for N or for both
Term = tuple[int, Tensor]  # P or N, and what is added to its rows
Shape = tuple[int, int]


def _monarch(size: int) -> list[Shape]:
    side = math.isqrt(size - 1) + 1
    return [(side * side, side)] * 2


# For each kind of operator, from M's side to the shapes of its factors: D and R, M itself, or none.
OPERATORS: dict[str, Callable[[int], list[Shape]]] = {
    "monarch": _monarch,
    "dense": lambda size: [(size, size)],
    "none": lambda size: [],
}

# D's entries are uniform in ±1 / divisor(d). The authors' code has `1/d`.
D_DIVISORS: dict[str, Callable[[int], float]] = {"1/sqrt(d)": math.sqrt, "1/d": float}


def draw_factors(shapes: Sequence[Shape], d_init: str, generator: torch.Generator) -> list[Tensor]:
    """Draw a new stage's factors (Eq. 15). D is random and R is zero, so M is zero and the model is unchanged."""
    drawn = [
        (torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu") * 2 - 1)
        / D_DIVISORS[d_init](shape[1])
        for shape in shapes[:-1]
    ]
    return [*drawn, torch.zeros(shapes[-1], device="cpu")]


class Operator:
    """The operator M of each weight tensor, given by its factors."""

    reads: tuple[int, ...] = (P,)  # the sets whose weights it needs
    changes: tuple[int, ...] = (N,)  # the sets that it adds to, and so whose gradients it needs

    def __init__(self, factors: Sequence[Tensor]) -> None:
        self.factors = factors

    def terms(self, weights: BySet) -> list[Term]:
        """Return what the operator adds to the weights, W̃[N] − W[N] = Mᵀ·W[P] (Eq. 14), given W."""
        with exact_products(weights[P].device):
            return [(N, borrow(self.factors, weights[P]))]

    def terms_within(self, expanded: BySet) -> list[Term]:
        """Return the same as `terms`, given W̃ in place of W. W̃[P] is W[P]."""
        return self.terms(expanded)

    def chain_rule(self, expanded: BySet, gradients: BySet) -> tuple[list[Term], list[Tensor]]:
        """Backpropagate G̃, the gradient of W̃, through Eq. 14. Return what W's gradient adds to G̃, and the operator's.

        The first is M·G̃[N], which the paper leaves out. The second is ∂M = W[P]·G̃[N]ᵀ (Eq. 24), by M's factors.
        """
        with exact_products(expanded[P].device):
            to_p, of_factors = borrow_backward(self.factors, expanded[P], gradients[N])
        return [(P, to_p)], of_factors


def borrow(factors: Sequence[Tensor], advantageous: Tensor) -> Tensor:
    """Return Mᵀ·W[P], the rows that N borrows from P, without forming the Monarch matrix M = D·R (Eq. 15).

    See the d² rows as a d by d grid. D mixes the rows within each of the grid's columns, and R then mixes
    those within each of its rows. Nothing is copied if `advantageous` lies in memory as (rows, tensors, features).
    """
    if len(factors) == 1:
        return factors[0].mT @ advantageous
    d, r = factors
    mixed = _regrouped(torch.bmm(_blocks_of_d(d).mT, _grid_columns(advantageous, d.shape[-1])))
    return torch.bmm(_blocks_of_r(r).mT, mixed).view(advantageous.shape)


def borrow_backward(
    factors: Sequence[Tensor], advantageous: Tensor, gradient: Tensor
) -> tuple[Tensor, list[Tensor]]:
    """Given the gradient of `borrow`'s result, return the gradients of W[P] and of M's factors."""
    if len(factors) == 1:
        return factors[0] @ gradient, [advantageous @ gradient.mT]
    d, r = factors
    tensors, rows, features = advantageous.shape
    side = d.shape[-1]
    columns = _grid_columns(advantageous, side)
    d_blocks = _blocks_of_d(d)
    gradient = gradient.reshape(-1, side, features)
    work = torch.bmm(d_blocks.mT, columns)
    r_gradient = torch.bmm(_regrouped(work), gradient.mT).view(r.shape)
    torch.bmm(_blocks_of_r(r), gradient, out=_regrouped(work))  # now the gradient of what `work` held
    d_gradient = torch.bmm(columns, work.mT).view(side, tensors, side, side).transpose(0, 1).reshape(d.shape)
    to_p = advantageous.new_empty(rows, tensors, features).transpose(0, 1)
    torch.bmm(d_blocks, work, out=_grid_columns(to_p, side))
    return to_p, [d_gradient, r_gradient]


def _grid_columns(rows: Tensor, side: int) -> Tensor:
    """(tensors, d * d, features) -> (d * tensors, d, features), with a column of the grid in each matrix."""
    return rows.unflatten(1, (side, side)).permute(2, 0, 1, 3).flatten(0, 1)


def _regrouped(columns: Tensor) -> Tensor:
    """A view of `_grid_columns`' layout as (tensors * d, d, features), with a row of the grid in each matrix."""
    side, features = columns.shape[1:]
    return columns.view(side, -1, features).transpose(0, 1)


def _blocks_of_d(d: Tensor) -> Tensor:
    return d.unflatten(1, (d.shape[-1], -1)).transpose(0, 1).flatten(0, 1)


def _blocks_of_r(r: Tensor) -> Tensor:
    return r.reshape(-1, r.shape[-1], r.shape[-1])

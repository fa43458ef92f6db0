"""The mathematics of the expansion operator (Section 3.2), for many weight tensors at once.

Every argument has one entry for each weight tensor along its first axis. The rows of P or of N are
(tensors, rows, features), padded with zeros to as many rows as a factor has. The paper's d is the side of a
Monarch factor's d blocks, rounded up, and the factor is (tensors, d * d, d). The blocks are dense, as in Monarch.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

P, N = 0, 1  # the advantageous and the disadvantageous set
BySet = dict[int, Tensor]  # a tensor for P, for N or for both
Term = tuple[int, Tensor]  # P or N, and what is added to its rows


class Operator:
    """The operator M of each weight tensor, given by its factors."""

    reads: tuple[int, ...] = (P,)  # the sets whose weights it needs
    changes: tuple[int, ...] = (N,)  # the sets that it adds to, and so whose gradients it needs

    def __init__(self, factors: Sequence[Tensor]) -> None:
        self.factors = factors

    def terms(self, weights: BySet) -> list[Term]:
        """Return what the operator adds to the weights, W̃[N] − W[N] = Mᵀ·W[P] (Eq. 14), given W.

        The Monarch matrix M = D·R (Eq. 15) is never formed. See the d² rows as a d by d grid. D mixes the rows
        within each of the grid's columns, and R then mixes those within each of its rows. Nothing is copied if
        W[P] lies in memory as (rows, tensors, features).
        """
        with _exact_products(weights[P].device):
            if len(self.factors) == 1:
                return [(N, self.factors[0].mT @ weights[P])]
            d, r = self.factors
            side = d.shape[-1]
            mixed = _regrouped(torch.bmm(_blocks_of_d(d).mT, _grid_columns(weights[P], side)))
            return [(N, torch.bmm(r.reshape(-1, side, side).mT, mixed).view(weights[P].shape))]

    def terms_within(self, expanded: BySet) -> list[Term]:
        """Return the same as `terms`, given W̃ in place of W. W̃[P] is W[P]."""
        return self.terms(expanded)

    def chain_rule(self, expanded: BySet, gradients: BySet) -> tuple[list[Term], list[Tensor]]:
        """Backpropagate G̃, the gradient of W̃, through Eq. 14. Return what W's gradient adds to G̃, and the operator's.

        The first is M·G̃[N], which the paper leaves out. The second is ∂M = W[P]·G̃[N]ᵀ (Eq. 24), by M's factors.
        """
        with _exact_products(expanded[P].device):
            if len(self.factors) == 1:
                return [(P, self.factors[0] @ gradients[N])], [expanded[P] @ gradients[N].mT]
            d, r = self.factors
            tensors, rows, features = expanded[P].shape
            side = d.shape[-1]
            columns = _grid_columns(expanded[P], side)
            d_blocks = _blocks_of_d(d)
            gradient = gradients[N].reshape(-1, side, features)
            work = torch.bmm(d_blocks.mT, columns)
            of_r = torch.bmm(_regrouped(work), gradient.mT).view(r.shape)
            torch.bmm(r.reshape(-1, side, side), gradient, out=_regrouped(work))  # `work` is now its gradient
            of_d = torch.bmm(columns, work.mT).view(side, tensors, side, side).transpose(0, 1)
            to_p = expanded[P].new_empty(rows, tensors, features).transpose(0, 1)
            torch.bmm(d_blocks, work, out=_grid_columns(to_p, side))
            return [(P, to_p)], [of_d.reshape(d.shape), of_r]


def _grid_columns(rows: Tensor, side: int) -> Tensor:
    """(tensors, d * d, features) -> (d * tensors, d, features), with a column of the grid in each matrix."""
    return rows.unflatten(1, (side, side)).permute(2, 0, 1, 3).flatten(0, 1)


def _regrouped(columns: Tensor) -> Tensor:
    """A view of `_grid_columns`' layout as (tensors * d, d, features), with a row of the grid in each matrix."""
    side, features = columns.shape[1:]
    return columns.view(side, -1, features).transpose(0, 1)


def _blocks_of_d(d: Tensor) -> Tensor:
    return d.unflatten(1, (d.shape[-1], -1)).transpose(0, 1).flatten(0, 1)


@contextmanager
def _exact_products(device: torch.device) -> Iterator[None]:
    """Multiply in true fp32, whatever the caller has set: Composer allows TF32, with its 10 bits, on every GPU."""
    matmul: Any = torch.backends.cuda.matmul
    try:
        name = "allow_tf32"
        before = matmul.allow_tf32
        matmul.allow_tf32 = False
    except RuntimeError:  # torch 2.9 added a second switch, and once that is set the first cannot be read
        name = "fp32_precision"
        before = matmul.fp32_precision
        matmul.fp32_precision = "ieee"
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        setattr(matmul, name, before)

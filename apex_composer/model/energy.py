"""Reading a site's activations, and measuring their energy, which is their squared norm over a sequence."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from apex_composer.model.sites import Site

Reader = Callable[[nn.Module, Tensor], Tensor | None]
_CPU_PIECE = 2**18  # on a CPU, an activation with more numbers is squared in pieces


def probe(decoder: nn.Module, site: Site) -> nn.Module:
    """Return the module whose output is an FFN's f(X·W_G) (Eq. 2), or whose input is the heads' outputs (Eq. 1).

    Where an FFN has no module for its activation, its last projection's input serves.
    """
    return decoder.get_submodule(site.block).get_submodule(site.activation or site.last)


def watch(module: nn.Module, read: Reader) -> RemovableHandle:
    """Call `read(module, activation)` in each pass through a `probe`. A tensor that it returns replaces the activation.

    `read` should leave its measurements on the module. torch.compile then uses one graph for all layers, where a
    name or a shared list would make it compile each.
    """
    hook = partial(_on_activation, read)
    if isinstance(module, nn.Linear):
        return module.register_forward_pre_hook(hook)
    return module.register_forward_hook(hook)


def _on_activation(read: Reader, module: nn.Module, args: tuple, output: Tensor | None = None) -> Any:
    if output is None:
        return read(module, args[0])
    return read(module, output)


def real_tokens(mask: Any) -> Tensor | None:
    """Turn any form of `attention_mask` into (sequences, tokens), true where there is no padding."""
    if isinstance(mask, Mapping):
        mask = next(iter(mask.values()))
    if mask is None:
        return None
    if mask.ndim == 2:
        return mask.bool()
    if mask.is_floating_point():  # it is added to the scores
        mask = mask == 0
    return mask.bool().any(2).any(1)


class Packing(NamedTuple):
    """How several sequences share a batch's rows."""

    owners: Tensor  # (rows, tokens): the number of each token's sequence, or `sequences` for padding
    sequences: int


def energy(activation: Tensor, real: Tensor | None = None, packing: Packing | None = None) -> Tensor:
    """Sum each feature's squares over each sequence: (rows, tokens, features) -> (sequences, features).

    Summed `by_unit`, these are the paper's A = ‖·‖² (Section 2). A row is one sequence unless `packing` divides it,
    and only `real` tokens count. The sums are in fp32: in bf16, thousands of channels would share a few hundred values.
    """
    if packing is not None and packing.owners.shape == activation.shape[:2]:
        squares = activation.flatten(0, 1).float().square()
        sums = squares.new_zeros(packing.sequences + 1, squares.shape[1])
        return sums.index_add_(0, packing.owners.flatten().to(sums.device), squares)[:-1]
    if real is not None:
        activation = activation.masked_fill(~real[:, -activation.shape[1] :, None], 0)
    if activation.device.type != "cpu" or torch.compiler.is_compiling():
        return torch.linalg.vector_norm(activation, dim=1, dtype=torch.float32).square()
    # A CPU's norm along that axis is not vectorised, and squaring it all at once would be a large allocation.
    if activation.numel() <= _CPU_PIECE:
        return activation.float().square().sum(1)
    first, *others = activation.chunk(4, 1)
    squares = first.float().square()
    for piece in others:
        squares[:, : piece.shape[1]].addcmul_(piece, piece)
    return squares.sum(1)


def by_unit(energies: Tensor, units: int) -> Tensor:
    """Sum each unit's features, which are adjacent (as are a KV head's queries): (..., features) -> (..., units)."""
    return energies.unflatten(-1, (units, -1)).sum(-1)

"""Top-K and Min-K votes, cast by forward hooks, and the selection that follows them."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from apex_composer.method.sites import Site


def _ranking(scores: Tensor) -> Tensor:
    # One order for both ends keeps them disjoint. Among equals, the lower index ranks higher.
    return scores.argsort(dim=-1, descending=True, stable=True)


def tally(energy: Tensor, k: int) -> Tensor:
    """Top-k minus bottom-k appearances of each unit: (..., sequences, units) -> (..., units)."""
    order = _ranking(energy)
    # A row of padding has no energy at all, and an overflow no order: neither votes.
    peak = energy.amax(-1, keepdim=True)
    vote = (peak.isfinite() & (peak > 0)).long().expand_as(order[..., :k])
    ballots = torch.zeros_like(order).scatter_(-1, order[..., :k], vote).scatter_(-1, order[..., -k:], -vote)
    return ballots.sum(-2)


def select(votes: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """P and N: the k best and the k worst scorers, each sorted by index."""
    order = _ranking(votes)
    return order[:k].sort().values, order[-k:].sort().values


def _real_tokens(mask: Any) -> Tensor | None:
    """(sequences, keys), true where there is no padding, from any form of `attention_mask`."""
    if isinstance(mask, Mapping):
        mask = next(iter(mask.values()))
    if mask is None or mask.ndim == 2:
        return mask if mask is None else mask.bool()
    return (mask == 0 if mask.is_floating_point() else mask.bool()).any(2).any(1)


class Ballot:
    """This rank's votes in the current stage. Counting needs no host sync and no collective.

    The counts are not buffers, which DDP would overwrite with rank 0's.
    """

    def __init__(self, decoder: nn.Module, sites: Sequence[Site]) -> None:
        self.assessing = False
        # The sites of one kind have one shape, so they are tallied together, as (sites, units).
        self._kinds = {
            kind: [s for s in sites if s.kind == kind] for kind in dict.fromkeys(s.kind for s in sites)
        }
        self.clear()
        self._open = False
        self._real: Tensor | None = None
        self._energy: dict[str, Tensor] = {}
        self._mask_position = list(inspect.signature(decoder.forward).parameters).index("attention_mask")
        self._hooks = [
            decoder.register_forward_pre_hook(self._begin, with_kwargs=True),
            decoder.register_forward_hook(self._end),
        ]
        for path in dict.fromkeys(site.block for site in sites):
            if path.endswith("mlp"):
                hook = decoder.get_submodule(f"{path}.act_fn").register_forward_hook(
                    partial(self._on_channels, path)
                )
            else:
                hook = decoder.get_submodule(f"{path}.o_proj").register_forward_pre_hook(
                    partial(self._on_heads, path)
                )
            self._hooks.append(hook)

    def _begin(self, decoder: nn.Module, args: tuple, kwargs: dict) -> None:
        self._open = self.assessing or (decoder.training and torch.is_grad_enabled())
        mask = args[self._mask_position] if len(args) > self._mask_position else kwargs.get("attention_mask")
        self._real = _real_tokens(mask) if self._open else None

    def _on_heads(self, path: str, module: nn.Module, args: tuple) -> None:
        self._measure(path, args[0])

    def _on_channels(self, path: str, module: nn.Module, args: tuple, output: Tensor) -> None:
        self._measure(path, output)

    def _measure(self, path: str, activation: Tensor) -> None:
        # Closed outside the decoder's forward, which is where activation checkpointing runs a layer again.
        if not self._open:
            return
        # In bf16, thousands of channels would collapse to a few hundred values.
        squares = activation.detach().to(torch.float32, copy=True).square_()
        if self._real is not None:
            squares.masked_fill_(~self._real[:, -squares.shape[1] :, None], 0)
        self._energy[path] = squares.sum(1)

    def _end(self, decoder: nn.Module, args: tuple, output: Any) -> None:
        if self._open:
            for kind, sites in self._kinds.items():
                energy = torch.stack([self._energy[site.block] for site in sites])
                # A unit's features are adjacent, as are the query heads that share a KV head.
                votes = tally(energy.unflatten(-1, (sites[0].units, -1)).sum(-1), sites[0].k)
                self._pending[kind] = votes + self._pending[kind].to(votes.device)
        self._open, self._real, self._energy = False, None, {}

    def _zeros(self) -> dict[str, Tensor]:
        return {
            kind: torch.zeros(len(sites), sites[0].units, dtype=torch.long, device="cpu")
            for kind, sites in self._kinds.items()
        }

    def clear(self) -> None:
        self._counted, self._pending = self._zeros(), self._zeros()

    def discard(self) -> None:
        """Forget the votes since the last `commit`: their batch is run again or skipped."""
        self._pending = {kind: torch.zeros_like(votes) for kind, votes in self._pending.items()}

    def commit(self) -> None:
        self._counted = {
            kind: votes + self._counted[kind].to(votes.device) for kind, votes in self._pending.items()
        }
        self.discard()

    def totals(self, device: torch.device) -> dict[str, Tensor]:
        """Each site's votes, summed over the ranks on `device`. Every rank must call it."""
        totals: dict[str, Tensor] = {}
        for kind, sites in self._kinds.items():
            votes = self._counted[kind].to(device) + self._pending[kind].to(device)
            if dist.is_initialized():
                dist.all_reduce(votes)
            totals.update(zip((site.name for site in sites), votes.cpu(), strict=True))
        return totals

    def load(self, totals: Mapping[str, Sequence[int]]) -> None:
        """Take up stored totals. Rank 0 alone holds them, so they count once on any number of ranks."""
        self.clear()
        if not dist.is_initialized() or dist.get_rank() == 0:
            for kind, sites in self._kinds.items():
                self._counted[kind] = torch.tensor([totals[site.name] for site in sites])

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()

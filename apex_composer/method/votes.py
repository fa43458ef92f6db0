"""The advantage assessment (Section 3.1): forward hooks cast Top-K and Min-K votes, which select P and N."""

import inspect
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from apex_composer.model.energy import Packing, by_unit, energy, probe, real_tokens, watch
from apex_composer.model.sites import Site
from apex_composer.parallel import ALONE, rank_and_count, read_all


def _ranking(scores: Tensor) -> Tensor:
    # One order for both ends keeps them disjoint. Among equals, the lower index ranks higher.
    return scores.argsort(dim=-1, descending=True, stable=True)


def tally(energy: Tensor, k: int) -> Tensor:
    """Score each unit by s = Σ 𝕀[in the Top-K] − Σ 𝕀[in the Min-K] (Eq. 3 and 6).

    The sums are over sequences: (..., sequences, units) -> (..., units).
    """
    order = _ranking(energy)
    # A row of padding has no energy at all, and an overflow no order: neither votes.
    peak = energy.amax(-1, keepdim=True)
    vote = (peak.isfinite() & (peak > 0)).long().expand_as(order[..., :k])
    ballots = torch.zeros_like(order).scatter_(-1, order[..., :k], vote).scatter_(-1, order[..., -k:], -vote)
    return ballots.sum(-2)


def choose(scores: Tensor, k: int, trained: int, *, rest_from_top: bool = False) -> Tensor:
    """Select P = Top-K(s) and N = Min-K(s) (Eq. 4, 5, 7 and 8): scores (units,) -> unit numbers (trained,).

    The result is P, then N, then the other units that a budget trains, each part sorted by number. Those others are
    the next-lowest scorers, or with `rest_from_top` the next-highest.
    """
    order = _ranking(scores)
    rest = trained - 2 * k
    lowest = len(order) - k
    others = order[lowest - rest : lowest]
    if rest_from_top:
        others = order[k : k + rest]
    return torch.cat([part.sort().values for part in (order[:k], order[lowest:], others)])


class Ballot:
    """Hooks a decoder, and adds up this rank's `tally` of each pass in a stage, without waiting for the device.

    The scores are not buffers, which DDP would overwrite with rank 0's. They are votes on the activations'
    energies; with `selection` "gradient", on those of their gradients; with "mean", the summed energies.

    Attributes:
        packing: Each row votes, unless the caller says here, before a pass, which sequences the rows hold.
        context: The ranks that share each row. They add up its energies, and the first of them casts its votes.
        has_counted: Whether this rank has tallied a pass since `clear`.
    """

    def __init__(self, decoder: nn.Module, sites: Sequence[Site], selection: str = "votes") -> None:
        self.assessing = False
        self._selection = selection
        self._dtype = torch.float64 if selection == "mean" else torch.long
        # The sites of one kind and shape are tallied together, as (sites, units).
        self._kinds: dict[str, list[Site]] = {}
        for site in sites:
            features = getattr(decoder.get_submodule(site.block), site.last).in_features
            self._kinds.setdefault(f"{site.kind} {site.units} {features}", []).append(site)
        self._pending = {
            kind: torch.zeros(len(sites), sites[0].units, dtype=self._dtype, device="cpu")
            for kind, sites in self._kinds.items()
        }
        self.clear()
        self._counting = False
        self._real: Tensor | None = None
        self.packing: Packing | None = None
        self.context = ALONE
        self._gradients: dict[nn.Module, Tensor | None] = {}
        self._probes: dict[str, Any] = {site.block: probe(decoder, site) for site in sites}
        for module in self._probes.values():
            module.apex_energy = None
        self._mask_position = list(inspect.signature(decoder.forward).parameters).index("attention_mask")
        self._hooks = [
            # First, so that it sees the mask before any other hook replaces it.
            decoder.register_forward_pre_hook(self._begin, with_kwargs=True, prepend=True),
            decoder.register_forward_hook(self._end),
            *(watch(module, self._measure) for module in self._probes.values()),
        ]

    def _begin(self, decoder: nn.Module, args: tuple, kwargs: dict) -> None:
        self._counting = self.assessing or torch.is_grad_enabled()
        self._gradients = {}
        self._real = None
        if self._counting:
            mask = kwargs.get("attention_mask")
            if len(args) > self._mask_position:
                mask = args[self._mask_position]
            self._real = real_tokens(mask)

    def _measure(self, module: nn.Module, activation: Tensor) -> None:
        # Activation checkpointing runs a layer again, after counting has ended. A compiled layer must then
        # save the same tensors as before, so its graph may not depend on whether votes are being counted.
        if self._selection == "gradient":
            self._await_gradient(module, activation)
        elif (torch.compiler.is_compiling() and torch.is_grad_enabled()) or self._counting:
            real = self._real
            rows, tokens, _ = activation.shape
            if real is not None and (real.shape[0] != rows or real.shape[1] < tokens):
                real = None  # a later pass's mask, so this is a second run, whose energies are not counted
            with torch.no_grad():
                module.apex_energy = energy(activation, real, self.packing)

    @torch.compiler.disable
    def _await_gradient(self, module: nn.Module, activation: Tensor) -> None:
        if not self._counting:
            return
        self._gradients[module] = None
        if not activation.requires_grad:
            if module.training or self.assessing:
                raise ValueError("Selection by gradient needs checkpointing with use_reentrant=False.")
            return
        # Taken now, since another forward pass may replace them before this one's backward pass.
        measure = partial(energy, real=self._real, packing=self.packing)
        energies = self._gradients

        def on_gradient(grad: Tensor) -> None:
            energies[module] = measure(grad)
            if all(each is not None for each in energies.values()):
                self._count(energies)

        activation.register_hook(on_gradient)

    def _end(self, decoder: nn.Module, args: tuple, output: Any) -> None:
        if not self._counting:
            return
        self._counting = False
        energies = {}
        for block, module in self._probes.items():
            if module.apex_energy is None and module not in self._gradients:
                raise ValueError(
                    f"APEX saw no activation in {block}, so its units cannot vote. Replace modules, as float8 does, "
                    "before attaching APEX, and turn off any fused FFN, as with Liger's `swiglu=False`."
                )
            energies[module] = module.apex_energy
            module.apex_energy = None
        if self._selection == "gradient":
            return  # the backward pass counts
        if self.assessing or decoder.training:
            self._count(energies)
        else:
            self._count_if_trained_on(output[0], energies)

    @torch.compiler.disable
    def _count_if_trained_on(self, hidden: Tensor, energies: Mapping[nn.Module, Any]) -> None:
        """Let a pass in evaluation mode vote once its backward pass comes. `from_pretrained` leaves a model so."""
        if hidden.requires_grad:
            hidden.register_hook(lambda gradient: self._count(energies))

    def _count(self, energies: Mapping[nn.Module, Any]) -> None:
        self.has_counted = True
        for kind, sites in self._kinds.items():
            features = torch.stack([energies[self._probes[site.block]] for site in sites])
            units = self.context.summed(by_unit(features, sites[0].units))
            if self.context.rank > 0:
                continue
            if self._selection == "mean":
                scores = units.nan_to_num(0, 0).sum(-2, dtype=self._dtype)
            else:
                scores = tally(units, sites[0].k)
            self._pending[kind] = scores + self._pending[kind].to(scores.device)

    def clear(self) -> None:
        """Forget all votes. The counts stay on the device that the passes have brought them to."""
        self.has_counted = False
        self.discard()
        self._counted = {kind: torch.zeros_like(votes) for kind, votes in self._pending.items()}

    def discard(self) -> None:
        """Forget the votes since the last `commit`: their batch is run again or skipped."""
        self._pending = {kind: torch.zeros_like(votes) for kind, votes in self._pending.items()}

    def commit(self) -> None:
        """Keep the votes since the last `commit`, so that `discard` no longer drops them."""
        self._counted = {
            kind: votes + self._counted[kind].to(votes.device) for kind, votes in self._pending.items()
        }
        self.discard()

    def totals(self, device: torch.device) -> dict[str, list[float]]:
        """Return each site's scores, summed over the ranks on `device`. Every rank must call it."""
        totals: dict[str, Tensor] = {}
        for kind, sites in self._kinds.items():
            votes = self._counted[kind].to(device) + self._pending[kind].to(device)
            if dist.is_initialized():
                dist.all_reduce(votes)
            totals.update(zip((site.name for site in sites), votes, strict=True))
        return dict(zip(totals, read_all(list(totals.values())), strict=True))

    def load(self, totals: Mapping[str, Sequence[float]]) -> None:
        """Continue from stored totals. Rank 0 alone holds them, so they count once on any number of ranks."""
        self.clear()
        if rank_and_count()[0] == 0:
            for kind, sites in self._kinds.items():
                self._counted[kind] = torch.tensor([totals[site.name] for site in sites], dtype=self._dtype)

    def remove(self) -> None:
        for hook in self._hooks:
            hook.remove()
        for module in self._probes.values():
            vars(module).pop("apex_energy", None)

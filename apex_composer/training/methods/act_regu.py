"""The paper's counter-example: a loss term that pushes each site's activations to be even."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from apex_composer.data.load.batches import real_tokens_of
from apex_composer.model.decoder import find_decoder
from apex_composer.model.energy import by_unit, energy, probe, watch
from apex_composer.model.layout import sites_without_kv
from apex_composer.model.sites import COLUMNS, ROWS
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.methods.s2ft import S2ft


class ActRegu(S2ft):
    """Adds `strength` times the coefficient of variation of the units' norms, averaged over heads and FFNs.

    Each sequence has its own, weighted as its loss is, so the microbatch size changes nothing. The term reaches
    the gradient alone: the logged loss stays the language model's, and so comparable with other methods'.
    Under a budget, the rows and columns of random units train.
    """

    trains_slices = "under a budget"
    axes = (ROWS, COLUMNS)
    _real: Tensor | None = None
    _in_forward_pass = False

    def freezes_embeddings(self) -> bool:
        return self.keys.trainable < 1

    def attach(self, model: nn.Module, *, fresh: bool) -> None:
        if self.keys.trainable < 1:
            super().attach(model, fresh=fresh)

    def prepare(self, model: nn.Module, optimizer: Optimizer, timeline: Timeline) -> None:
        decoder = find_decoder(model)
        self._probes: list[Any] = []
        for site in sites_without_kv(decoder):
            self._probes.append(probe(decoder, site))
            watch(self._probes[-1], partial(self._measure, site.units))

    def before_forward(self, microbatch: Mapping[str, Any]) -> None:
        self._in_forward_pass = True
        self._real = real_tokens_of(microbatch)
        if self._real is not None:
            self._real = self.context.part_of(self._real).bool()

    def training_loss(self, loss: Tensor, microbatch: Mapping[str, Any]) -> Tensor:
        self._in_forward_pass = False
        weights = (microbatch["labels"][:, 1:] >= 0).sum(1)
        energies = [vars(module).pop("unit_energies") for module in self._probes]
        norms = self.context.summed(torch.cat(energies, -1)).clamp(min=1e-20).sqrt()
        sites = norms.split([each.shape[-1] for each in energies], -1)
        variation = torch.stack([site.std(-1, correction=0) / site.mean(-1) for site in sites]).mean(0)
        term = (variation * weights).sum() / weights.sum().clamp(min=1)
        return loss + self.keys.strength * (term - term.detach())

    def _measure(self, units: int, module: nn.Module, activation: Tensor) -> None:
        if torch.is_grad_enabled():
            energies = by_unit(energy(activation, self._real), units)
            # A layer that checkpointing runs again must do the same sums, but keeping them would keep its graph.
            # Compiled, it must run the same graph, and checkpointing stops it before anything is kept.
            if torch.compiler.is_compiling() or self._in_forward_pass:
                module.unit_energies = energies

"""The paper's counter-example: a loss term that pushes each site's activations to be even."""

from functools import partial
from typing import Any

import torch
from composer import Event, Logger, State
from torch import Tensor, nn

from apex_composer.algorithms.baselines.base import Baseline
from apex_composer.data.load.batches import real_tokens_of
from apex_composer.method.energy import by_unit, energy, probe, watch
from apex_composer.method.settings import LARGEST_K
from apex_composer.model.decoder import find_decoder
from apex_composer.model.layout import sites_without_kv


class ActivationRegulariser(Baseline):
    """Adds `strength` times the coefficient of variation of the units' norms, averaged over heads and FFNs.

    Each sequence has its own, weighted as its loss is, so the microbatch size changes nothing. The term reaches
    the gradient alone: the logged loss stays the language model's, and so comparable with other methods'.
    """

    events = (Event.INIT, Event.BEFORE_FORWARD, Event.AFTER_LOSS)

    def __init__(self, strength: float) -> None:
        super().__init__()
        self._strength = strength
        self._probes: list[Any] = []
        self._real: Tensor | None = None
        self._in_forward_pass = False

    def apply(self, event: Event, state: State, logger: Logger) -> None:
        if event == Event.INIT:
            decoder = find_decoder(state.model)
            for site in sites_without_kv(decoder, LARGEST_K):
                self._probes.append(probe(decoder, site))
                watch(self._probes[-1], partial(self._measure, site.units))
        elif event == Event.BEFORE_FORWARD:
            real = real_tokens_of(state.batch)
            self._real, self._in_forward_pass = None if real is None else real.bool(), True
        elif event == Event.AFTER_LOSS:
            weights = (state.batch["labels"][:, 1:] >= 0).sum(1)
            variation = torch.stack([vars(module).pop("variation") for module in self._probes]).mean(0)
            term = (variation * weights).sum() / weights.sum().clamp(min=1)
            state.loss = state.loss + self._strength * (term - term.detach())
            self._in_forward_pass = False

    def _measure(self, units: int, module: nn.Module, activation: Tensor) -> None:
        if torch.is_grad_enabled():
            norms = by_unit(energy(activation, self._real), units).clamp(min=1e-20).sqrt()
            variation = norms.std(-1, correction=0) / norms.mean(-1)
            # A layer that checkpointing runs again must do the same sums, but keeping them would keep its graph.
            # Compiled, it must run the same graph, and checkpointing stops it before anything is kept.
            if torch.compiler.is_compiling() or self._in_forward_pass:
                module.variation = variation

"""The paper's counter-example: a loss term that pushes each site's activations to be even."""

import torch
from composer import Event, Logger, State
from torch import Tensor

from apex_composer.algorithms.baseline import Baseline
from apex_composer.method.energy import by_unit, energy, watch
from apex_composer.method.sites import find_decoder, sites_of


class ActivationRegulariser(Baseline):
    """Adds `strength` times the coefficient of variation of the units' norms, averaged over heads and FFNs.

    Each sequence has its own, weighted as its loss is, so the microbatch size changes nothing. The term reaches
    the gradient alone: the logged loss stays the language model's, and so comparable with other methods'.
    """

    events = (Event.INIT, Event.BEFORE_FORWARD, Event.AFTER_LOSS)

    def __init__(self, strength: float) -> None:
        super().__init__()
        self._strength = strength
        self._terms: list[Tensor] | None = None
        self._real: Tensor | None = None

    def apply(self, event: Event, state: State, logger: Logger) -> None:
        if event == Event.INIT:
            decoder = find_decoder(state.model)
            self._units = {
                site.block: site.units for site in sites_of(decoder.config, 0.5) if site.kind != "kv"
            }
            for block in self._units:
                watch(decoder, block, self._measure)
        elif event == Event.BEFORE_FORWARD:
            real = state.batch.get("attention_mask", state.batch.get("real_tokens"))
            self._terms, self._real = [], None if real is None else real.bool()
        else:
            assert self._terms is not None
            weights = (state.batch["labels"][:, 1:] >= 0).sum(1)
            term = (torch.stack(self._terms).mean(0) * weights).sum() / weights.sum().clamp(min=1)
            state.loss = state.loss + self._strength * (term - term.detach())
            self._terms = None

    def _measure(self, block: str, activation: Tensor) -> None:
        if not torch.is_grad_enabled():
            return
        # Also worked out when activation checkpointing runs the layer again, which must save the same tensors.
        norms = by_unit(energy(activation, self._real), self._units[block]).clamp(min=1e-20).sqrt()
        variation = norms.std(-1, correction=0) / norms.mean(-1)
        if self._terms is not None:
            self._terms.append(variation)

"""How a line of a run's evals.jsonl becomes the losses that a comparison goes by."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from apex_composer.runs.pooling import weighted_mean
from apex_composer.runs.recipe.data_keys import RESERVED

# The text of --held-out is the watched sets TEXT/HALF/DOMAIN.
TEXT = "held-out"
HALVES = ("tuning", "report")


@dataclass(frozen=True)
class Losses:
    tuning: float  # on the half of the held-out rows that chooses the rate
    test: float  # on the other half, which is reported
    watch: Mapping[str, float]
    domains: Mapping[str, float] = field(default_factory=dict)  # empty if `test` is the only one's loss

    @property
    def sets(self) -> dict[str, float]:
        return {**self.domains, **self.watch}


DIVERGED = Losses(math.inf, math.inf, {})


@dataclass(frozen=True)
class Yardstick:
    """The rule that turns an evaluation into a comparison's losses, with the same domain weights for every run."""

    shares: Mapping[str, float]  # of the domains that make up the overall loss
    # With --held-out, the size of each of its watched sets. The overall loss then comes from those.
    text_bytes: Mapping[str, int] = field(default_factory=dict)
    bits: bool = False  # whether losses are in bits a byte, as they must be across tokenizers

    @property
    def unit(self) -> str:
        return "bits a byte" if self.bits else "nats a token"

    def losses(self, line: Mapping[str, Any]) -> Losses:
        """Split an evaluation into the loss that tunes, the one that is reported, and each set's own."""
        first = self._by_set(line["domains"])
        watch = self._by_set(line["watch"])
        # The second half of each domain is logged among the watched sets.
        halves = {name: f"{RESERVED}/{name}" for name in line["domains"]}
        second = {name: watch.pop(half) for name, half in halves.items() if half in watch}
        # A domain with a single held-out row has no second half, and is judged on its first.
        domains = first | second
        if self.text_bytes:
            first = {name: watch.pop(f"{TEXT}/{HALVES[0]}/{name}") for name in self.shares}
            second = {name: watch.pop(f"{TEXT}/{HALVES[1]}/{name}") for name in self.shares}
            if len(second) > 1:
                domains |= {f"{TEXT}/{name}": loss for name, loss in second.items()}
        elif len(domains) == 1:
            domains = {}
        tuning = weighted_mean({name: first[name] for name in self.shares if name in first}, self.shares)
        test = weighted_mean({name: second[name] for name in self.shares if name in second}, self.shares)
        if not math.isfinite(tuning + test):
            return DIVERGED
        return Losses(tuning, test, watch, domains)

    def _by_set(self, sets: Mapping[str, Any]) -> dict[str, float]:
        losses = {}
        for name, figures in sets.items():
            if not figures["tokens"]:
                continue
            if self.bits and name in self.text_bytes:
                losses[name] = figures["loss"] * figures["tokens"] / math.log(2) / self.text_bytes[name]
            else:
                losses[name] = figures["bits_per_byte" if self.bits else "loss"]
        return losses

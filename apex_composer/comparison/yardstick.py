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
        first, watch = (
            {name: self._loss(name, each) for name, each in line[group].items() if each["tokens"]}
            for group in ("domains", "watch")
        )
        second = {name: watch.pop(key) for name in line["domains"] if (key := f"{RESERVED}/{name}") in watch}
        # A domain with a single held-out row has no second half, and is judged on its first.
        domains = first | second
        if self.text_bytes:
            first, second = ({n: watch.pop(f"{TEXT}/{half}/{n}") for n in self.shares} for half in HALVES)
            domains |= {f"{TEXT}/{name}": loss for name, loss in second.items() if len(second) > 1}
        elif len(domains) == 1:
            domains = {}
        tuning, test = (
            weighted_mean({name: half[name] for name in self.shares if name in half}, self.shares)
            for half in (first, second)
        )
        return Losses(tuning, test, watch, domains) if math.isfinite(tuning + test) else DIVERGED

    def _loss(self, name: str, figures: Mapping[str, Any]) -> float:
        if self.bits and name in self.text_bytes:
            return figures["loss"] * figures["tokens"] / math.log(2) / self.text_bytes[name]
        return figures["bits_per_byte" if self.bits else "loss"]

"""One figure from the held-out losses of several domains."""

import math
from collections.abc import Mapping
from typing import Any


def weighted_mean(values: Mapping[str, float], weights: Mapping[str, float]) -> float:
    """Average named values. `weights` may have more names than `values`, and need not add up to 1."""
    total = sum(weights[name] for name in values)
    return sum(weights[name] / total * value for name, value in values.items())


def pooled(domains: Mapping[str, Mapping[str, Any]], shares: Mapping[str, float] | None) -> dict[str, Any]:
    """Return the `loss`, `perplexity` and `bits_per_byte` of a text with these shares of each domain's tokens.

    Without shares, each domain counts by its held-out tokens. The figures are None if nothing was measured.
    """
    measured = {name: figures for name, figures in domains.items() if figures["tokens"]}
    if len(measured) < 2:
        only = next(iter(measured.values()), {})
        return {key: only.get(key) for key in ("loss", "perplexity", "bits_per_byte")}
    weights = shares or {name: figures["tokens"] for name, figures in measured.items()}
    losses = {name: figures["loss"] for name, figures in measured.items()}
    rates = {name: figures.get("bits_per_byte", 0) for name, figures in measured.items()}
    loss = weighted_mean(losses, weights)
    bits = None
    if all(rates.values()):
        # Bits a byte are pooled by the bytes that those tokens stand for.
        sizes = {name: weights[name] * losses[name] / rates[name] for name in measured}
        bits = weighted_mean(rates, sizes)
    return {"loss": loss, "perplexity": math.exp(min(loss, 700)), "bits_per_byte": bits}

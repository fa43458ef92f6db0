"""What a run's held-out losses say, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

Evals = Sequence[Mapping[str, Any]]


def before_and_after(evals: Evals) -> list[str]:
    if len(evals) < 2:
        return []
    first, last = evals[0], evals[-1]
    pairs = [("Held-out", first, last)] if first["loss"] is not None and last["loss"] is not None else []
    pairs += [
        (f"Watched {name}", first["watch"][name], now)
        for name, now in last["watch"].items()
        if name in first["watch"]
    ]
    return [
        f"{name} perplexity: {before['perplexity']:.2f} before, {after['perplexity']:.2f} after "
        f"(loss {before['loss']:.4f} to {after['loss']:.4f})"
        for name, before, after in pairs
    ]


def got_worse(evals: Evals) -> str | None:
    """A warning if the newest held-out loss is above the first."""
    if len(evals) < 2 or evals[0]["loss"] is None or evals[-1]["loss"] is None:
        return None
    before, now = evals[0]["loss"], evals[-1]["loss"]
    if now <= before:
        return None
    return (
        f"the model got worse: held-out loss was {before:.4f} before training and is {now:.4f} at batch "
        f"{evals[-1]['batch']}. The usual cause is too high an `optimizer.lr` for the batch size."
    )

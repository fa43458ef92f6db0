"""Sentences on how a run's held-out losses changed, for the terminal and the report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from apex_composer.runs.recipe.data_keys import RESERVED

Figures = Mapping[str, Any]
Evals = Sequence[Figures]

# The least rise in one set's loss that gets a warning. It is 0.1% in perplexity.
NOTICEABLE = 1e-3


def _sets(evals: Evals, group: str) -> Iterator[tuple[str, Figures, Figures]]:
    """Yield the name, the first figures and the last figures of each of the `domains`, or of the `watch` sets."""
    first = evals[0].get(group, {})
    last = evals[-1].get(group, {})
    if group == "domains" and len(last) == 1:  # A lone domain is the total.
        return
    for name, now in last.items():
        if None not in (first.get(name, {}).get("loss"), now["loss"]):
            yield name, first[name], now


def before_and_after(evals: Evals) -> list[str]:
    """Return a line on the change in the held-out loss, and one for each domain and watched set."""
    if len(evals) < 2:
        return []
    pairs = []
    if None not in (evals[0]["loss"], evals[-1]["loss"]):
        pairs.append(("Held-out", evals[0], evals[-1]))
    for group, kind in (("domains", "Domain"), ("watch", "Watched")):
        pairs += [(f"{kind} {name}", before, now) for name, before, now in _sets(evals, group)]
    return [
        f"{name} perplexity: {before['perplexity']:.2f} before, {after['perplexity']:.2f} after "
        f"(loss {before['loss']:.4f} to {after['loss']:.4f})"
        for name, before, after in pairs
    ]


def got_worse(evals: Evals) -> list[str]:
    """Return a warning if the held-out loss has risen, and one for each domain or watched set whose loss has."""
    if len(evals) < 2:
        return []
    warnings = []
    before = evals[0]["loss"]
    now = evals[-1]["loss"]
    if before is not None and now is not None and now > before:
        warnings.append(
            f"the model got worse: held-out loss was {before:.4f} before training and is {now:.4f} at batch "
            f"{evals[-1]['batch']}. The usual cause is too high an `optimizer.lr` for the batch size."
        )
    for group in ("domains", "watch"):
        for name, first, last in _sets(evals, group):
            if last["loss"] - first["loss"] > NOTICEABLE:
                remedy = "add such text to `data.mix`"
                if group == "domains" or name.startswith(f"{RESERVED}/"):
                    remedy = "give it a larger share of the data"
                warnings.append(
                    f"the model got worse on `{name}`: its perplexity went from {first['perplexity']:.2f} to "
                    f"{last['perplexity']:.2f}. To keep more of it, lower `optimizer.lr` or {remedy}."
                )
    return warnings

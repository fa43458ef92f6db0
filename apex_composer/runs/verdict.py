"""Sentences on how a run's held-out losses changed, for the terminal and the report."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from apex_composer.runs.quantised import is_in_4_bits, measured_alike, quantisation_notes
from apex_composer.runs.recipe.data_keys import RESERVED
from apex_composer.runs.recipe.eval_keys import DRIFT

Figures = Mapping[str, Any]
Evals = Sequence[Figures]

# The least rise in one set's loss that gets a warning. It is 0.1% in perplexity.
NOTICEABLE = 1e-3
# The least drift that gets one. Any training drifts a little, and the sample is small.
NOTICEABLE_DRIFT = 0.1

DRIFT_NOTE = "Drift is the rise in the loss on a fixed sample of the base model's own text, in nats a token."


class Drift(NamedTuple):
    """A run's first and last loss on its base model's own `kind` of output: text or conversations."""

    kind: str
    before: float
    after: float

    @property
    def rise(self) -> float:
        return self.after - self.before


def drift_of(evals: Evals) -> Drift | None:
    """Return the run's drift, if its first and last evaluations have it. A user's set of that name lacks `sampled`."""
    measured = [line.get("watch", {}).get(DRIFT, {}) for line in evals]
    if len(measured) < 2 or "sampled" not in measured[0] or "sampled" not in measured[-1]:
        return None
    if is_in_4_bits(evals[0], drift=True) != is_in_4_bits(evals[-1], drift=True):
        return None  # What the 4 bits cost would pass for drift.
    return Drift(measured[0]["sampled"], measured[0]["loss"], measured[-1]["loss"])


def figures_in(line: Figures, group: str | None, name: str = "") -> Figures:
    """Return an evaluation's figures for one of its `domains` or `watch` sets, or else its overall ones."""
    if group:
        return line.get(group, {}).get(name, {})
    return line


def before_of(evals: Evals, group: str | None = None, name: str = "") -> Figures:
    """Return the evaluation that the last is compared with: the earliest at a start that measured the same tokens.

    A phase or a branch that measures other tokens than the run before it does so `at_start`, before its first batch.
    """

    def measured(line: Figures) -> tuple[Any, ...]:
        figures = figures_in(line, group, name)
        return figures.get("checksum"), figures.get("shares"), is_in_4_bits(line, drift="sampled" in figures)

    starts = [evals[0], *(line for line in evals if line.get("at_start"))]
    return next((line for line in starts if measured(line) == measured(evals[-1])), starts[-1])


def comparable(evals: Evals, group: str | None = None, name: str = "") -> Evals:
    """Return the evaluations from that one on."""
    if not evals:
        return evals
    evals = measured_alike(evals)
    return evals[evals.index(before_of(evals, group, name)) :]


def _sets(evals: Evals, group: str) -> Iterator[tuple[str, Figures, Figures]]:
    """Yield the name, the first figures and the last figures of each of the `domains`, or of the `watch` sets."""
    last = evals[-1].get(group, {})
    if group == "domains" and len(last) == 1:  # A lone domain is the total.
        return
    for name, now in last.items():
        first = figures_in(before_of(evals, group, name), group, name)
        if None not in (first.get("loss"), now["loss"]) and "sampled" not in now:
            yield name, first, now


def before_and_after(evals: Evals) -> list[str]:
    """Return a line on the change in the held-out loss, one for each domain and watched set, and the drift."""
    if len(evals) < 2:
        return []
    evals = measured_alike(evals)
    pairs = []
    if None not in (before_of(evals)["loss"], evals[-1]["loss"]):
        pairs.append(("Held-out", before_of(evals), evals[-1]))
    for group, kind in (("domains", "Domain"), ("watch", "Watched")):
        pairs += [(f"{kind} {name}", before, now) for name, before, now in _sets(evals, group)]
    lines = [
        f"{name} perplexity: {before['perplexity']:.2f} before, {after['perplexity']:.2f} after "
        f"(loss {before['loss']:.4f} to {after['loss']:.4f})"
        for name, before, after in pairs
    ]
    if drift := drift_of(evals):
        lines.append(
            f"Drift: {drift.rise:+.3f} nats a token on the base model's own {drift.kind} "
            f"(loss {drift.before:.4f} to {drift.after:.4f})"
        )
    return lines + quantisation_notes(before_of(evals), evals[-1])


def in_phase(evals: Evals, begin: int, end: int) -> Evals:
    """Return a phase's evaluations, from the last one before its first batch."""
    before = [line for line in evals if line["batch"] <= begin]
    within = [line for line in evals if begin < line["batch"] <= end and not line.get("at_start")]
    return [*before[-1:], *within]


def got_worse(evals: Evals) -> list[str]:
    """Return a warning if the held-out loss has risen, one for each set whose loss has, and one for drift."""
    if len(evals) < 2:
        return []
    evals = measured_alike(evals)
    warnings = []
    before = before_of(evals)["loss"]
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
    drift = drift_of(evals)
    if drift and drift.rise > NOTICEABLE_DRIFT:
        warnings.append(
            f"the model has drifted by {drift.rise:.2f} nats a token on its base's own {drift.kind}, so it has "
            "probably forgotten some of what it knew. First try `apex-composer merge RUN --keep 0.25,0.5,0.75`, "
            "which needs no training. If that loses too much of the gain, train again with old text as an eighth "
            "of the rows, in `data.mix`. If you have none, `apex-composer sample` writes the base model's own."
        )
    return warnings

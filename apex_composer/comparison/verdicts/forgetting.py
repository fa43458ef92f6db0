"""The domains and watched sets that training made worse."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from apex_composer.comparison.outcomes import Outcome
from apex_composer.runs.verdict import NOTICEABLE


def _means(runs: Sequence[Outcome]) -> dict[str, tuple[float, float]]:
    """Each set's loss before and after, over the runs that did not diverge."""
    runs = [run for run in runs if not run.diverged]
    return {
        name: (fmean(run.before.sets[name] for run in runs), fmean(run.after.sets[name] for run in runs))
        for name in (runs[0].after.sets if runs else ())
        if all(name in run.before.sets and name in run.after.sets for run in runs)
    }


def forgotten(runs: Sequence[Outcome]) -> dict[str, tuple[float, float]]:
    """The sets whose loss these runs raised, each with its mean loss before and after."""
    return {name: ends for name, ends in _means(runs).items() if ends[1] - ends[0] > NOTICEABLE}


def at_a_higher_rate(by_rate: Mapping[float, Sequence[Outcome]]) -> str:
    """Sentences that qualify advice to raise the rate, with what the last rise did to each set that got worse."""
    lower, top = sorted(by_rate)[-2:]
    below = _means(by_rate[lower])
    return "".join(
        f" But the loss on `{name}` was {before:.4f} before training, "
        + (f"{below[name][1]:.4f} at {lower:g} and " if name in below else "and ")
        + f"{after:.4f} at {top:g}."
        for name, (before, after) in forgotten(by_rate[top]).items()
    )

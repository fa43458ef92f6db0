"""Confidence intervals over seeds, and the data that a method needs for a loss."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean, stdev

from scipy.special import stdtrit

Interval = dict[str, float | None]

DECISIVE = ("better", "worse")
UNTUNED, TOO_LITTLE_TEXT = "needs more tuning", "needs more text"


def interval(values: Sequence[float], confidence: float, comparisons: int) -> Interval:
    """Student's interval for the mean, widened by Bonferroni's rule so that `comparisons` of them hold together."""
    if not all(map(math.isfinite, values)):
        return {"mean": None, "low": None, "high": None}
    mean, count = fmean(values), len(values)
    if count < 2:
        return {"mean": mean, "low": None, "high": None}
    half = (
        float(stdtrit(count - 1, 1 - (1 - confidence) / (2 * comparisons))) * stdev(values) / math.sqrt(count)
    )
    return {"mean": mean, "low": mean - half, "high": mean + half}


def verdict(difference: Interval, our_slack: float = 0, their_slack: float = 0) -> str:
    """Turn the interval of our loss minus theirs into a verdict such as `better`.

    A side's slack is the most that an untried rate could lower its loss. The loser's must not close the gap.
    """
    low, high = difference["low"], difference["high"]
    if low is None or high is None:
        return "diverged" if difference["mean"] is None else "needs more seeds"
    if high < 0:
        return "better" if high + their_slack < 0 else UNTUNED
    if low > 0:
        return "worse" if low - our_slack > 0 else UNTUNED
    return "no difference shown"


def tokens_for(curve: Sequence[tuple[float, float]], target: float) -> float:
    """Where (tokens, loss) points first come down to `target`, along straight lines in the logarithm of the tokens.

    It is 0 if that is before the first point. The last line goes on for one doubling; past that it is infinite.
    """
    if not all(math.isfinite(loss) for _, loss in curve) or not math.isfinite(target):
        return math.nan
    if curve[0][1] < target:
        return 0.0
    lines = list(pairwise(curve))
    (few, high), (many, low) = next((line for line in lines if line[1][1] <= target), lines[-1])
    if high <= low:
        return few if high == target else math.inf
    doublings = math.log2(many / few) * (low - target) / (high - low)
    return many * 2**doublings if doublings <= 1 else math.inf

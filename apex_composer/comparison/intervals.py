"""Confidence intervals over seeds, and the data that a method needs for a loss."""

import math
from collections.abc import Sequence
from itertools import pairwise
from statistics import fmean, stdev

from scipy.special import stdtrit

Interval = dict[str, float | None]

DECISIVE = ("better", "worse")
UNTUNED = "needs more tuning"
TOO_LITTLE_TEXT = "needs more text"
TOO_FEW_SEEDS = "needs more seeds"


def interval(values: Sequence[float], confidence: float, comparisons: int) -> Interval:
    """Student's interval for the mean, widened by Bonferroni's rule so that `comparisons` of them hold together."""
    if not all(map(math.isfinite, values)):
        return {"mean": None, "low": None, "high": None}
    mean = fmean(values)
    count = len(values)
    if count < 2:
        return {"mean": mean, "low": None, "high": None}
    quantile = float(stdtrit(count - 1, 1 - (1 - confidence) / (2 * comparisons)))
    half = quantile * stdev(values) / math.sqrt(count)
    return {"mean": mean, "low": mean - half, "high": mean + half}


def verdict(difference: Interval, our_slack: float = 0, their_slack: float = 0) -> str:
    """Turn the interval of our loss minus theirs into a verdict such as `better`.

    A side's slack is the most that an untried rate could lower its loss. The loser's must not close the gap.
    """
    if difference["mean"] is None:
        return "diverged"
    low = difference["low"]
    high = difference["high"]
    if low is None or high is None:
        return TOO_FEW_SEEDS
    if high + their_slack < 0:
        return "better"
    if low - our_slack > 0:
        return "worse"
    if high < 0 or low > 0:
        return UNTUNED
    return "no difference shown"


def tokens_for(curve: Sequence[tuple[float, float]], target: float) -> float:
    """The tokens at which a curve of (tokens, loss) points first comes down to the loss `target`.

    The points are joined by straight lines in the logarithm of the tokens. The result is 0 if the curve begins
    below the target. The last line goes on for one doubling, and past that the result is infinite.
    """
    if not all(math.isfinite(loss) for _, loss in curve) or not math.isfinite(target):
        return math.nan
    if curve[0][1] < target:
        return 0.0
    lines = list(pairwise(curve))
    (few, high), (many, low) = next((line for line in lines if line[1][1] <= target), lines[-1])
    if high <= low:  # The line does not fall.
        return few if high == target else math.inf
    doublings = math.log2(many / few) * (low - target) / (high - low)
    if doublings > 1:
        return math.inf
    return many * 2**doublings

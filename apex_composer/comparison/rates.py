"""What a method's losses at a few learning rates say: the best rate, its slack, and the next one to try."""

import math
from collections.abc import Mapping

# The tuning loss at each rate. It is infinite where a run diverged.
Curve = Mapping[float, float]

# A new rate differs from the best one by at most this factor.
_WIDEST_STEP = 4.0


def best_rate(curve: Curve) -> float:
    """The rate with the lowest loss. Of rates that tie, it is the lowest."""
    return min(sorted(curve), key=curve.__getitem__)


def _neighbours(curve: Curve) -> list[float]:
    rates = sorted(curve)
    place = rates.index(best_rate(curve))
    return [rates[near] for near in (place - 1, place + 1) if 0 <= near < len(rates)]


def slack(curve: Curve) -> float:
    """The most that an untried rate could take off the best loss, if the loss is convex in the rate's logarithm.

    The loss then stays above the line from either neighbour through the best point. On an even grid, this is
    the larger of the gaps to the two neighbours. At the grid's edge, as at a lone rate, there is no bound.
    """
    best = best_rate(curve)
    near = _neighbours(curve)
    if len(near) < 2:
        return math.inf
    below, above = (abs(math.log(rate / best)) for rate in near)
    return max((curve[near[0]] - curve[best]) * above / below, (curve[near[1]] - curve[best]) * below / above)


def room(curve: Curve, on_a_set: Curve) -> tuple[float, float]:
    """How far the loss on one domain or watched set could fall and rise, at a rate that is better by `curve`.

    Such a rate lies between the best one's neighbours. At the grid's edge there is no bound.
    """
    near = _neighbours(curve)
    if len(near) < 2:
        return math.inf, math.inf
    changes = [on_a_set[rate] - on_a_set[best_rate(curve)] for rate in near]
    return max(0, -min(changes)), max(0, *changes)


def at_edge(curve: Curve) -> bool:
    return len(_neighbours(curve)) == 1


def next_rate(curve: Curve) -> float:
    """The rate to try next: a step beyond the grid if the best is at its edge, or else halfway to a neighbour."""
    best = best_rate(curve)
    distances = {rate: max(rate / best, best / rate) for rate in _neighbours(curve)}
    # Towards a rate that diverged, or else the further one, or else the better one.
    near = max(distances, key=lambda rate: (math.isinf(curve[rate]), round(distances[rate], 1), -curve[rate]))
    direction = 1 if near > best else -1
    if at_edge(curve):
        return rounded(best * min(max(distances[near], 2), _WIDEST_STEP) ** -direction)
    return rounded(best * min(math.sqrt(distances[near]), _WIDEST_STEP) ** direction)


def rounded(rate: float) -> float:
    return float(f"{rate:.3g}")

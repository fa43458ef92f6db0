"""Which method the real run should use."""

import math
from collections.abc import Iterable
from statistics import fmean, median_low
from typing import Any

from apex_composer.comparison.grid import Contender
from apex_composer.comparison.intervals import TOO_LITTLE_TEXT, UNTUNED
from apex_composer.comparison.outcomes import Outcome
from apex_composer.comparison.tuning import Search


def choose_winner(search: Search) -> dict[str, Any] | None:
    """The method furthest ahead of the baseline at equal time, or else the baseline.

    It is None while that is undecided, and if that method made the model worse.
    """
    baseline, *others = search.grid.contenders
    leads, undecided = {}, []  # mean differences from the baseline, of clear gains and of open cases
    for contender in others:
        difference, said = search.judge(contender)
        if search.is_slower_and_better(contender):
            longer = search.at_equal_time(contender)
            if longer and not any(search.outcomes[cell].diverged for cell in longer):
                difference, said = search.judge(contender, longer)
            else:
                said = UNTUNED
        if said == "better":
            leads[contender] = difference["mean"] or 0.0
        elif said in (UNTUNED, TOO_LITTLE_TEXT, "needs more seeds"):
            undecided.append(difference["mean"] or 0.0)

    def beats(contender: Contender, other: Contender) -> bool:
        return search.judge(contender, search.kept(other))[1] == "better"

    if leads and min(leads.values()) <= min(undecided, default=math.inf):
        winner = min(leads, key=leads.__getitem__)
        close = [each for each in others if each != winner and not beats(winner, each)]
    elif undecided or search.judge(baseline)[1] == "diverged":
        return None
    else:
        winner, close = baseline, [each for each in others if not beats(baseline, each)]
    if not (rates := harmless_rates(search, winner)):
        return None
    return {
        "method": winner.label,
        "lr": median_low(rates),
        "not_shown_to_beat": [each.label for each in close],
    }


def did_harm(runs: Iterable[Outcome]) -> bool:
    return fmean(run.after.test - run.before.test for run in runs) > 0


def harmless_rates(search: Search, contender: Contender) -> list[float]:
    """The seeds' best rates, but none at which a run diverged or the model got worse, over all seeds that tried it."""
    if did_harm(search.best_runs(contender)):
        return []
    own = [cell for cell in search.cells if cell.contender == contender]
    rates = map(search.rate, search.kept(contender))
    return [rate for rate in rates if not did_harm(search.outcomes[c] for c in own if search.rate(c) == rate)]

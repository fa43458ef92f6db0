"""Which method the real run should use."""

import math
from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean, median_low
from typing import Any

from apex_composer.comparison.grid import Contender
from apex_composer.comparison.intervals import TOO_FEW_SEEDS, TOO_LITTLE_TEXT, UNTUNED
from apex_composer.comparison.outcomes import Outcome
from apex_composer.comparison.tuning import Search


def choose_winner(search: Search) -> dict[str, Any] | None:
    """The method furthest ahead of the baseline at equal time, or else the baseline.

    It is None while that is undecided, and if that method made the model worse.
    """
    baseline, *others = search.grid.contenders
    # Mean differences from the baseline: of the methods that are better, and of those without a verdict.
    leads = {}
    undecided = []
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
        elif said in (UNTUNED, TOO_LITTLE_TEXT, TOO_FEW_SEEDS):
            undecided.append(difference["mean"] or 0.0)

    if leads and min(leads.values()) <= min(undecided, default=math.inf):
        winner = min(leads, key=leads.__getitem__)
    elif undecided or search.judge(baseline)[1] == "diverged":
        return None
    else:
        winner = baseline
    if not (rates := harmless_rates(search, winner)):
        return None
    rivals = [each for each in others if each != winner]
    close = [each.label for each in rivals if search.judge(winner, search.kept(each))[1] != "better"]
    return {"method": winner.label, "lr": median_low(rates), "not_shown_to_beat": close}


def did_harm(runs: Iterable[Outcome]) -> bool:
    """Whether these runs raised the reported loss on average. One that diverged is enough for that."""
    return fmean(run.after.test - run.before.test for run in runs) > 0


def harmless_rates(search: Search, contender: Contender) -> list[float]:
    """The seeds' best rates, but none at which a run diverged or the model got worse, over all seeds that tried it."""
    if did_harm(search.best_runs(contender)):
        return []
    by_rate = defaultdict(list)
    for cell in search.cells:
        if cell.contender == contender:
            by_rate[search.rate(cell)].append(search.outcomes[cell])
    rates = map(search.rate, search.kept(contender))
    return [rate for rate in rates if not did_harm(by_rate[rate])]

"""A finished grid's findings, as the JSON that docs/formats.md describes."""

import json
import math
from collections.abc import Iterable, Sequence
from itertools import product
from operator import sub
from statistics import fmean
from typing import Any

import numpy as np

from apex_composer.comparison.grid import Cell, Contender, Grid
from apex_composer.comparison.intervals import (
    DECISIVE,
    TOO_LITTLE_TEXT,
    UNTUNED,
    Interval,
    interval,
    tokens_for,
    verdict,
)
from apex_composer.comparison.outcomes import Outcome
from apex_composer.comparison.rates import room, slack
from apex_composer.comparison.tuning import Outcomes, Search, needed_cells
from apex_composer.comparison.verdicts.warnings import about_a_method, about_the_grid
from apex_composer.comparison.verdicts.winner import choose_winner

FORMAT_VERSION = 3


def findings(grid: Grid, outcomes: Outcomes) -> dict[str, Any]:
    cells = needed_cells(grid, outcomes)
    searches = [Search(grid, batches, outcomes) for batches in grid.lengths]
    results = [_result(search, contender) for search in searches for contender in grid.contenders]
    warnings = list(about_the_grid(grid))
    data_shares = []
    if len(searches) > 1:
        # A baseline that does best in shorter runs would seem to need less than its own data.
        if all(last < min(earlier) for *earlier, last in _curves(searches, grid.baseline)):
            data_shares = [_data_share(searches, contender) for contender in grid.contenders[1:]]
        else:
            warnings.append(
                "The baseline does not do best at the longest budget in every seed, so no share of the data is given."
            )
    for search, contender in product(searches, grid.contenders):
        warnings += about_a_method(search, contender)
    before: dict[str, Any] = {"loss": outcomes[cells[0]].before.test}
    for group in ("domains", "watch"):
        before[group] = {name: figures["before"] for name, figures in results[0][group].items()}
    found = {
        "version": FORMAT_VERSION,
        "baseline": grid.baseline.label,
        "seeds": list(grid.seeds),
        "confidence": grid.confidence,
        "refine": grid.refine,
        "before": before,
        "results": results,
        "data_shares": data_shares,
        "winner": choose_winner(searches[-1]),
        "hours": sum(outcomes[cell].hours for cell in cells),
        "gpu": any(outcomes[cell].gpu for cell in cells),
        "runs": [_run(cell, outcomes[cell]) for cell in cells],
        "warnings": warnings,
    }
    return json.loads(json.dumps(found), parse_constant=lambda _: None)  # JSON has no infinity and no NaN.


def _result(search: Search, contender: Contender) -> dict[str, Any]:
    own = search.kept(contender)
    runs = search.best_runs(contender)
    difference = said = None
    if contender != search.grid.baseline:
        difference, said = search.judge(contender)
    at_equal_time: dict[str, Any] | None = None
    if longer := search.at_equal_time(contender):
        gap, called = search.judge(contender, longer)
        at_equal_time = {
            "batches": longer[0].batches,
            "runs": [cell.name for cell in longer],
            "loss": fmean(search.losses(longer)),
            "difference": gap,
            "verdict": called,
        }
    tokens: dict[int, int] = {}  # of each seed's complete run: chat rows vary, and a diverged run stops short
    for cell in search.cells:
        if cell.contender == contender:
            tokens[cell.seed] = max(tokens.get(cell.seed, 0), search.outcomes[cell].tokens)

    return {
        "method": contender.label,
        "batches": search.batches,
        "tokens": round(fmean(tokens.values())),
        "runs": [cell.name for cell in own],
        "rates": list(map(search.rate, own)),
        "curve": list(search.curve(contender).items()),
        "slack": slack(search.curve(contender)),
        "seconds": fmean(run.seconds for run in runs),
        "hours": fmean(run.hours for run in runs),
        "time_ratio": search.time_ratio(contender),
        "loss": fmean(run.after.test for run in runs),
        "difference": difference,
        "verdict": said,
        "at_equal_time": at_equal_time,
        "progress": _progress(runs, search.best_runs(search.grid.baseline)),
        "domains": _measured(search, contender, runs[0].before.domains),
        "watch": _measured(search, contender, runs[0].before.watch),
    }


def _measured(search: Search, contender: Contender, names: Iterable[str]) -> dict[str, Any]:
    """The figures for each domain or watched set. They have a difference only if the baseline read the same rows."""
    grid = search.grid
    runs = search.best_runs(contender)
    baseline = search.best_runs(grid.baseline)

    def losses(group: Iterable[Outcome], name: str) -> list[float]:
        return [run.after.sets.get(name, math.inf) for run in group]

    def room_of(side: Contender, name: str) -> tuple[float, float]:
        on_the_set = {rate: fmean(losses(each, name)) for rate, each in search.runs(side).items()}
        return room(search.curve(side), on_the_set)

    found = {}
    for name in names:
        if not all(name in run.before.sets for run in runs):
            continue
        difference = said = None
        rows = runs[0].rows.get(name)
        if not all(name in run.before.sets and run.rows.get(name) == rows for run in baseline):
            said = "other text"
        elif contender != grid.baseline:
            gaps = list(map(sub, losses(runs, name), losses(baseline, name)))
            difference = interval(gaps, grid.confidence, grid.comparisons * len(baseline[0].before.sets))
            our_fall, our_rise = room_of(contender, name)
            their_fall, their_rise = room_of(grid.baseline, name)
            said = verdict(difference, our_fall + their_rise, their_fall + our_rise)
        figures = {"before": runs[0].before.sets[name], "loss": fmean(losses(runs, name))}
        found[name] = {**figures, "difference": difference, "verdict": said}
    return found


def _progress(runs: Sequence[Outcome], baseline: Sequence[Outcome]) -> list[list[float | None]]:
    """The mean difference from the baseline at each of its evaluations, by the share of the run that is done."""
    if any(run.diverged or not run.progress for run in (*runs, *baseline)):
        return []

    def mean_at(share: float, group: Sequence[Outcome]) -> float:
        return fmean(np.interp(share, list(run.progress), list(run.progress.values())) for run in group)

    return [[share, mean_at(share, runs) - mean_at(share, baseline)] for share in baseline[0].progress]


def _curves(searches: Sequence[Search], contender: Contender) -> list[tuple[float, ...]]:
    """Each seed's best loss at each length."""
    return list(zip(*(each.losses(each.kept(contender)) for each in searches), strict=True))


def _data_share(searches: Sequence[Search], contender: Contender) -> dict[str, Any]:
    """The share of the longest run that a method needs to reach the baseline's final loss."""
    last = searches[-1]
    grid = last.grid
    parts = [batches / last.batches for batches in grid.lengths]
    shares = [
        tokens_for(list(zip(parts, ours, strict=True)), theirs[-1])
        for ours, theirs in zip(_curves(searches, contender), _curves(searches, grid.baseline), strict=True)
    ]
    lead, at_the_end = last.judge(contender)

    def judged(factor: float) -> tuple[Interval, str | None]:
        """The interval of the shares times `factor`, worked out in logarithms, and its verdict."""
        values = [math.log(share * factor) if share > 0 else math.nan for share in shares]
        logs = interval(values, grid.confidence, len(grid.contenders) - 1)
        said = None if logs["mean"] is None else verdict(logs)
        loser = grid.baseline if said == "better" else contender
        if said in DECISIVE and at_the_end in (UNTUNED, TOO_LITTLE_TEXT):
            said = at_the_end
        elif said in DECISIVE and slack(last.curve(loser)) > abs(lead["mean"] or 0):
            said = UNTUNED
        return {key: None if each is None else math.exp(min(each, 700)) for key, each in logs.items()}, said

    found: dict[str, Any] = {"method": contender.label}
    found["share"], found["verdict"] = judged(contender.work)
    found["hours"], found["hours_verdict"] = judged(last.time_ratio(contender) or math.nan)
    return found | {"seeds_below": shares.count(0), "seeds_above": shares.count(math.inf)}


def _run(cell: Cell, outcome: Outcome) -> dict[str, Any]:
    return {
        "name": cell.name,
        "method": cell.contender.label,
        "batches": cell.batches,
        "lr": outcome.rate if cell.rate == "auto" else cell.rate,
        "seed": cell.seed,
        "tuning_loss": outcome.after.tuning,
        "loss": outcome.after.test,
        "domains": outcome.after.domains,
        "watch": outcome.after.watch,
        "seconds": outcome.seconds,
        "hours": outcome.hours,
        "moved": outcome.moved,
    }

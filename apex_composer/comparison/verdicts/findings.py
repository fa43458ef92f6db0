"""A finished grid's findings, as the JSON that docs/formats.md describes."""

import math
from collections.abc import Iterable, Sequence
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
        if _longest_is_best(searches):
            data_shares = [_data_share(searches, contender) for contender in grid.contenders[1:]]
        else:
            warnings.append(
                "The baseline does not do best at the longest budget in every seed, so no share of the data is given."
            )
    for search in searches:
        for contender in grid.contenders:
            warnings += about_a_method(search, contender)
    before: dict[str, Any] = {"loss": _number(outcomes[cells[0]].before.test)}
    for group in ("domains", "watch"):
        before[group] = {name: figures["before"] for name, figures in results[0][group].items()}
    return {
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


def _number(value: float | None) -> float | None:
    """The value for JSON, which has no infinity and no NaN."""
    if value is None or not math.isfinite(value):
        return None
    return value


def _result(search: Search, contender: Contender) -> dict[str, Any]:
    own = search.kept(contender)
    runs = search.best_runs(contender)
    difference = said = None
    if contender != search.grid.baseline:
        difference, said = search.judge(contender)

    def measured(names: Iterable[str]) -> dict[str, Any]:
        common = [name for name in names if all(name in run.before.sets for run in runs)]
        return {name: _measured(search, contender, name) for name in common}

    return {
        "method": contender.label,
        "batches": search.batches,
        "tokens": _tokens(search, contender),
        "runs": [cell.name for cell in own],
        "rates": list(map(search.rate, own)),
        "curve": [[rate, _number(loss)] for rate, loss in search.curve(contender).items()],
        "slack": _number(slack(search.curve(contender))),
        "seconds": fmean(run.seconds for run in runs),
        "hours": fmean(run.hours for run in runs),
        "time_ratio": search.time_ratio(contender),
        "loss": _number(fmean(run.after.test for run in runs)),
        "difference": difference,
        "verdict": said,
        "at_equal_time": _at_equal_time(search, contender),
        "progress": _progress(runs, search.best_runs(search.grid.baseline)),
        "domains": measured(runs[0].before.domains),
        "watch": measured(runs[0].before.watch),
    }


def _tokens(search: Search, contender: Contender) -> int:
    """The tokens of a complete run, as a mean over seeds. Chat rows vary, and a diverged run stops short."""
    most: dict[int, int] = {}
    for cell in search.cells:
        if cell.contender == contender:
            most[cell.seed] = max(most.get(cell.seed, 0), search.outcomes[cell].tokens)
    return round(fmean(most.values()))


def _measured(search: Search, contender: Contender, name: str) -> dict[str, Any]:
    """The figures for one domain or watched set. They have a difference only if the baseline read the same rows."""
    grid = search.grid
    runs = search.best_runs(contender)
    baseline = search.best_runs(grid.baseline)

    def loss(run: Outcome) -> float:
        return run.after.sets.get(name, math.inf)

    def room_of(side: Contender) -> tuple[float, float]:
        on_the_set = {rate: fmean(map(loss, each)) for rate, each in search.runs(side).items()}
        return room(search.curve(side), on_the_set)

    figures: dict[str, Any] = {
        "before": _number(runs[0].before.sets[name]),
        "loss": _number(fmean(map(loss, runs))),
    }
    if contender == grid.baseline:
        return {**figures, "difference": None, "verdict": None}
    rows = runs[0].rows.get(name)
    if not all(name in run.before.sets and run.rows.get(name) == rows for run in baseline):
        return {**figures, "difference": None, "verdict": "other text"}
    differences = [loss(ours) - loss(theirs) for ours, theirs in zip(runs, baseline, strict=True)]
    difference = interval(differences, grid.confidence, grid.comparisons * len(baseline[0].before.sets))
    our_fall, our_rise = room_of(contender)
    their_fall, their_rise = room_of(grid.baseline)
    said = verdict(difference, our_fall + their_rise, their_fall + our_rise)
    return {**figures, "difference": difference, "verdict": said}


def _at_equal_time(search: Search, contender: Contender) -> dict[str, Any] | None:
    if not (longer := search.at_equal_time(contender)):
        return None
    difference, said = search.judge(contender, longer)
    return {
        "batches": longer[0].batches,
        "runs": [cell.name for cell in longer],
        "loss": _number(fmean(search.losses(longer))),
        "difference": difference,
        "verdict": said,
    }


def _progress(runs: Sequence[Outcome], baseline: Sequence[Outcome]) -> list[list[float | None]]:
    """The mean difference from the baseline at each of its evaluations, by the share of the run that is done."""
    if any(run.diverged or not run.progress for run in (*runs, *baseline)):
        return []

    def mean_at(share: float, group: Sequence[Outcome]) -> float:
        return fmean(np.interp(share, list(run.progress), list(run.progress.values())) for run in group)

    return [
        [share, _number(mean_at(share, runs) - mean_at(share, baseline))] for share in baseline[0].progress
    ]


def _curves(searches: Sequence[Search], contender: Contender) -> list[tuple[float, ...]]:
    """Each seed's best loss at each length."""
    return list(zip(*(each.losses(each.kept(contender)) for each in searches), strict=True))


def _longest_is_best(searches: Sequence[Search]) -> bool:
    """Whether the baseline does best in its longest runs. If not, it would seem to need less than its own data."""
    return all(last < min(earlier) for *earlier, last in _curves(searches, searches[0].grid.baseline))


def _data_share(searches: Sequence[Search], contender: Contender) -> dict[str, Any]:
    """The share of the longest run that a method needs to reach the baseline's final loss."""
    last = searches[-1]
    grid = last.grid
    parts = [batches / last.batches for batches in grid.lengths]
    shares = [
        tokens_for(list(zip(parts, ours, strict=True)), theirs[-1])
        for ours, theirs in zip(_curves(searches, contender), _curves(searches, grid.baseline), strict=True)
    ]

    def log_interval(factor: float) -> Interval:
        logs = [math.log(share * factor) if share > 0 else math.nan for share in shares]
        return interval(logs, grid.confidence, len(grid.contenders) - 1)

    def called(logs: Interval) -> str | None:
        if logs["mean"] is None:
            return None
        said = verdict(logs)
        if said not in DECISIVE:
            return said
        lead, at_the_end = last.judge(contender)
        if at_the_end in (UNTUNED, TOO_LITTLE_TEXT):
            return at_the_end
        loser = grid.baseline if said == "better" else contender
        if slack(last.curve(loser)) > abs(lead["mean"] or 0):
            return UNTUNED
        return said

    def shown(logs: Interval) -> Interval:
        return {key: None if value is None else math.exp(min(value, 700)) for key, value in logs.items()}

    data = log_interval(contender.work)
    hours = log_interval(last.time_ratio(contender) or math.nan)
    return {
        "method": contender.label,
        "share": shown(data),
        "verdict": called(data),
        "hours": shown(hours),
        "hours_verdict": called(hours),
        "seeds_below": shares.count(0),
        "seeds_above": shares.count(math.inf),
    }


def _run(cell: Cell, outcome: Outcome) -> dict[str, Any]:
    return {
        "name": cell.name,
        "method": cell.contender.label,
        "batches": cell.batches,
        "lr": outcome.rate if cell.rate == "auto" else cell.rate,
        "seed": cell.seed,
        "tuning_loss": _number(outcome.after.tuning),
        "loss": _number(outcome.after.test),
        "domains": {name: _number(loss) for name, loss in outcome.after.domains.items()},
        "watch": {name: _number(loss) for name, loss in outcome.after.watch.items()},
        "seconds": outcome.seconds,
        "hours": outcome.hours,
        "moved": _number(outcome.moved),
    }

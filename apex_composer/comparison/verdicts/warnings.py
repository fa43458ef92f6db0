"""The warnings that go with a comparison's tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

from apex_composer.comparison.grid import Contender, Grid
from apex_composer.comparison.intervals import TOO_LITTLE_TEXT, UNTUNED
from apex_composer.comparison.outcomes import Outcome
from apex_composer.comparison.rates import at_edge, best_rate
from apex_composer.comparison.tuning import Search
from apex_composer.comparison.verdicts.winner import did_harm, harmless_rates
from apex_composer.runs.verdict import NOTICEABLE


def about_the_grid(grid: Grid) -> Iterator[str]:
    if len(grid.contenders) > 1 and len(grid.baseline.rates) == 1:
        yield "Each method had one rate, so any difference may be the rate's, and none is called. Give --lr several."
    if len(grid.contenders) > 1 and len(grid.seeds) == 1:
        yield "One seed gives no interval. Use --seeds 3 or more."


def about_a_method(search: Search, contender: Contender) -> Iterator[str]:
    grid = search.grid
    runs = search.best_runs(contender)
    who = f"`{contender.label}`"
    if len(grid.lengths) > 1:
        who += f" at {search.batches:,} batches"
    ended = [run for run in runs if not run.diverged]
    more = f"--refine {max(grid.refine, len(search.rows) - len(grid.baseline.rates)) + 2}"
    if len(ended) < len(runs):
        yield f"{who} diverged at every rate in {len(runs) - len(ended)} of {len(runs)} seeds. Add lower rates."
    if ended and did_harm(ended):
        yield f"{who} made the model worse even at its best rate, and cannot win. Add lower rates, or batches."
    elif len(ended) == len(runs) and not harmless_rates(search, contender):
        yield f"{who} cannot win: each seed's best rate diverged or did harm in other seeds. Add lower rates."
    for name, (before, after) in _means(ended, NOTICEABLE).items():
        yield (
            f"{who} made `{name}` worse at its best rate: its loss went from {before:.4f} to {after:.4f}. "
            "A lower rate, or more of such text in the data, keeps more of it."
        )
    curve = search.curve(contender)
    if ended and at_edge(curve):
        edge = f"{who} did best at {best_rate(curve):g}, the edge of the grid. It may not be tuned"
        if best_rate(curve) == max(curve):
            yield f"{edge}: add a higher rate, as {more} would.{_at_a_higher_rate(search.runs(contender))}"
        else:
            yield f"{edge}: add a lower rate, as {more} would."
    if contender == grid.baseline:
        return
    said = search.judge(contender)[1]
    if said == UNTUNED and len(search.rows) > 1:
        yield f"{who} differs from the baseline by no more than an untried rate could make up. {more} goes on tuning."
    if said == TOO_LITTLE_TEXT:
        yield (
            f"{who} differs from the baseline by no more than another rate makes up on the reporting rows, which "
            "prefer another rate than the tuning rows. Compare again in a new --out, on more held-out text."
        )
    if any(search.outcomes[cell].diverged for cell in search.at_equal_time(contender)):
        yield (
            f"The baseline diverged when it ran as long as {who}, so the two are not compared at equal time. "
            "Add lower rates."
        )
    if not grid.refine and search.batches == grid.lengths[-1] and search.is_slower_and_better(contender):
        yield (
            f"{who} is better, but takes {search.time_ratio(contender):.2f} times as long. "
            "With --refine above 0, the baseline gets a run that is as long."
        )


def _means(runs: Sequence[Outcome], least_rise: float = -math.inf) -> dict[str, tuple[float, float]]:
    """Each set's mean loss before and after the runs that did not diverge, if it rose by over `least_rise`."""
    runs = [run for run in runs if not run.diverged]
    if not runs:
        return {}
    means = {}
    for name in runs[0].after.sets:
        if all(name in run.before.sets and name in run.after.sets for run in runs):
            before = fmean(run.before.sets[name] for run in runs)
            after = fmean(run.after.sets[name] for run in runs)
            if after - before > least_rise:
                means[name] = before, after
    return means


def _at_a_higher_rate(by_rate: Mapping[float, Sequence[Outcome]]) -> str:
    """Sentences that qualify advice to raise the rate, with what the last rise did to each set that got worse."""
    lower, top = sorted(by_rate)[-2:]
    below = _means(by_rate[lower])
    text = ""
    for name, (before, after) in _means(by_rate[top], NOTICEABLE).items():
        text += f" But the loss on `{name}` was {before:.4f} before training, "
        if name in below:
            text += f"{below[name][1]:.4f} at {lower:g} "
        text += f"and {after:.4f} at {top:g}."
    return text

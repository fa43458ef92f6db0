"""The warnings that go with a comparison's tables."""

from collections.abc import Iterator
from statistics import fmean

from apex_composer.comparison.grid import Contender, Grid
from apex_composer.comparison.intervals import UNTUNED
from apex_composer.comparison.rates import at_edge, best_rate
from apex_composer.comparison.tuning import Search
from apex_composer.comparison.verdicts.forgetting import at_a_higher_rate, forgotten


def about_the_grid(grid: Grid) -> Iterator[str]:
    if len(grid.baseline.rates) == 1:
        yield "Each method had one rate, so a difference may be the rate's. Give --lr several."
    if len(grid.seeds) == 1:
        yield "One seed gives no interval. Use --seeds 3 or more."


def about_a_method(search: Search, contender: Contender) -> Iterator[str]:
    grid, runs = search.grid, [search.outcomes[cell] for cell in search.kept(contender)]
    who = f"`{contender.label}`" + (f" at {search.batches:,} batches" if len(grid.lengths) > 1 else "")
    ended = [run for run in runs if not run.diverged]
    more = f"--refine {max(grid.refine, search.added) + 2}"
    if len(ended) < len(runs):
        yield f"{who} diverged at every rate in {len(runs) - len(ended)} of {len(runs)} seeds. Add lower rates."
    if ended and fmean(run.after.test - run.before.test for run in ended) > 0:
        yield f"{who} made the model worse even at its best rate. Add lower rates, or train for longer."
    for name, (before, after) in forgotten(ended).items():
        yield (
            f"{who} made `{name}` worse at its best rate: its loss went from {before:.4f} to {after:.4f}. "
            "A lower rate, or more of such text in the data, keeps more of it."
        )
    if ended and at_edge(curve := search.curve(contender)):
        higher = best_rate(curve) == max(curve)
        yield (
            f"{who} did best at {best_rate(curve):g}, the edge of the grid. It may not be tuned: "
            f"add a {'higher' if higher else 'lower'} rate, as {more} would."
        ) + (at_a_higher_rate(search.runs(contender)) if higher else "")
    if contender == grid.baseline:
        return
    if search.judge(contender, search.kept(grid.baseline))[1] == UNTUNED:
        yield f"{who} differs from the baseline by no more than an untried rate could make up. {more} goes on tuning."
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

"""Which runs a comparison needs, and which rate each method keeps.

Each seed chooses its own rate. A rate chosen once would carry its luck into every seed, where an
interval over seeds cannot see it: two equal methods that drew different rates would seem to differ.
"""

from collections.abc import Iterable, Mapping, Sequence

from apex_composer.comparison.grid import Cell, Contender, Grid
from apex_composer.comparison.outcomes import DIVERGED, Outcome

Outcomes = Mapping[Cell, Outcome]


def wanted(grid: Grid, outcomes: Outcomes) -> list[Cell]:
    """Every run that is known to be needed, done or not. With a shortlist, more follow from the first seed's."""
    cells, every = [], range(len(grid.contenders[0].rates))

    def winners(tried: Sequence[Cell]) -> list[Cell]:
        over = tried and all(cell in outcomes for cell in tried)
        return [best(tried, outcomes, contender) for contender in grid.contenders] if over else []

    for batches in grid.lengths:
        first = _cells(grid, batches, grid.seeds[0], every)
        # Every method gets all the winners, so that none is tuned harder than another.
        shortlist = sorted({cell.contender.rates.index(cell.rate) for cell in winners(first)})
        cells += first
        for seed in grid.seeds[1:]:
            few = _cells(grid, batches, seed, shortlist)
            enough = grid.shortlist and all(outcomes[cell].after != DIVERGED for cell in winners(few))
            cells += few if enough else _cells(grid, batches, seed, every)
    return cells


def _cells(grid: Grid, batches: int, seed: int, places: Sequence[int]) -> list[Cell]:
    return [Cell(each, batches, each.rates[place], seed) for place in places for each in grid.contenders]


def best(cells: Iterable[Cell], outcomes: Outcomes, contender: Contender) -> Cell:
    """By the tuning half of the held-out rows, which no reported figure comes from."""
    return min(
        (cell for cell in cells if cell.contender == contender), key=lambda c: outcomes[c].after.tuning
    )


def kept(grid: Grid, outcomes: Outcomes) -> dict[tuple[int, Contender], list[Cell]]:
    """For each length and method, each seed's best run."""
    tried: dict[tuple[int, int], list[Cell]] = {}
    for cell in wanted(grid, outcomes):
        tried.setdefault((cell.batches, cell.seed), []).append(cell)
    return {
        (batches, contender): [best(tried[batches, seed], outcomes, contender) for seed in grid.seeds]
        for batches in grid.lengths
        for contender in grid.contenders
    }

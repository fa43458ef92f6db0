"""Which runs a comparison needs, and which rate each method keeps.

Each seed chooses its own rate. A rate chosen once would carry its luck into every seed, where an
interval over seeds cannot see it: two equal methods that drew different rates would seem to differ.
"""

from collections.abc import Iterable, Mapping, Sequence

from apex_composer.comparison.grid import Cell, Contender, Grid
from apex_composer.comparison.outcomes import Outcome

Outcomes = Mapping[Cell, Outcome]


def wanted(grid: Grid, outcomes: Outcomes) -> list[Cell]:
    """Every run that is known to be needed, done or not. With a shortlist, more follow from the first seed's."""
    cells, every = [], range(len(grid.contenders[0].rates))
    for batches in grid.lengths:
        first = _cells(grid, batches, grid.seeds[:1], every)
        places: Sequence[int] = every
        if grid.shortlist:
            # Every method gets all the winners, so that none is tuned harder than another.
            winners = (
                [best(first, outcomes, each) for each in grid.contenders]
                if set(first) <= set(outcomes)
                else []
            )
            places = sorted({cell.contender.rates.index(cell.rate) for cell in winners})
        cells += [*first, *_cells(grid, batches, grid.seeds[1:], places)]
    return cells


def _cells(grid: Grid, batches: int, seeds: Sequence[int], places: Sequence[int]) -> list[Cell]:
    return [
        Cell(contender, batches, contender.rates[place], seed)
        for seed in seeds
        for place in places
        for contender in grid.contenders
    ]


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

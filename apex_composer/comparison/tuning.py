"""Which runs a comparison needs, and which rate each method keeps.

Each seed chooses its own rate. A rate chosen once would carry its luck into every seed, where an
interval over seeds cannot see it: two equal methods that drew different rates would seem to differ.

Nothing here is stored. The same outcomes always ask for the same next runs, and so a comparison resumes anywhere.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import permutations, product
from operator import sub
from statistics import fmean, geometric_mean, median

from apex_composer.comparison.grid import Cell, Contender, Grid
from apex_composer.comparison.intervals import DECISIVE, TOO_LITTLE_TEXT, UNTUNED, Interval, interval, verdict
from apex_composer.comparison.outcomes import Outcome
from apex_composer.comparison.rates import Curve, at_edge, next_rate, rounded, slack

Outcomes = Mapping[Cell, Outcome]
Row = tuple[float, ...]  # a rate for each method, so that none is tuned harder than another

# Between methods that show no difference, a rate that could gain less loss than this is not worth its runs.
_NEGLIGIBLE = 0.002
# A method that takes more than this times the baseline's hours must also beat a baseline that runs as long.
SLOWER = 1.05


class Search:
    """The search for each method's best rate at one length, replayed as far as the finished runs allow.

    `cells` are the runs that it has asked for so far, and `over` says whether all of them have finished.
    """

    def __init__(self, grid: Grid, batches: int, outcomes: Outcomes) -> None:
        self.grid = grid
        self.batches = batches
        self.outcomes = outcomes
        self._tried: dict[tuple[Contender, int], dict[float, Cell]] = {}
        self._seeds = grid.seeds[:1] if grid.shortlist else grid.seeds  # those at hand
        self._first_rates = {each: each.rates for each in grid.contenders}
        # Automatic rates are unknown until the run that finds their centre is over.
        automatic = [each for each in grid.contenders if each.automatic]
        self.cells = [Cell(each, batches, "auto", grid.seeds[0]) for each in automatic]
        self.over = all(cell in outcomes for cell in self.cells)
        if not self.over:
            return
        for cell in self.cells:
            centre = outcomes[cell].rate
            self._tried[cell.contender, cell.seed] = {centre: cell}
            self._first_rates[cell.contender] = tuple(rounded(centre * each) for each in cell.contender.rates)
        self.rows: list[Row] = list(zip(*self._first_rates.values(), strict=True))
        self._add(self.rows)
        self._refine()
        if self.over and self._seeds != grid.seeds:
            few = self._shortlist()
            for seed in grid.seeds[1:]:
                self._seeds = (seed,)
                if self._add(few) and any(self.best_runs(each)[0].diverged for each in grid.contenders):
                    self._add(self.rows)
            self._seeds = grid.seeds
            self._refine()

    def rate(self, cell: Cell) -> float:
        return self.outcomes[cell].rate if cell.rate == "auto" else cell.rate

    def _add(self, rows: Sequence[Row]) -> bool:
        """Ask for these runs in the seeds at hand, and say whether all of them are over."""
        done = True
        for seed, row in product(self._seeds, rows):
            for contender, rate in zip(self.grid.contenders, row, strict=True):
                tried = self._tried.setdefault((contender, seed), {})
                if rate not in tried:
                    tried[rate] = Cell(contender, self.batches, rate, seed)
                    self.cells.append(tried[rate])
                done = done and tried[rate] in self.outcomes
        self.over = self.over and done
        return done

    def _refine(self) -> None:
        most = len(self.grid.baseline.rates) + self.grid.refine
        while self.over and 1 < len(self.rows) < most and self._needs_more_rates():
            curves = list(map(self.curve, self.grid.contenders))
            row = tuple(map(next_rate, curves))
            if any(rate in curve for rate, curve in zip(row, curves, strict=True)):
                return  # the rates are as close as their three digits let them be
            self.rows.append(row)
            self._add([row])

    def _needs_more_rates(self) -> bool:
        """Whether tuning should go on: a best rate is at an edge, or an untried rate could change a verdict."""
        contenders = self.grid.contenders
        if any(at_edge(self.curve(each)) for each in contenders):
            return True
        leader = min(contenders, key=lambda each: fmean(self.losses(self.kept(each))))
        for other, each in permutations(contenders, 2):
            if other not in (self.grid.baseline, leader):
                continue
            difference, said = self.judge(each, self.kept(other))
            if said == UNTUNED:
                return True
            if said not in DECISIVE and difference["mean"] is not None:
                gain = max(slack(self.curve(each)), slack(self.curve(other)))
                if gain > max(abs(difference["mean"]), _NEGLIGIBLE):
                    return True
        return False

    def _shortlist(self) -> list[Row]:
        """The rates for the later seeds: each method's best in the first seed, mapped into every method's grid."""
        contenders = self.grid.contenders
        rows = set()
        first = self._first_rates
        for winner in contenders:
            rate = self.rate(self.kept(winner)[0])
            if rate in first[winner]:
                rows.add(self.rows[first[winner].index(rate)])
            else:
                place = rate / geometric_mean(first[winner])
                rows.add(tuple(rounded(place * geometric_mean(first[each])) for each in contenders))
        return self.rows if len(rows) > len(self.rows) else sorted(rows)

    def losses(self, cells: Sequence[Cell]) -> list[float]:
        return [self.outcomes[cell].after.test for cell in cells]

    def kept(self, contender: Contender) -> list[Cell]:
        """Each seed's best run, chosen on the tuning half of the held-out rows. No reported loss uses that half."""
        by_seed = [self._tried[contender, seed].values() for seed in self._seeds]
        return [min(cells, key=lambda cell: self.outcomes[cell].after.tuning) for cells in by_seed]

    def best_runs(self, contender: Contender) -> list[Outcome]:
        return [self.outcomes[cell] for cell in self.kept(contender)]

    def runs(self, contender: Contender) -> dict[float, list[Outcome]]:
        """The outcomes at each rate, in rising order, from only those seeds that tried every rate."""
        rates = sorted(row[self.grid.contenders.index(contender)] for row in self.rows)
        by_seed = [self._tried[contender, seed] for seed in self._seeds]
        whole = [tried for tried in by_seed if tried.keys() >= set(rates)]
        return {rate: [self.outcomes[tried[rate]] for tried in whole] for rate in rates}

    def curve(self, contender: Contender) -> Curve:
        return {rate: fmean(run.after.tuning for run in runs) for rate, runs in self.runs(contender).items()}

    def judge(self, contender: Contender, others: Sequence[Cell] = ()) -> tuple[Interval, str]:
        """The contender's loss minus that of `others` or else the baseline's, paired by seed, and the verdict."""
        others = others or self.kept(self.grid.baseline)
        differences = list(map(sub, self.losses(self.kept(contender)), self.losses(others)))
        difference = interval(differences, self.grid.confidence, self.grid.comparisons)
        sides = contender, others[0].contender
        said = verdict(difference, *(slack(self.curve(each)) for each in sides))
        if said not in DECISIVE:
            return difference, said
        # The two halves of a small held-out set can prefer different rates. A method whose steps are larger at the
        # same rate then leads on the reporting rows, though it is no better. So the lead must also exceed the loser's
        # regret: how much lower its reported loss is at its own best rate than at those which the tuning rows chose.
        regrets = []
        for side in sides:
            by_rate = list(self.runs(side).values())
            chosen = [min(runs, key=lambda run: run.after.tuning) for runs in zip(*by_rate, strict=True)]
            reported = [fmean(run.after.test for run in runs) for runs in (chosen, *by_rate)]
            regrets.append(reported[0] - min(reported))
        if verdict(difference, *regrets) != said:
            said = TOO_LITTLE_TEXT
        return difference, said

    def time_ratio(self, contender: Contender) -> float | None:
        """A run's device hours over the baseline's. Medians over all rates and seeds keep a disturbed run out."""
        ended = [cell for cell in self.cells if not self.outcomes[cell].diverged]
        ours = [self.outcomes[cell].steady_hours for cell in ended if cell.contender == contender]
        theirs = [self.outcomes[cell].steady_hours for cell in ended if cell.contender == self.grid.baseline]
        return median(ours) / median(theirs) if ours and theirs else None

    def is_slower_and_better(self, contender: Contender) -> bool:
        return self.judge(contender)[1] == "better" and (self.time_ratio(contender) or 1) > SLOWER

    def at_equal_time(self, contender: Contender) -> list[Cell]:
        """Baseline runs that take as long as the contender's, if it won at the greatest length but is slower."""
        last = self.over and self.grid.refine and self.batches == self.grid.lengths[-1]
        if not (last and self.is_slower_and_better(contender)):
            return []
        batches = math.ceil(self.batches * (self.time_ratio(contender) or 1))
        kept = self.kept(self.grid.baseline)
        return [Cell(cell.contender, batches, self.rate(cell), cell.seed) for cell in kept]


def needed_cells(grid: Grid, outcomes: Outcomes) -> list[Cell]:
    """Every run that is known to be needed so far, finished or not. Their outcomes can call for more."""
    searches = [Search(grid, batches, outcomes) for batches in grid.lengths]
    cells = [cell for search in searches for cell in search.cells]
    for contender in grid.contenders[1:]:
        cells += searches[-1].at_equal_time(contender)
    return list(dict.fromkeys(cells))


def tuning_bound(grid: Grid) -> tuple[int, int]:
    """The most runs that the tuning can come to, and their cost in the baseline's batches."""
    rates = len(grid.baseline.rates)
    if rates > 1:  # A lone rate is never refined.
        rates += grid.refine
    runs = len(grid.seeds) * rates  # of one method at one length
    work = sum(contender.work for contender in grid.contenders)
    return runs * len(grid.contenders) * len(grid.lengths), round(runs * work * sum(grid.lengths))

"""The `compare` command: train the runs that are missing, and report."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apex_composer.comparison.folder import WINNER, ComparisonFolder
from apex_composer.comparison.grid import Cell, Contender, Grid
from apex_composer.comparison.outcomes import Identity, Outcome, check_alike, read_outcome
from apex_composer.comparison.parent import Parent
from apex_composer.comparison.rates import rounded
from apex_composer.comparison.recipes import cell_recipe, resized, whole_recipe
from apex_composer.comparison.tuning import needed_cells, tuning_bound
from apex_composer.comparison.verdicts.findings import findings
from apex_composer.errors import RunFailed, RunPaused
from apex_composer.files.atomic import write_text
from apex_composer.report.tables import device_hours
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import Draft
from apex_composer.runs.recipe.timeline import Timeline, length_factor
from apex_composer.runs.seen_file import SeenFile
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.launch import command, launch
from apex_composer.workflows.report import REPORT

if TYPE_CHECKING:
    from apex_composer.workflows.compare.text import CommonText

log = logging.getLogger(__name__)


@dataclass
class Comparison:
    """A checked comparison, which trains its missing runs or prints their commands, and then reports."""

    draft: Draft
    grid: Grid
    folder: ComparisonFolder
    timelines: dict[Contender, Timeline]  # of the user's whole run, under each method
    identities: dict[Contender, Identity]
    parents: list[Parent]
    text: "CommonText"
    seen: SeenFile
    ranks: int
    stop: StopRequest
    warnings: list[str]
    winner_keys: Callable[[Recipe], dict[str, Any]]  # what winner.yaml holds
    outcomes: dict[Cell, Outcome] = field(default_factory=dict)

    def recipe(self, cell: Cell) -> Recipe:
        return cell_recipe(self.timelines[cell.contender], cell, self.folder.run(cell.name))

    def missing(self) -> list[Cell]:
        """Read the outcomes of the finished runs, and return the runs that are still needed."""
        seen = set(self.outcomes)
        while fresh := [cell for cell in needed_cells(self.grid, self.outcomes) if cell not in seen]:
            seen.update(fresh)
            for cell in fresh:
                if outcome := self._outcome(cell):
                    self.outcomes[cell] = outcome
                    run = RunFolder(self.folder.run(cell.name))
                    # A run that diverged, or was killed at its end, has left its checkpoints.
                    if run.checkpoints.exists() and not run.export.exists():
                        with run.locked():
                            run.drop_checkpoints()
        check_alike({self.folder.run(cell.name): outcome for cell, outcome in self.outcomes.items()})
        return [cell for cell in needed_cells(self.grid, self.outcomes) if cell not in self.outcomes]

    def _outcome(self, cell: Cell) -> Outcome | None:
        return read_outcome(self.recipe(cell), self.identities[cell.contender], self.text.yardstick)

    def _begin(self) -> list[Cell]:
        """Say what the missing runs cost, and return them."""
        grid = self.grid
        if not (missing := self.missing()):
            log.info("All %d runs are over.", len(self.outcomes))
            return []
        for cell in missing:
            self.folder.check_recipe(cell, self.recipe(cell))

        def cost(batches: float) -> str:
            times = batches / self.timelines[grid.baseline].total
            return f"{times:.3g} times the recipe's own run{self._hours(batches, ', or about {}')}"

        to_go = f"The {len(missing)} to go have {sum(cell.length for cell in missing):,} batches in all"
        log.info("%d runs are over. %s, %s.", len(self.outcomes), to_go, cost(_work(missing)))
        if any(cell.rate == "auto" for cell in missing):
            log.info("The other runs follow from the rates that these find, and are not counted yet.")
        elif grid.shortlist and grid.seeds[1:] and any(cell.seed == grid.seeds[0] for cell in missing):
            log.info("The other seeds' runs follow from the first seed's, and are not counted yet.")
        if grid.refine:
            runs, batches = tuning_bound(grid)
            log.info(
                f"With --refine {grid.refine}, the tuning comes to at most {runs} runs, {cost(batches)}. "
                "A method that wins but is slower adds a run of the baseline for each seed, as long as its own."
            )
        self.folder.begin(grid.refine)
        for parent in self.parents:
            parent.keep()
        return missing

    def _write_recipe(self, cell: Cell) -> Path:
        with self.folder.writing():
            self.text.write(cell.contender)
            write_text(self.folder.seen, self.seen.model_dump_json())
        return self.folder.write_recipe(cell, self.recipe(cell))

    def commands(self) -> list[str]:
        missing = self._begin()
        if not missing:
            log.info("The same command without --commands gives the result.")
        return [command(self._write_recipe(cell), self.ranks) for cell in missing]

    def train(self) -> None:
        if self._begin() and self.ranks == 1:
            # One rank trains in this process. Import Composer now, as that replaces the signal handlers.
            import_module("apex_composer.training.trainer")
        with self.stop.listening():
            while missing := self.missing():
                cell = missing[0]
                paused = RunPaused(
                    f"Stopped with {len(missing)} runs to go. The same command resumes the comparison."
                )
                if self.stop.signalled or self.stop.seconds_left() <= 0:
                    raise paused
                over = len(self.outcomes)
                left = self._hours(_work(missing), " (about {} for those to go)")
                log.info("Run %d of %d: %s%s", over + 1, over + len(missing), cell.name, left)
                try:
                    launch(self._write_recipe(cell), self.ranks, self.stop)
                except RunPaused:
                    raise paused from None
                except RunFailed:
                    if self._outcome(cell) is None:
                        raise
                    if not folder_of(self.recipe(cell)).finished:
                        log.warning("%s diverged. The comparison goes on without that rate.", cell.name)
                if self._outcome(cell) is None:
                    raise paused

    def _hours(self, batches: float, form: str) -> str:
        """Fill `form` with the hours that this many baseline batches take, or return "" until a run has finished."""
        runs = {cell: run for cell, run in self.outcomes.items() if not run.diverged}
        if not runs:
            return ""
        hours = batches * sum(run.hours for run in runs.values()) / _work(list(runs))
        return form.format(device_hours(hours, any(run.gpu for run in runs.values())))

    def report(self) -> dict[str, Any]:
        """Write the findings, the winner's recipe and the page, and return the findings."""
        from apex_composer.report.comparison import write_comparison

        found = findings(self.grid, self.outcomes)
        found["warnings"] += self.warnings
        found["unit"] = self.text.yardstick.unit
        found["shares"] = dict(self.text.yardstick.shares)
        found["defaults"] = self.folder.defaults()
        found["methods"] = {c.label: whole.recipe.method.model_dump() for c, whole in self.timelines.items()}
        real_run = None
        if found["winner"]:
            real_run = self.winner_keys(self._real_run(found["winner"]))
        self.folder.write_winner(real_run)
        self.folder.write_findings(found)
        shown = [each["runs"][0] for each in found["results"] if each["batches"] == self.grid.lengths[-1]]
        write_comparison(found, list(map(self.folder.run, shown)), self.folder.path / REPORT)
        return found

    def _real_run(self, winner: dict[str, Any]) -> Recipe:
        """Return the winner's recipe, and add its path, length and cost to `winner`."""
        contender = next(each for each in self.grid.contenders if each.label == winner["method"])
        batches = contender.length(self.timelines[self.grid.baseline].total)
        cells = [c for c, run in self.outcomes.items() if c.contender == contender and not run.diverged]
        hours = sum(self.outcomes[cell].steady_hours for cell in cells) / sum(cell.length for cell in cells)
        winner |= {"recipe": str(self.folder.path / WINNER), "batches": batches, "hours": hours * batches}
        rate = winner["lr"]
        if contender.automatic:  # It falls with the run's length, as the rate that `auto` finds does.
            tried = contender.length(self.grid.lengths[-1])
            rate = rounded(rate * length_factor(batches) / length_factor(tried))
            winner["real_lr"] = rate
        whole = self.timelines[contender]
        own = whole_recipe(self.draft, contender).model_copy(update={"load_path": whole.recipe.load_path})
        keys = resized(replace(whole, recipe=own), batches)
        keys["optimizer"]["lr"] = rate
        return Draft(((contender.place, keys),)).recipe()


def _work(cells: Sequence[Cell]) -> float:
    """The runs' FLOPs, counted in the baseline's batches."""
    return sum(cell.batches * cell.contender.work for cell in cells)

"""What the report reads from a run folder."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError
from apex_composer.report.results import KINDS, Kind, read_results
from apex_composer.runs import upgrade
from apex_composer.runs.folder import CONFIG, LOGS, RunFolder, read_config
from apex_composer.runs.phase_list import run_in
from apex_composer.runs.recipe.course import Course
from apex_composer.runs.recipe.keys import Recipe

Lines = list[dict[str, Any]]


@dataclass(frozen=True)
class Run:
    name: str
    recipe: Recipe
    finished: bool
    metrics: Lines
    evals: Lines
    stages: Lines
    results: dict[Kind, Lines]
    data: str | None  # the fingerprint of what it trains on
    lanes: int  # of its data order
    phases: Sequence[Course] = ()  # up to its own, if it is one; its logs then cover them all

    @property
    def boundaries(self) -> list[int]:
        """The token counts at which one stage or phase gave way to the next."""
        stages = self.stages
        if self.finished and self.metrics:
            stages = [stage for stage in stages if stage["batch"] != self.metrics[-1]["batch"]]
        ends = {phase.end for phase in self.phases[:-1]}
        return [
            line["tokens"] for line in (*stages, *(each for each in self.metrics if each["batch"] in ends))
        ]


def read_runs(paths: Sequence[Path]) -> list[Run]:
    """Read run folders, naming each by the shortest end of its path that tells it from the others."""
    # A project's latest phase stands for it, and so has its name.
    folders = (RunFolder(run_in(path)) for path in paths)
    given = {folder.report.parent.resolve(): folder for folder in folders}
    for folder in given.values():
        folder.require_run()
    depth = 1
    while len({path.parts[-depth:] for path in given}) < len(given):
        depth += 1
    runs = [_read(folder, "/".join(full.parts[-depth:])) for full, folder in given.items()]
    evals = upgrade.pooled_alike([run.evals for run in runs])
    return [replace(run, evals=lines) for run, lines in zip(runs, evals, strict=True)]


def _read(folder: RunFolder, name: str) -> Run:
    config = read_config(folder.path / CONFIG)
    metrics, evals, stages = (_log(folder, log) for log in LOGS)
    results = {kind: read_results(folder, kind) for kind in KINDS}
    data = config.fingerprints.get("data")
    lanes = config.began_with["lanes"]
    finished = RunFolder(folder.report.parent).has_ended
    return Run(name, config.recipe, finished, metrics, evals, stages, results, data, lanes, config.courses())


def _log(folder: RunFolder, name: str) -> Lines:
    """Read one of a run's logs, and name any line that is damaged."""
    path = folder.log(name)
    if not path.exists():
        return []
    lines = []
    # What follows the last newline is a line that the run is still writing.
    for number, text in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
        if not text.strip():
            continue
        try:
            line = json.loads(text)
        except ValueError:
            line = None
        if not isinstance(line, dict) or not all(
            isinstance(line.get(key), int) for key in ("batch", "tokens")
        ):
            raise UserError(f"{path}, line {number}: not a line that `train` wrote. Remove it.")
        lines.append(line)
    return lines

"""What the report reads from a run folder."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError
from apex_composer.report.results import KINDS, Kind, read_results
from apex_composer.runs.folder import CONFIG, LOGS, RunFolder, read_config
from apex_composer.runs.pooling import pooled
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

    @property
    def boundaries(self) -> list[int]:
        """The token counts at which one stage gave way to the next."""
        stages = self.stages
        if self.finished and self.metrics:
            stages = [stage for stage in stages if stage["batch"] != self.metrics[-1]["batch"]]
        return [stage["tokens"] for stage in stages]


def read_runs(paths: Sequence[Path]) -> list[Run]:
    """Read run folders, naming each by the shortest end of its path that tells it from the others."""
    given = {path.resolve(): path for path in paths}
    for path in given.values():
        if not path.exists():
            raise UserError(f"{path} does not exist. Give a run's `out_dir`.")
        if not (path / CONFIG).is_file():
            raise UserError(f"{path} has no {CONFIG}, so it is no run. Give a run's `out_dir`.")
    depth = 1
    while len({path.parts[-depth:] for path in given}) < len(given):
        depth += 1
    return _pooled_alike(
        [_read(RunFolder(path), "/".join(full.parts[-depth:])) for full, path in given.items()]
    )


def _pooled_alike(runs: list[Run]) -> list[Run]:
    """Runs from before format 3 pool their domains by held-out tokens. Beside one of those, every run does."""
    if all("shares" in line or len(line.get("domains", {})) < 2 for run in runs for line in run.evals):
        return runs

    def by_tokens(line: dict[str, Any]) -> dict[str, Any]:
        kept = {key: value for key, value in line.items() if key != "shares"}
        return kept | pooled(line["domains"], None) if "shares" in line else line

    return [replace(run, evals=list(map(by_tokens, run.evals))) for run in runs]


def _read(folder: RunFolder, name: str) -> Run:
    config = read_config(folder.path / CONFIG)
    metrics, evals, stages = (_log(folder, log) for log in LOGS)
    results = {kind: read_results(folder, kind) for kind in KINDS}
    data = config.fingerprints.get("data")
    lanes = config.began_with.get("lanes", 1)
    return Run(name, config.recipe, folder.has_ended, metrics, evals, stages, results, data, lanes)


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

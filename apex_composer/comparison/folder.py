"""A comparison's folder: a recipe and a run folder for each cell, and the findings."""

import json
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apex_composer.comparison.grid import Cell
from apex_composer.comparison.recipes import changes
from apex_composer.comparison.verdicts.findings import FORMAT_VERSION
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import partial_path, write_text
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.yaml_files import to_yaml

# The rates that a new comparison may add for each method, unless --refine says otherwise.
_REFINE = 4


@dataclass(frozen=True)
class ComparisonFolder:
    path: Path

    @property
    def findings(self) -> Path:
        return self.path / "comparison.json"

    @property
    def winner(self) -> Path:
        return self.path / "winner.yaml"

    def run(self, name: str) -> Path:
        return self.path / "runs" / name

    def check(self) -> None:
        with self.writing():
            if not self.path.exists() or set(self.path.iterdir()) <= {partial_path(self.findings)}:
                return
            try:
                stored = json.loads(self.findings.read_bytes())["version"]
            except (FileNotFoundError, ValueError, LookupError, TypeError):
                stored = None
        if not isinstance(stored, int):
            raise UserError(
                f"{self.path} holds something else. Choose another --out; nothing is overwritten."
            )
        if stored > FORMAT_VERSION:
            raise UserError(f"{self.path} is from a newer apex-composer. Upgrade to open it.")

    def last_refine(self) -> int:
        """The --refine that this comparison last ran with. It is 0 for format version 1, which had no such flag."""
        return json.loads(self.findings.read_bytes()).get("refine", 0) if self.findings.exists() else _REFINE

    def begin(self, refine: int) -> None:
        """Mark the folder as a comparison's by writing comparison.json, and record --refine there."""
        earlier = json.loads(self.findings.read_bytes()) if self.findings.exists() else {}
        self.write_findings({"version": FORMAT_VERSION, **earlier, "refine": refine})

    def write_winner(self, recipe: Recipe | None) -> None:
        with self.writing():
            if recipe is None:
                self.winner.unlink(missing_ok=True)
            else:
                note = "# The real run, as `compare` chose it. The next `compare` writes over this file.\n"
                write_text(self.winner, note + to_yaml(recipe.model_dump()))

    def check_recipe(self, cell: Cell, recipe: Recipe) -> Path:
        path = self.path / "recipes" / f"{cell.name}.yaml"
        if path.exists() and (changed := changes(read_draft(path).recipe(), recipe)):
            raise UserError(
                f"{path} is from another recipe: {'; '.join(changed)}. A job may be waiting for it. "
                f"If none is, delete {path.parent}; or choose another --out."
            )
        return path

    def write_recipe(self, cell: Cell, recipe: Recipe) -> Path:
        """Write a run's recipe with every key, so that later edits of the user's recipe leave queued jobs alone."""
        path = self.check_recipe(cell, recipe)
        with self.writing():
            path.parent.mkdir(exist_ok=True)
            write_text(path, to_yaml(recipe.model_dump()))
        return path

    def write_findings(self, findings: Mapping[str, Any]) -> None:
        with self.writing():
            self.path.mkdir(parents=True, exist_ok=True)
            write_text(self.findings, json.dumps(findings, allow_nan=False) + "\n")

    def writing(self) -> AbstractContextManager[None]:
        return explaining_os_errors(f"Cannot write to {self.path}", "Make room, or choose another --out.")

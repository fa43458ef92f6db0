"""A comparison's folder: a recipe and a run folder for each cell, and the findings."""

import json
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apex_composer.comparison.grid import Cell
from apex_composer.comparison.recipes import changes
from apex_composer.comparison.verdicts.findings import FORMAT_VERSION
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import write_text
from apex_composer.runs import lock, upgrade
from apex_composer.runs.folder import CONFIG
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.yaml_files import read_yaml, to_yaml

# The rates that a new comparison may add for each method, unless --refine says otherwise.
_REFINE = 4
WINNER = "winner.yaml"


@dataclass(frozen=True)
class ComparisonFolder:
    """The --out of `compare`. docs/formats.md describes what it holds."""

    path: Path

    @property
    def findings(self) -> Path:
        return self.path / "comparison.json"

    @property
    def seen(self) -> Path:
        return self.path / "seen.json"

    def has_runs(self) -> bool:
        """Tell whether any run has been started, or its command printed."""
        return any(self.path.glob("recipes/*.yaml")) or any(self.path.glob(f"runs/*/{CONFIG}"))

    def load_paths(self) -> set[str]:
        """Return the `load_path` of every run that has been started, or whose command has been printed."""
        files = [*self.path.glob("recipes/*.yaml"), *self.path.glob(f"runs/*/{CONFIG}")]
        return {path for file in files if (path := read_yaml(file).get("load_path"))}

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other `compare` commands out. The jobs that --commands prints lock only their own runs."""
        if lock.is_locked(self.path):
            raise UserError(
                f"Another `compare` ({lock.lock_holder(self.path)}) is using {self.path}. "
                "Wait for it, stop it, or choose another --out."
            )
        with lock.locked(self.path):
            self.check()
            yield

    def run(self, name: str) -> Path:
        return self.path / "runs" / name

    def check(self) -> None:
        """Refuse a folder that holds anything but a comparison that this release can open."""
        with self.writing():
            scratch = lock.LOCK, ".comparison.json.partial"
            if not self.path.exists() or all(entry.name in scratch for entry in self.path.iterdir()):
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
        """Return the --refine that this comparison last ran with."""
        return self._stored()["refine"]

    def defaults(self) -> dict[str, Any]:
        """Return the keys that this comparison gives a recipe which leaves them out."""
        return self._stored()["defaults"]

    def begin(self, refine: int) -> None:
        """Mark the folder as a comparison's by writing comparison.json, and record --refine there."""
        self.write_findings({**self._stored(), "refine": refine})

    def _stored(self) -> dict[str, Any]:
        if not self.findings.exists():
            return {"version": FORMAT_VERSION, "refine": _REFINE, "defaults": {}}
        return upgrade.comparison(json.loads(self.findings.read_bytes()))

    def write_winner(self, keys: dict[str, Any] | None) -> None:
        with self.writing():
            if keys is None:
                (self.path / WINNER).unlink(missing_ok=True)
            else:
                note = "# The real run, as `compare` chose it. The next `compare` writes over this file.\n"
                write_text(self.path / WINNER, note + to_yaml(keys))

    def check_recipe(self, cell: Cell, recipe: Recipe) -> Path:
        """Return the place for a run's recipe, unless another recipe is there."""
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
        """Check that the folder is still this command's, and explain any write that fails in the block."""
        lock.require_kept(self.path)
        return explaining_os_errors(f"Cannot write to {self.path}", "Make room, or choose another --out.")

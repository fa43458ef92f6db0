"""Recipes with phases, on tiny models."""

import json
from dataclasses import replace

from tests.runner import Run


def phases(*listed):
    """The override that lists these phases. Each is a name, a number of batches and optionally other keys."""
    keys = [{"name": name, "max_duration": f"{batches}ba", **dict(*own)} for name, batches, *own in listed]
    return f"phases={json.dumps(keys)}"


def phase(project: Run, name: str) -> Run:
    return replace(project, out=project.out / name)


class Whole(Run):
    """A project as one run: its last phase's logs, which cover all, and its own model."""

    def log(self, name):
        last = json.loads((self.out / "phases.json").read_text())["current"]
        return Run(self.recipe, self.out / last).log(name)


def whole(project: Run) -> Whole:
    return Whole(project.recipe, project.out, project.overrides)

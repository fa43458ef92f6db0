"""phases.json, which marks a folder as a project's and says which of the runs inside it stands for the whole."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from apex_composer.errors import UserError
from apex_composer.files.atomic import write_text

FORMAT_VERSION = 1
PHASE_LIST = "phases.json"


@dataclass(frozen=True)
class PhaseList:
    """A project's phases, as its latest job laid them out."""

    path: Path  # the project's `out_dir`
    ends: dict[str, int]  # each phase's last batch, by its name and in order
    current: str  # the latest phase that a job has taken up

    @property
    def last(self) -> str:
        return list(self.ends)[-1]

    def newest_with(self, pattern: str) -> Path:
        """Return the folder of the latest phase that holds a match for `pattern`, or else of the current one."""
        names = list(self.ends)
        for name in reversed(names[: names.index(self.current) + 1]):
            if any((self.path / name).glob(pattern)):
                return self.path / name
        return self.path / self.current

    def write(self) -> None:
        phases = [{"name": name, "end": end} for name, end in self.ends.items()]
        keys = {"version": FORMAT_VERSION, "phases": phases, "current": self.current}
        write_text(self.path / PHASE_LIST, json.dumps(keys, indent=2) + "\n")


def read_phase_list(folder: Path) -> PhaseList | None:
    """Return the phases of the project in `folder`, or None if it is no project's."""
    file = folder / PHASE_LIST
    if not os.access(file, os.F_OK):  # Unlike `exists`, this takes a name that no file could have.
        return None
    try:
        keys = json.loads(file.read_bytes())
        newer = keys["version"] > FORMAT_VERSION
        if not newer:
            ends = {phase["name"]: int(phase["end"]) for phase in keys["phases"]}
            if keys["current"] not in ends or any("/" in name or "." in name for name in ends):
                raise ValueError
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        raise UserError(
            f"{file} cannot be read as a list of phases. Delete it, and `train` writes it again."
        ) from None
    if newer:
        raise UserError(f"{file} is from a newer apex-composer. Upgrade to open it.")
    return PhaseList(folder, ends, keys["current"])


def run_in(folder: Path) -> Path:
    """Return the run that `folder` stands for: a project's latest phase, or else the folder itself."""
    if phases := read_phase_list(folder):
        return phases.newest_with("config.yaml")
    return folder

"""The run folder: its stored config, its status and its logs."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError, explaining_os_errors, redacted
from apex_composer.files.atomic import partial_path, write_text
from apex_composer.runs import lock, upgrade
from apex_composer.runs.phase_list import PHASE_LIST, PhaseList, read_phase_list
from apex_composer.runs.recipe.course import Course
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import RECORDS, Draft
from apex_composer.runs.recipe.secrets import public_keys
from apex_composer.runs.recipe.yaml_files import STORED_ROOM, read_yaml, to_yaml

FORMAT_VERSION = 7
CONFIG = "config.yaml"
LOGS = ("metrics", "evals", "stages")
# What each of a run's fingerprints identifies. Each watched set has one too, named `watch.NAME`.
FINGERPRINTS = {
    "data": "the shards that this run has trained on",
    "sampled_rows": "the shards that this run has trained on",
    "chat": "the chat template and end of turn that this run has trained with",
    "held_out": "the held-out rows that this run has measured",
}
_STATUS = "status.json"
_STATUS_BYTES = 4096  # It is padded to this size, so that it can be overwritten on a full disk.
_NO_WEIGHTS = "weights-not-kept.txt"
_OUTPUTS = {"checkpoints", "hf", "report.html", "benchmarks", "analyses", _NO_WEIGHTS, _STATUS}
_OUTPUTS |= {f"{name}.jsonl" for name in LOGS}
_PACKAGES = ("apex-composer", "torch", "transformers", "mosaicml", "mosaicml-streaming")


@dataclass(frozen=True)
class StoredConfig:
    """The recipe that a run was started with, and the hashes that identify its inputs.

    `began_with` has what the run keeps wherever it is moved: the `lanes` of its data order and whether
    that goes `by_passes`, the held-out tokens that are `seen` in training, the optimizer's
    `groups`, whether it `needs_manifests`, its `name` and `id` in the trackers, and any `lr` that it has found.
    It also has the data's `position` after `batches_before` of another run, and the courses of its `phases`.
    """

    recipe: Recipe
    fingerprints: dict[str, str]
    began_with: dict[str, Any] = field(default_factory=dict)

    def changed(self, fingerprints: Mapping[str, str]) -> list[str]:
        """Return the names of the inputs that differ from those that the run has recorded."""
        return [name for name, now in fingerprints.items() if self.fingerprints.get(name, now) != now]

    def courses(self) -> list[Course]:
        """Return the courses of a project's phases, up to this run's. A run that is no phase has none."""
        return [Course.of(record, f"{self.recipe.out_dir}/{CONFIG}") for record in self.began_with["phases"]]

    def may_be(self, run_id: str) -> bool:
        """Tell whether this could be the run with that id. The copy in a checkpoint may have none."""
        return self.began_with["id"] in (None, run_id)


def read_config(path: Path) -> StoredConfig:
    return parse_config(read_yaml(path, STORED_ROOM), str(path))


def parse_config(keys: Any, path: str) -> StoredConfig:
    """Check the keys of a stored config.yaml, and bring them up to date. Errors name its `path`."""
    versions = None
    if isinstance(keys, dict):
        versions = keys.get("versions")
    if not isinstance(versions, dict) or not isinstance(versions.get("format"), int):
        raise UserError(
            f"{path} was not written by `train`, which needs that name. Choose another `out_dir`."
        )
    if versions["format"] > FORMAT_VERSION:
        raise UserError(f"{path} is from apex-composer {versions.get('apex-composer')}. Upgrade to open it.")
    keys = upgrade.config(keys)
    recipe_keys = {key: value for key, value in keys.items() if key not in RECORDS}
    recipe = Draft(((path, recipe_keys),)).recipe()
    return StoredConfig(recipe, keys["fingerprints"], keys["began_with"])


@dataclass(frozen=True)
class RunFolder:
    """A run's `out_dir`. docs/formats.md describes what it holds."""

    path: Path

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def export(self) -> Path:
        """The finished model. That of a project's last phase lies in the project's folder."""
        name, project = self._as_phase()
        if project and project.last == name and not (self.path / "hf").exists():
            return project.path / "hf"
        return self.path / "hf"

    @property
    def report(self) -> Path:
        """The report. A phase's covers the earlier ones too, so the latest phase's is the project's."""
        name, project = self._as_phase()
        if project and project.newest_with(CONFIG).name == name:
            return project.path / "report.html"
        return self.path / "report.html"

    def _as_phase(self) -> tuple[str, PhaseList | None]:
        """Return this folder's name, and the list of the project that it lies in, if any."""
        name = Path(os.path.normpath(self.path.absolute())).name
        return name, read_phase_list(Path(os.path.normpath(self.path / "..")))

    @property
    def status(self) -> Path:
        return self.path / _STATUS

    @property
    def kept_no_weights(self) -> bool:
        return (self.path / _NO_WEIGHTS).exists()

    @property
    def finished(self) -> bool:
        """Whether `train` has nothing left to do. If the export is gone and checkpoints remain, it exports again."""
        emptied = self.noted().get("state") == "finished" and not any(self.checkpoints.glob("ba*"))
        return self.export.exists() or self.kept_no_weights or emptied

    @property
    def has_ended(self) -> bool:
        """Whether the run once finished, even if its export has since been moved away."""
        return self.finished or self.noted().get("state") == "finished"

    def finish_without_weights(self) -> None:
        self.require_kept()
        write_text(self.path / _NO_WEIGHTS, "This run finished with `keep_weights: false`.\n")
        self.drop_checkpoints()

    def drop_checkpoints(self) -> None:
        from apex_composer.runs.checkpoints import CheckpointStore  # which imports this module

        CheckpointStore(self.checkpoints).empty()

    @property
    def downloads(self) -> Path:
        """The folder that holds the download of a remote `load_path` until it has been loaded."""
        return partial_path(self.path / "load_path")

    @property
    def originals(self) -> Path:
        """The folder that holds the original weights while a job trains over a 4-bit base."""
        return partial_path(self.path / "originals")

    def require_run(self) -> None:
        if not self.path.exists():
            raise UserError(f"{self.path} does not exist. Give a run's `out_dir`.")
        if not (self.path / CONFIG).is_file():
            raise UserError(f"{self.path} has no {CONFIG}, so it is no run. Give a run's `out_dir`.")

    def stored(self) -> StoredConfig | None:
        """Read the config of the run in this folder, or return None if no run has trained a batch here."""
        with explaining_os_errors(f"Cannot read `out_dir` {self.path}", "Choose another."):
            is_file = self.path.exists() and not self.path.is_dir()
        if is_file:
            raise UserError(f"`out_dir` {self.path} is a file. Choose a folder.")
        if (self.path / PHASE_LIST).exists():
            raise UserError(f"`out_dir` {self.path} holds a project. Give its `phases`, or choose another.")
        if not (self.path / CONFIG).exists():
            if found := sorted(entry.name for entry in self.path.glob("*") if entry.name in _OUTPUTS):
                raise UserError(
                    f"`out_dir` {self.path} has a {found[0]} but no {CONFIG}, so it is not this run's. "
                    "Choose another `out_dir`."
                )
            return None
        stored = read_config(self.path / CONFIG)
        before = stored.began_with["batches_before"]  # A branch or a phase begins with another run's logs.
        if not (self.finished or any(self.checkpoints.glob("ba*")) or self.batches_logged() > before):
            return None
        return replace(
            stored, began_with=upgrade.with_tracker_names(stored.began_with, self.path, stored.recipe)
        )

    def write_config(self, config: StoredConfig) -> None:
        self.require_kept()
        versions = {"format": FORMAT_VERSION, **{package: version(package) for package in _PACKAGES}}
        records = {"versions": versions, "fingerprints": config.fingerprints, "began_with": config.began_with}
        write_text(self.path / CONFIG, to_yaml({**public_keys(config.recipe), **records}))

    def write_rate(self, rate: float) -> None:
        """Add the rate that `optimizer.lr: auto` has found to the stored config."""
        config = read_config(self.path / CONFIG)
        self.write_config(replace(config, began_with={**config.began_with, "lr": rate}))

    def noted(self) -> dict[str, Any]:
        """Read status.json: the last job's `state`, the `reason` for it, and the run's length in `batches`."""
        with suppress(OSError, ValueError, TypeError, RecursionError):
            return {**json.loads((self.path / _STATUS).read_bytes())}
        return {}

    def note(self, state: str, reason: str | None = None, batches: int | None = None) -> None:
        """Write status.json, in place if the disk has no room for a new file."""
        self.require_kept()
        if reason:
            reason = redacted(reason)
        status = {"state": state, "reason": reason, "batches": batches or self.noted().get("batches")}
        text = json.dumps(status).ljust(_STATUS_BYTES)
        try:
            write_text(self.status, text)
        except OSError:
            if not self.status.exists():
                raise
            with self.status.open("r+", encoding="utf-8") as file:
                file.write(text)
                file.truncate()

    def log(self, name: str) -> Path:
        return self.path / f"{name}.jsonl"

    def batches_logged(self) -> int:
        if not self.log("metrics").exists():
            return 0
        return self.log("metrics").read_bytes().count(b"\n")

    def append(self, name: str, record: Mapping[str, Any]) -> None:
        self.require_kept()
        with self.log(name).open("a", encoding="utf-8") as file:
            file.write(json.dumps(record, separators=(",", ":")) + "\n")

    def read(self, name: str) -> list[dict[str, Any]]:
        """Read a log's records, leaving out a last line that a kill cut short."""
        if not self.log(name).exists():
            return []
        lines = self.log(name).read_bytes().split(b"\n")[:-1]
        try:
            return [json.loads(line) for line in lines if line.strip()]
        except ValueError:
            raise UserError(
                f"{self.log(name)} is damaged. Replace it with the copy in the run's newest checkpoint."
            ) from None

    def rewind_logs(self, checkpoint: Path | None) -> None:
        """Reset the logs to a checkpoint's copies, or empty them, so that a resume logs no batch twice."""
        self.require_kept()
        for name in LOGS:
            saved = ""
            if checkpoint:
                saved = RunFolder(checkpoint).log(name).read_text(encoding="utf-8")
            write_text(self.log(name), saved)

    def records(self) -> dict[str, bytes]:
        """Return the current config and logs by file name, to be copied into a checkpoint."""
        self.require_kept()
        return {path.name: path.read_bytes() for path in (self.path / CONFIG, *map(self.log, LOGS))}

    def require_kept(self) -> None:
        """Raise if this job has locked the folder and then lost it."""
        lock.require_kept(self.path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the folder against other jobs. If it is taken away in the block, that is the error, whatever failed."""
        with lock.locked(self.path):
            # Delete what a kill left half written, before anything checks the free disk space.
            for leftover in (
                partial_path(self.export),
                self.originals,
                *self.checkpoints.glob(".ba*.partial"),
            ):
                shutil.rmtree(leftover, ignore_errors=True)
            try:
                yield
            except Exception:
                self.require_kept()
                raise

"""The run folder: its stored config, its logs and its lock."""

import errno
import fcntl
import json
import logging
import os
import shutil
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import partial_path, write_text
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.loading import RECORDS, Draft
from apex_composer.runs.recipe.yaml_files import read_yaml, to_yaml

log = logging.getLogger(__name__)

FORMAT_VERSION = 4
CONFIG = "config.yaml"
LOGS = ("metrics", "evals", "stages")
_LOCK = ".lock"
_STATUS = "status.json"
_NO_WEIGHTS = "weights-not-kept.txt"
_OUTPUTS = {"checkpoints", "hf", "report.html", "benchmarks", "analyses", _NO_WEIGHTS, _STATUS}
_OUTPUTS |= {f"{name}.jsonl" for name in LOGS}
_PACKAGES = ("apex-composer", "torch", "transformers", "mosaicml", "mosaicml-streaming")


@dataclass(frozen=True)
class StoredConfig:
    """The recipe that a run was started with, and the hashes that identify its inputs.

    `began_with` has what the run keeps wherever it is moved: the `lanes` of its data order, and its `name` and
    `id` in the trackers. It is empty before format 4.
    """

    recipe: Recipe
    fingerprints: dict[str, str]
    began_with: dict[str, Any] = field(default_factory=dict)


def read_config(path: Path) -> StoredConfig:
    return parse_config(read_yaml(path), str(path))


def parse_config(keys: Any, path: str) -> StoredConfig:
    versions = keys.get("versions") if isinstance(keys, dict) else None
    if not isinstance(versions, dict) or not isinstance(versions.get("format"), int):
        raise UserError(
            f"{path} was not written by `train`, which needs that name. Choose another `out_dir`."
        )
    if versions["format"] > FORMAT_VERSION:
        raise UserError(f"{path} is from apex-composer {versions.get('apex-composer')}. Upgrade to open it.")
    recipe = Draft(((path, {key: keys[key] for key in keys if key not in RECORDS}),)).recipe()
    return StoredConfig(recipe, keys.get("fingerprints", {}), keys.get("began_with", {}))


@dataclass(frozen=True)
class RunFolder:
    """A run's `out_dir`. docs/formats.md describes what it holds."""

    path: Path

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def export(self) -> Path:
        return self.path / "hf"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def status(self) -> Path:
        return self.path / _STATUS

    @property
    def kept_no_weights(self) -> bool:
        return (self.path / _NO_WEIGHTS).exists()

    @property
    def finished(self) -> bool:
        """Whether `train` has nothing left to do. A run that has lost its export but not its checkpoints has."""
        emptied = self.noted().get("state") == "finished" and not any(self.checkpoints.glob("ba*"))
        return self.export.exists() or self.kept_no_weights or emptied

    @property
    def has_ended(self) -> bool:
        """Whether the run once finished, even if its export has since been moved away."""
        return self.finished or self.noted().get("state") == "finished"

    def finish_without_weights(self) -> None:
        write_text(self.path / _NO_WEIGHTS, "This run finished with `keep_weights: false`.\n")
        self.drop_checkpoints()

    def drop_checkpoints(self) -> None:
        shutil.rmtree(self.checkpoints, ignore_errors=True)

    @property
    def downloads(self) -> Path:
        """The folder that holds the download of a remote `load_path` until it has been loaded."""
        return self.path / ".downloads"

    def stored(self) -> StoredConfig | None:
        """Read the config of the run in this folder, or return None if no run has trained a batch here."""
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"`out_dir` {self.path} is a file. Choose a folder.")
        if not (self.path / CONFIG).exists():
            if found := sorted(entry.name for entry in self.path.glob("*") if entry.name in _OUTPUTS):
                raise UserError(
                    f"`out_dir` {self.path} has a {found[0]} but no {CONFIG}, so it is not this run's. "
                    "Choose another `out_dir`."
                )
            return None
        stored = read_config(self.path / CONFIG)
        metrics = self.log("metrics")
        trained = (
            self.finished
            or any(self.checkpoints.glob("ba*"))
            or (metrics.exists() and metrics.stat().st_size)
        )
        return stored if trained else None

    def write_config(self, config: StoredConfig) -> None:
        versions = {"format": FORMAT_VERSION, **{package: version(package) for package in _PACKAGES}}
        records = {"versions": versions, "fingerprints": config.fingerprints, "began_with": config.began_with}
        write_text(self.path / CONFIG, to_yaml({**config.recipe.model_dump(), **records}))

    def noted(self) -> dict[str, Any]:
        """What the last job noted: its `state`, the `reason` for it, and the run's length in `batches`."""
        with suppress(OSError, ValueError):
            return json.loads((self.path / _STATUS).read_bytes())
        return {}

    def note(self, state: str, reason: str | None = None, batches: int | None = None) -> None:
        batches = batches or self.noted().get("batches")
        write_text(self.path / _STATUS, json.dumps({"state": state, "reason": reason, "batches": batches}))

    def log(self, name: str) -> Path:
        return self.path / f"{name}.jsonl"

    def append(self, name: str, record: Mapping[str, Any]) -> None:
        with self.log(name).open("a", encoding="utf-8") as file:
            file.write(json.dumps(record, separators=(",", ":")) + "\n")

    def read(self, name: str) -> list[dict[str, Any]]:
        """Read a log's records, leaving out a last line that a kill cut short."""
        data = self.log(name).read_bytes() if self.log(name).exists() else b""
        try:
            return [json.loads(line) for line in data.split(b"\n")[:-1] if line.strip()]
        except ValueError:
            raise UserError(
                f"{self.log(name)} is damaged. Replace it with the copy in the run's newest checkpoint."
            ) from None

    def rewind_logs(self, checkpoint: Path | None) -> None:
        """Reset the logs to a checkpoint's copies, or empty them, so that a resume logs no batch twice."""
        for name in LOGS:
            saved = RunFolder(checkpoint).log(name).read_text(encoding="utf-8") if checkpoint else ""
            write_text(self.log(name), saved)

    def records(self) -> dict[str, bytes]:
        """Return the current config and logs by file name, to be copied into a checkpoint."""
        return {path.name: path.read_bytes() for path in (self.path / CONFIG, *map(self.log, LOGS))}

    def is_locked(self) -> bool | None:
        """Whether another process holds the lock, or None if the file system cannot tell."""
        try:
            with (self.path / _LOCK).open("rb") as file:
                os.lockf(file.fileno(), os.F_TEST, 0)
        except (FileNotFoundError, NotADirectoryError):
            return False
        except OSError as error:
            return True if error.errno in (errno.EACCES, errno.EAGAIN) and not error.filename else None
        return False

    def lock_holder(self) -> str | None:
        with suppress(OSError):
            return (self.path / _LOCK).read_text(encoding="utf-8", errors="replace").strip()
        return None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the folder against other jobs. The lock ends when this process does, so it is never stale."""
        existed = self.path.exists()
        with explaining_os_errors(f"Cannot write to `out_dir` {self.path}", "Choose another."):
            self.path.mkdir(parents=True, exist_ok=True)
            file = (self.path / _LOCK).open("a+", encoding="utf-8")
        with file:
            try:
                # Unlike flock, this is not inherited by loader workers, which can outlive a killed job.
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    file.seek(0)
                    raise UserError(
                        f"Another job ({file.read().strip()}) is using `out_dir` {self.path}. "
                        "Wait for it, stop it, or choose another `out_dir`."
                    ) from None
                log.warning(
                    "%s has no file locks, so a second job on this folder would go unnoticed.", self.path
                )
            file.truncate(0)
            print(f"process {os.getpid()} on {socket.gethostname()}", file=file, flush=True)
            # Delete what a kill left half written, before anything checks the free disk space.
            for leftover in (partial_path(self.export), *self.checkpoints.glob(".ba*.partial")):
                shutil.rmtree(leftover, ignore_errors=True)
            try:
                yield
            finally:
                if not existed and [entry.name for entry in self.path.iterdir()] == [_LOCK]:
                    file.close()  # NFS would keep an open file under another name
                    shutil.rmtree(self.path, ignore_errors=True)  # a refused run leaves nothing behind

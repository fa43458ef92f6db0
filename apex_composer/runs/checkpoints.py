"""Finding, checking, publishing and deleting checkpoint folders. docs/formats.md describes their layout."""

import json
import logging
import re
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError
from apex_composer.files.atomic import partial_path, publish_folder, remove_folder, user_path
from apex_composer.runs.folder import CONFIG, RunFolder, StoredConfig, read_config

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
INDEX = "checkpoint.json"
NAME = re.compile(r"ba(\d+)")


class DamagedCheckpoint(UserError):
    """A checkpoint with a file that is missing or cut short."""


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    progress: dict[str, Any]  # batch, tokens, and each algorithm's and callback's state

    @property
    def batch(self) -> int:
        return self.progress["batch"]

    @property
    def tensors(self) -> Path:
        return self.path / "tensors"

    @property
    def model(self) -> Path:
        """The folder with the model's config and tokenizer."""
        return self.path / "model"

    def config(self) -> StoredConfig:
        return read_config(self.path / CONFIG)


def checkpoint_name(batch: int) -> str:
    return f"ba{batch:06d}"


def open_checkpoint(path: Path) -> Checkpoint:
    """Open a checkpoint, after checking that every file in its index is there with the right size."""
    remedy = "Use an earlier checkpoint."
    try:
        index = json.loads((path / INDEX).read_bytes())
    except (FileNotFoundError, ValueError):
        raise DamagedCheckpoint(f"{path} is damaged: its {INDEX} is missing or cut short. {remedy}") from None
    if index["version"] > FORMAT_VERSION:
        raise UserError(f"{path} is from a newer apex-composer. Upgrade to open it.")
    for name, size in index["files"].items():
        file = path / name
        if not file.is_file() or file.stat().st_size != size:
            raise DamagedCheckpoint(f"{path} is damaged: {name} should have {size} bytes. {remedy}")
    return Checkpoint(path.resolve(), index["progress"])


def find_checkpoint(given: str | Path) -> Checkpoint:
    """Open the checkpoint at `given`, or the newest one if that is a run or a folder of checkpoints."""
    path = user_path(given)
    if (path / INDEX).exists() or (path / "tensors").is_dir():
        return open_checkpoint(path)
    if newest := CheckpointStore(path / "checkpoints" if (path / "checkpoints").is_dir() else path).newest():
        return newest
    if RunFolder(path).finished and not RunFolder(path).export.exists():
        raise UserError(
            f"{given} ran with `keep_weights: false`. Train it again, without that, in another folder."
        )
    others = ", ".join(entry.name for entry in CheckpointStore(path.parent).listed())
    raise UserError(
        f"{given} {'holds no whole checkpoint' if path.exists() else 'does not exist'}. "
        + (
            f"Beside it are: {others}."
            if others
            else "Give a run's `out_dir`, or a folder in its checkpoints/."
        )
    )


@dataclass(frozen=True)
class CheckpointStore:
    """A local folder of checkpoints, each named after its batch."""

    path: Path

    def listed(self) -> list[Path]:
        """Return the checkpoints' folders, oldest first, without checking them."""
        found = [entry for entry in self.path.glob("ba*") if NAME.fullmatch(entry.name) and entry.is_dir()]
        return sorted(found, key=lambda entry: int(entry.name[2:]))

    def newest(self, *, set_aside: bool = False) -> Checkpoint | None:
        """Open the newest undamaged checkpoint. `set_aside` renames damaged ones, so their names can be reused."""
        for path in reversed(self.listed()):
            try:
                return open_checkpoint(path)
            except DamagedCheckpoint as damage:
                log.warning("%s Passing it over.", str(damage).rpartition(". ")[0] + ".")
                if set_aside:
                    names = (path.with_name(f"{path.name}.damaged{number or ''}") for number in count())
                    path.rename(next(name for name in names if not name.exists()))
        return None

    def publish(self, path: Path, progress: dict[str, Any]) -> None:
        """Write the index of the files in `path`'s hidden partial folder, and rename that folder to `path`."""
        partial = partial_path(path)
        files = {
            file.relative_to(partial).as_posix(): file.stat().st_size
            for file in partial.rglob("*")
            if file.is_file()
        }
        index = {"version": FORMAT_VERSION, "files": dict(sorted(files.items())), "progress": progress}
        (partial / INDEX).write_text(json.dumps(index), encoding="utf-8")
        publish_folder(path)

    def tidy(self, keep: int) -> None:
        """Point the `latest` link at the newest checkpoint, and delete all but the newest `keep`."""
        listed, link = self.listed(), self.path / "latest"
        # The link is only for people. A resume goes by the folders' names, so a stale link does no harm.
        if listed and (link.is_symlink() or not link.exists()):
            fresh = partial_path(link)
            fresh.unlink(missing_ok=True)
            try:
                fresh.symlink_to(listed[-1].name)
                fresh.replace(link)
            except OSError as error:
                log.debug("No `latest` link on this file system: %s", error)
        for old in listed[:-keep] if keep > 0 else ():
            remove_folder(old)

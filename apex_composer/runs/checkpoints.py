"""Finding, checking, publishing and deleting checkpoint folders. docs/formats.md describes their layout."""

import hashlib
import json
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import xxhash

from apex_composer.errors import UserError
from apex_composer.files.atomic import partial_path, publish_folder, remove_folder, user_path
from apex_composer.runs import upgrade
from apex_composer.runs.folder import CONFIG, RunFolder, StoredConfig, read_config
from apex_composer.runs.phase_list import read_phase_list
from apex_composer.runs.recipe.timeline import Timeline

log = logging.getLogger(__name__)

FORMAT_VERSION = 5
# The parts of a checkpoint, by their folders.
FROZEN = "tensors/frozen"  # the parameters that do not train
TRAINED = "tensors/trained"  # those that do, and the buffers
OPTIMIZER = "tensors/optimizer"
UNTRAINED = "model/untrained"  # what the base has besides its text model, such as a vision tower
INDEX = "checkpoint.json"
NAME = re.compile(r"ba(\d+)")
_HASHING_THREADS = 8
_LITTER = re.compile(r"\.DS_Store|\._.*|\.nfs.*")  # what file systems and file managers leave in a folder


class DamagedCheckpoint(UserError):
    """A checkpoint with a file that is missing, cut short or changed."""


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's folder, which has passed its checks or is being written."""

    path: Path
    progress: dict[str, Any]  # batch, tokens, the frozen weights' digest, and each callback's state

    @property
    def batch(self) -> int:
        return self.progress["batch"]

    @property
    def model(self) -> Path:
        """The folder with the model's config and tokenizer."""
        return self.path / "model"

    def config(self) -> StoredConfig:
        return read_config(self.path / CONFIG)

    def tensor_folders(self) -> list[Path]:
        return upgrade.tensor_folders(self.path, (FROZEN, TRAINED, OPTIMIZER))


def checkpoint_name(batch: int) -> str:
    return f"ba{batch:06d}"


def batch_of(name: str) -> int:
    return int(name.removeprefix("ba"))


@dataclass(frozen=True)
class Keep:
    """Which checkpoints a run keeps: the `newest` few, or all if that is -1, and the one at its `branch_point`."""

    newest: int
    branch_point: int | None = None

    @classmethod
    def of(cls, timeline: Timeline) -> "Keep":
        return cls(timeline.recipe.save_num_checkpoints_to_keep, timeline.branch_point)

    def surplus(self, names: Sequence[str]) -> list[str]:
        """Return the checkpoints to delete, out of `names`, which has the oldest first."""
        if self.newest < 0:
            return []
        return [name for name in names[: -self.newest] if batch_of(name) != self.branch_point]


def file_hashes(folder: Path, names: Iterable[str]) -> dict[str, str]:
    """Hash these files of a folder, several at a time."""

    def hashed(name: str) -> tuple[str, str]:
        with (folder / name).open("rb") as file:
            return name, hashlib.file_digest(file, xxhash.xxh3_64).hexdigest()  # type: ignore[type-var]

    with ThreadPoolExecutor(_HASHING_THREADS) as pool:
        return dict(pool.map(hashed, names))


def _with_checksum(rest: bytes) -> bytes:
    """Begin the index with a hash of the bytes that follow, which end the JSON object."""
    return b'{"checksum":"%s",%s' % (xxhash.xxh3_64_hexdigest(rest).encode(), rest)


def parse_index(data: bytes, place: object) -> dict[str, Any]:
    """Read the index of the checkpoint at `place`, and refuse one that is damaged or from a newer release."""
    try:
        index = json.loads(data)
        # Damage to the version's digit must not turn the checks off, so they go by the keys.
        if index.keys() & {"checksum", "hashes"} and data != _with_checksum(data.partition(b",")[2]):
            raise ValueError
        newer = index["version"] > FORMAT_VERSION
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise _damaged(place, f"its {INDEX} is missing, cut short or changed") from None
    if newer:
        raise UserError(f"{place} is from a newer apex-composer. Upgrade to open it.")
    for name in index["files"]:
        if name.startswith("/") or ".." in name.split("/"):
            raise _damaged(place, f"its {INDEX} lists {name}, which is outside it")
    return upgrade.checkpoint_index(index)


def _read_index(path: Path) -> dict[str, Any]:
    file = path / INDEX
    return parse_index(file.read_bytes() if file.is_file() else b"", path)


def _damaged(place: object, how: str) -> DamagedCheckpoint:
    return DamagedCheckpoint(f"{place} is damaged: {how}. Use an earlier checkpoint.")


def open_checkpoint(path: Path, *, tensors: bool = True) -> Checkpoint:
    """Open a checkpoint, after checking each file's size and hash. Without `tensors`, those get no hash check."""
    index = _read_index(path)
    for name, size in index["files"].items():
        file = path / name
        if not file.is_file() or file.stat().st_size != size:
            raise _damaged(path, f"{name} should have {size} bytes")
    hashes = index["hashes"]
    check_hashes(path, {name: hashes[name] for name in hashes if tensors or not name.startswith("tensors/")})
    return Checkpoint(path.resolve(), index["progress"])


def check_hashes(path: Path, expected: Mapping[str, str]) -> None:
    """Refuse the checkpoint at `path` unless these files have these hashes."""
    try:
        found = file_hashes(path, expected)
    except OSError as error:  # The file may be whole, so the checkpoint is not passed over.
        raise UserError(f"{path} cannot be read: {error}. Check its permissions and its disk.") from None
    for name in expected:
        if found[name] != expected[name]:
            raise _damaged(path, f"{name} is not what was written")


def model_run(path: Path) -> Path:
    """Return the folder of the phase that has a project's newest model. Any other `path` is returned as it is."""
    phases = read_phase_list(path)
    if not phases:
        return path
    if RunFolder(path / phases.current).has_ended:
        return path / phases.current  # No earlier phase stands in for it, even if its weights are gone.
    return phases.newest_with("checkpoints/ba*")


def find_checkpoint(given: str | Path, *, tensors: bool = True) -> Checkpoint:
    """Open the checkpoint at `given`, or the newest if that is a run, a project or a folder of checkpoints.

    If the newest is damaged, an earlier one does not stand in for it, since that is another model.
    """
    path = model_run(user_path(given))
    if (path / INDEX).exists() or (path / "tensors").is_dir():
        return open_checkpoint(path, tensors=tensors)
    folder = RunFolder(path)
    store = CheckpointStore(folder.checkpoints if folder.checkpoints.is_dir() else path)
    while listed := store.listed():
        try:
            return open_checkpoint(listed[-1], tensors=tensors)
        except UserError:
            if listed[-1].exists():  # If not, a live run has just replaced it with a newer one.
                raise
    if folder.kept_no_weights:
        raise UserError(
            f"{given} ran with `keep_weights: false`. Train it again, without that, in another folder."
        )
    problem = "holds no whole checkpoint" if path.exists() else "does not exist"
    if others := [entry.name for entry in CheckpointStore(path.parent).listed()]:
        raise UserError(f"{given} {problem}. Beside it are: {', '.join(others)}.")
    raise UserError(f"{given} {problem}. Give a run's `out_dir`, or a folder in its checkpoints/.")


def pass_over(damage: DamagedCheckpoint) -> None:
    """Warn that a damaged checkpoint is not used. The warning leaves out the error's advice."""
    problem, _, _ = str(damage).rpartition(". ")
    log.warning("%s. Passing it over.", problem)


@dataclass(frozen=True)
class CheckpointStore:
    """A local folder of checkpoints, each named after its batch."""

    path: Path

    def listed(self) -> list[Path]:
        """Return the checkpoints' folders, oldest first, without checking them."""
        found = [entry for entry in self.path.glob("ba*") if NAME.fullmatch(entry.name) and entry.is_dir()]
        return sorted(found, key=lambda entry: batch_of(entry.name))

    def newest(self, *, tensors: bool = True) -> Checkpoint | None:
        """Open the newest whole checkpoint, with a warning for each damaged one that is passed over."""
        for path in reversed(self.listed()):
            try:
                return open_checkpoint(path, tensors=tensors)
            except DamagedCheckpoint as damage:
                pass_over(damage)
        return None

    def set_aside(self, *, after: int) -> None:
        """Rename the damaged checkpoints of later batches, so that their names can be used again."""
        for path in self.listed():
            if batch_of(path.name) > after:
                names = (path.with_name(f"{path.name}.damaged{number or ''}") for number in count())
                path.rename(next(name for name in names if not name.exists()))

    def mend_link(self) -> None:
        """Remove the copy that `scp`, `zip` or `cp -L` make in place of the link `latest`. It would go stale."""
        link = self.path / "latest"
        if link.is_symlink() or not (link / INDEX).is_file():
            return
        with suppress(DamagedCheckpoint):
            index = (link / INDEX).read_bytes()
            original = self.path / checkpoint_name(parse_index(index, link)["progress"]["batch"])
            if not original.exists():
                link.rename(original)
            elif (original / INDEX).is_file() and (original / INDEX).read_bytes() == index:
                open_checkpoint(original)
                _remove_if_ours(link)

    def link_unchanged(self, path: Path, frozen_digest: str, keep: Keep) -> dict[str, str]:
        """Give `path`'s hidden folder hard links to an earlier checkpoint's unchanged parts, and return their hashes.

        It shares no file with the checkpoint that would stand in for it, so that one damaged file cannot take both.
        Successive checkpoints thus use two copies in turn.
        """
        listed = self.listed()
        surplus = keep.surplus([each.name for each in (*listed, path)])
        stand_in = next((each for each in reversed(listed) if each.name not in surplus), None)
        donor = next((each for each in reversed(listed) if each != stand_in), None)
        if not donor:
            return {}
        index = _read_index(donor)
        parts = [f"{UNTRAINED}/"]
        if index["progress"].get("frozen") == frozen_digest:
            parts.append(f"{FROZEN}/")
        linked = {name: value for name, value in index["hashes"].items() if name.startswith(tuple(parts))}
        # The two can share files if the user has deleted the checkpoint between them.
        taken = {file.stat().st_ino for file in stand_in.rglob("*")} if stand_in else set()
        if any((donor / name).stat().st_ino in taken for name in linked):
            return {}
        for name in linked:
            link = partial_path(path) / name
            link.parent.mkdir(parents=True, exist_ok=True)
            link.hardlink_to(donor / name)
        return linked

    def publish(self, path: Path, progress: dict[str, Any], hashes: Mapping[str, str]) -> None:
        """Write the index of `path`'s hidden partial folder, and rename that folder to `path`.

        `hashes` has those that the ranks have worked out for their own files. The rest are added here.
        """
        partial = partial_path(path)
        files = {
            file.relative_to(partial).as_posix(): file.stat().st_size
            for file in sorted(partial.rglob("*"))
            if file.is_file()
        }
        hashes = {**hashes, **file_hashes(partial, files.keys() - hashes.keys())}
        index = {"version": FORMAT_VERSION, "files": files, "hashes": {name: hashes[name] for name in files}}
        text = json.dumps({**index, "progress": progress})
        (partial / INDEX).write_bytes(_with_checksum(text.removeprefix("{").encode()))
        publish_folder(path)

    def tidy(self, keep: Keep) -> None:
        """Point the `latest` link at the newest checkpoint, and delete those that are not to be kept."""
        listed = [path for path in self.listed() if (path / INDEX).exists()]
        link = self.path / "latest"
        # The link is only for people. A resume goes by the folders' names, so a stale link does no harm.
        if listed and (link.is_symlink() or not link.is_dir()):
            fresh = partial_path(link)
            fresh.unlink(missing_ok=True)
            try:
                fresh.symlink_to(listed[-1].name)
                fresh.replace(link)
            except OSError as error:
                log.debug("No `latest` link on this file system: %s", error)
        for name in keep.surplus([path.name for path in listed]):
            _remove_if_ours(self.path / name)

    def empty(self) -> None:
        """Delete every checkpoint, and the folder too unless it holds something else."""
        for path in self.listed():
            _remove_if_ours(path)
        with suppress(OSError):
            if (self.path / "latest").is_symlink():
                (self.path / "latest").unlink()
            self.path.rmdir()


def _remove_if_ours(path: Path) -> None:
    """Delete a checkpoint, unless the user has put a file in it, or a link in its place."""
    try:
        own = {INDEX, *_read_index(path)["files"]}
    except (OSError, UserError):
        return
    if path.is_symlink():
        return
    for file in path.rglob("*"):
        is_folder = file.is_dir() and not file.is_symlink()
        if not (is_folder or file.relative_to(path).as_posix() in own or _LITTER.fullmatch(file.name)):
            return
    remove_folder(path)

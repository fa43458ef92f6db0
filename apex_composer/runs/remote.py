"""Copies of checkpoints in a bucket.

A copy counts as complete once its index is there, so the index is uploaded last and deleted first.
A bucket has no locks. Instead, the job that started last has its name in the folder, and no other writes there.
"""

import json
import logging
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import xxhash

from apex_composer.errors import Outage, UserError
from apex_composer.files import storage
from apex_composer.files.atomic import new_folder
from apex_composer.runs.checkpoints import (
    INDEX,
    NAME,
    Checkpoint,
    DamagedCheckpoint,
    Keep,
    batch_of,
    open_checkpoint,
    parse_index,
    pass_over,
)
from apex_composer.runs.folder import CONFIG, LOGS, StoredConfig, parse_config
from apex_composer.runs.lock import this_job
from apex_composer.runs.recipe.yaml_files import STORED_ROOM, parse_yaml

log = logging.getLogger(__name__)

T = TypeVar("T")

WRITER = "writer.txt"
# The files of a checkpoint. One whose upload broke off has no index to list them.
_OWN_FILE = re.compile(rf"(tensors|model)/.+|{INDEX}|{CONFIG}|({'|'.join(LOGS)})\.jsonl")
_INDEX_OF_A_PHASE = re.compile(rf"(?P<phase>[\w-]+)/ba(?P<batch>\d+)/{INDEX}")


class RemoteStore:
    """The checkpoints under an address in a bucket. `check` is called as an upload moves, and may raise to stop it."""

    def __init__(self, url: str, check: Callable[[], None] = lambda: None) -> None:
        self.url = url.rstrip("/")
        self._check = check
        self._last_completed = ""
        self._passed_over: set[str] = set()

    def names(self) -> Iterator[str]:
        """Yield the names of the complete checkpoints, newest first."""
        for name, sizes in reversed(self._sizes().items()):
            try:
                if INDEX in sizes and self._files(name, sizes):
                    yield name
            except DamagedCheckpoint as damage:
                if name not in self._passed_over:
                    self._passed_over.add(name)
                    pass_over(damage)

    def uploaded(self) -> list[str]:
        """The names of the checkpoints whose upload has ended, oldest first, without checking them."""
        return [name for name, sizes in self._sizes().items() if INDEX in sizes]

    def newest(self) -> str | None:
        return next(self.names(), None)

    def check_writable(self) -> None:
        probe = f"{self.url}/.probe-{uuid.uuid4().hex}"
        storage.write_bytes(probe, b"")
        storage.delete(probe)

    def config(self, name: str | None = None) -> StoredConfig | None:
        """The config in the named checkpoint, or else in the newest one whose copy of it is whole."""
        for each in self.names():
            if name in (None, each):
                with suppress(DamagedCheckpoint):
                    return _with_a_second_try(self._config, each)
        return None

    def claim(self, run_id: str) -> None:
        """Make this job the only one that writes here, unless the checkpoints are another run's."""
        theirs = self.config()
        if theirs and not theirs.may_be(run_id):
            raise self.of_another_run()
        storage.write_bytes(f"{self.url}/{WRITER}", _writer())

    def of_another_run(self) -> UserError:
        return UserError(f"{self.url} holds the checkpoints of another run. Choose another `save_folder`.")

    def require_claim(self) -> None:
        """Raise unless this job is still the one that may write here."""
        self._check()
        # The first reading may have been damaged on the way.
        if all(storage.read_if_present(f"{self.url}/{WRITER}") != _writer() for _ in range(2)):
            raise UserError(
                f"{self.url} has been emptied, or taken by a later job, so this job writes nothing more there. "
                "Give each run a `save_folder` of its own."
            )

    def download(self, name: str, target: Path) -> Checkpoint:
        """Download and check a checkpoint. If it is damaged, nothing is left at `target`."""
        return _with_a_second_try(self._download, name, target)

    def download_newest(self, folder: Path, *, after: int = -1) -> Checkpoint | None:
        """Download the newest whole checkpoint into `folder`, if there is one of a later batch than `after`."""
        for name in self.names():
            if batch_of(name) <= after:
                break
            log.info("Downloading %s/%s", self.url, name)
            try:
                return self.download(name, folder / name)
            except DamagedCheckpoint as damage:
                pass_over(damage)
        return None

    def upload_part(self, checkpoint: Path, part: int, parts: int) -> None:
        """Upload one rank's share of a checkpoint: every `parts`-th file, leaving out the index."""
        for file in list(json.loads((checkpoint / INDEX).read_bytes())["files"])[part::parts]:
            self._upload(checkpoint, file)

    def complete(self, checkpoint: Path, keep: Keep) -> None:
        """Upload the index, confirm the copy, and delete the older ones that are incomplete or not to be kept."""
        self.require_claim()
        self._upload(checkpoint, INDEX)
        # When all are kept, only a broken upload since the last complete one can be left to delete.
        after = min(self._last_completed, checkpoint.name) if keep.newest < 0 else ""
        found = self._sizes(after=after)
        # A gateway may accept an upload and drop it.
        for file in (INDEX, *json.loads((checkpoint / INDEX).read_bytes())["files"]):
            if found.get(checkpoint.name, {}).get(file) != (checkpoint / file).stat().st_size:
                storage.delete(f"{self.url}/{checkpoint.name}/{INDEX}")
                raise Outage(
                    f"{self.url} accepted {checkpoint.name}/{file}, but does not hold it. The same command goes on "
                    "when that server works again."
                )
        whole = [name for name, sizes in found.items() if INDEX in sizes or name == self._last_completed]
        kept = set(whole) - set(keep.surplus(whole))
        for name, sizes in found.items():
            if name not in kept and batch_of(name) < batch_of(checkpoint.name):
                for file in sorted(filter(_OWN_FILE.fullmatch, sizes), key=lambda file: file != INDEX):
                    self._check()
                    storage.delete(f"{self.url}/{name}/{file}")
        self._last_completed = max(self._last_completed, checkpoint.name)

    def _sizes(self, only: str = "", after: str = "") -> dict[str, dict[str, int]]:
        """Map each checkpoint's name to the sizes of its uploaded files, oldest checkpoint first."""
        found: dict[str, dict[str, int]] = {}
        for each in storage.list_files(f"{self.url}/{only}", after):
            name, _, file = each.location.removeprefix(f"{self.url}/").partition("/")
            if NAME.fullmatch(name) and file:
                found.setdefault(name, {})[file] = each.size or 0
        return dict(sorted(found.items(), key=lambda item: batch_of(item[0])))

    def _index(self, name: str) -> dict[str, Any]:
        place = f"{self.url}/{name}"
        return _with_a_second_try(
            lambda: parse_index(storage.read_if_present(f"{place}/{INDEX}") or b"", place)
        )

    def _files(self, name: str, sizes: dict[str, int]) -> list[str]:
        """Return a checkpoint's files, after checking that `sizes` has all that its index lists."""
        listed = self._index(name)["files"]
        if wrong := [file for file, size in listed.items() if sizes.get(file) != size]:
            raise DamagedCheckpoint(
                f"{self.url}/{name} is damaged: {wrong[0]} is missing or cut short. Use another."
            )
        return [*listed, INDEX]

    def _config(self, name: str) -> StoredConfig:
        place = f"{self.url}/{name}/{CONFIG}"
        data = storage.read_bytes(place)
        if self._index(name)["hashes"].get(CONFIG) not in (None, xxhash.xxh3_64_hexdigest(data)):
            raise DamagedCheckpoint(place)
        return parse_config(parse_yaml(data, place, STORED_ROOM), place)

    def _download(self, name: str, target: Path) -> Checkpoint:
        sizes = self._sizes(name).get(name, {})
        with new_folder(target) as folder:
            for file in self._files(name, sizes):
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                storage.download(f"{self.url}/{name}/{file}", sizes.get(file, 0), folder / file)
            try:
                progress = open_checkpoint(folder).progress
            except DamagedCheckpoint as damage:
                raise DamagedCheckpoint(str(damage).replace(str(folder), f"{self.url}/{name}")) from None
        return Checkpoint(target.resolve(), progress)

    def _upload(self, checkpoint: Path, file: str) -> None:
        storage.upload(checkpoint / file, f"{self.url}/{checkpoint.name}/{file}", self._check)


def _with_a_second_try(read: Callable[..., T], *arguments: Any) -> T:
    """Read again what seems damaged, since that may have happened on the way and the copy be whole."""
    with suppress(DamagedCheckpoint):
        return read(*arguments)
    return read(*arguments)


def _writer() -> bytes:
    """A hash of this job's name, since others may read the folder and the name has the host's in it."""
    return storage.digest_of(this_job()).encode()


def newest_phase(url: str) -> str | None:
    """Return the name of the phase that has the newest checkpoint in a project's `save_folder`."""
    url = url.rstrip("/")
    found = []
    for each in storage.list_files(f"{url}/"):
        if match := _INDEX_OF_A_PHASE.fullmatch(each.location.removeprefix(f"{url}/")):
            found.append((int(match["batch"]), match["phase"]))
    _, name = max(found, default=(0, None))
    return name


def _store_at(url: str) -> RemoteStore:
    """Return the checkpoints in a `save_folder`. For a project, they are those of its latest phase."""
    store = RemoteStore(url)
    if not store.uploaded() and (name := newest_phase(url)):
        latest = RemoteStore(f"{store.url}/{name}")
        config = latest.config()
        if config and config.began_with["phases"]:  # and not one of several runs in a common folder
            return latest
    return store


def config_at(url: str) -> StoredConfig | None:
    """The config of the checkpoint at `url`, or of the newest one under it."""
    parent, _, name = url.rstrip("/").rpartition("/")
    if NAME.fullmatch(name):
        return RemoteStore(parent).config(name)
    return _store_at(url).config()


def fetch_checkpoint(url: str, folder: Path) -> Checkpoint:
    """Download the checkpoint at `url`, or the newest one under it, into `folder`."""
    parent, _, name = url.rstrip("/").rpartition("/")
    if NAME.fullmatch(name):
        return RemoteStore(parent).download(name, folder / name)
    store = _store_at(url)
    if uploaded := store.uploaded():
        return store.download(uploaded[-1], folder / uploaded[-1])
    raise UserError(f"{url} holds no whole checkpoint. Give a run's `save_folder`, or a checkpoint in it.")

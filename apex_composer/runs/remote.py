"""Copies of checkpoints in S3.

A copy counts as complete once its index is there, so the index is uploaded last and deleted first.
S3 has no locks. Instead, the job that started last has its name in the folder, and no other writes there.
"""

import json
import logging
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xxhash

from apex_composer.errors import UserError
from apex_composer.files import s3, storage
from apex_composer.files.atomic import new_folder
from apex_composer.runs.checkpoints import (
    INDEX,
    NAME,
    Checkpoint,
    DamagedCheckpoint,
    Keep,
    open_checkpoint,
    parse_index,
    pass_over,
)
from apex_composer.runs.folder import CONFIG, LOGS, StoredConfig, parse_config
from apex_composer.runs.lock import this_job
from apex_composer.runs.recipe.yaml_files import STORED_ROOM, parse_yaml

log = logging.getLogger(__name__)

WRITER = "writer.txt"
# The files of a checkpoint. One whose upload broke off has no index to list them.
_OWN_FILE = re.compile(rf"(tensors|model)/.+|{INDEX}|{CONFIG}|({'|'.join(LOGS)})\.jsonl")


class RemoteStore:
    """The checkpoints under an S3 address. `check` is called as an upload moves, and may raise to stop it."""

    def __init__(self, url: str, check: Callable[[], None] = lambda: None) -> None:
        self.url, self._check = url.rstrip("/"), check
        self._last_completed = ""
        self._passed_over: set[str] = set()

    def read(self, name: str, file: str) -> bytes:
        with storage.open_bytes(f"{self.url}/{name}/{file}") as opened:
            return opened.read()

    def read_checked(self, name: str, file: str) -> bytes | None:
        """Read a small file of a complete checkpoint, or return None if it is not what was written."""
        data, hashes = self.read(name, file), json.loads(self.read(name, INDEX)).get("hashes", {})
        return data if hashes.get(file) in (None, xxhash.xxh3_64_hexdigest(data)) else None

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
        probe = f".probe-{uuid.uuid4().hex}"
        self._request("put_object", probe, Body=b"")
        self._request("delete_object", probe)

    def config(self, name: str | None = None) -> StoredConfig | None:
        """The config in the named checkpoint, or else in the newest one whose copy of it is whole."""
        for each in self.names():
            if name in (None, each) and (data := self.read_checked(each, CONFIG)):
                place = f"{self.url}/{each}/{CONFIG}"
                return parse_config(parse_yaml(data, place, STORED_ROOM), place)
        return None

    def claim(self, run_id: str) -> None:
        """Make this job the only one that writes here, unless the checkpoints are another run's."""
        theirs = self.config()
        if theirs and theirs.began_with.get("id", run_id) != run_id:
            raise self.of_another_run()
        self._request("put_object", WRITER, Body=_writer())

    def of_another_run(self) -> UserError:
        return UserError(f"{self.url} holds the checkpoints of another run. Choose another `save_folder`.")

    def require_claim(self) -> None:
        self._check()
        if storage.read_if_present(f"{self.url}/{WRITER}") != _writer():
            raise UserError(
                f"{self.url} has been emptied, or taken by a later job, so this job writes nothing more there. "
                "Give each run a `save_folder` of its own."
            )

    def download(self, name: str, target: Path) -> Checkpoint:
        """Download and check a checkpoint. If it is damaged, nothing is left at `target`."""
        sizes = self._sizes(name).get(name, {})
        with new_folder(target) as folder:
            for file in self._files(name, sizes):
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                self._request("download_file", f"{name}/{file}", Filename=str(folder / file))
            try:
                progress = open_checkpoint(folder).progress
            except DamagedCheckpoint as damage:
                raise DamagedCheckpoint(str(damage).replace(str(folder), f"{self.url}/{name}")) from None
        return Checkpoint(target.resolve(), progress)

    def download_newest(self, folder: Path, *, after: int = -1) -> Checkpoint | None:
        """Download the newest whole checkpoint into `folder`, if there is one of a later batch than `after`."""
        for name in self.names():
            if int(name[2:]) <= after:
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
        """Upload the index, then delete the older copies that are incomplete or not to be kept."""
        self.require_claim()
        self._upload(checkpoint, INDEX)
        # When all are kept, only a broken upload since the last complete one can be left to delete.
        found = self._sizes(after="" if keep.newest > 0 else self._last_completed)
        whole = [name for name, sizes in found.items() if INDEX in sizes or name == self._last_completed]
        kept = set(whole) - set(keep.surplus(whole))
        for name, sizes in found.items():
            if name not in kept and int(name[2:]) < int(checkpoint.name[2:]):
                for file in sorted(filter(_OWN_FILE.fullmatch, sizes), key=lambda file: file != INDEX):
                    self._request("delete_object", f"{name}/{file}")
        self._last_completed = max(self._last_completed, checkpoint.name)

    def _sizes(self, prefix: str = "ba", after: str = "") -> dict[str, dict[str, int]]:
        """Map each checkpoint's name to the sizes of its uploaded files, oldest checkpoint first."""
        found: dict[str, dict[str, int]] = {}
        with self._explained():
            for address, size, _ in s3.list_objects(f"{self.url}/{prefix}", after and f"{self.url}/{after}"):
                name, _, file = address.removeprefix(f"{self.url}/").partition("/")
                if NAME.fullmatch(name) and file:
                    found.setdefault(name, {})[file] = size
        return dict(sorted(found.items(), key=lambda item: int(item[0][2:])))

    def _files(self, name: str, sizes: dict[str, int]) -> list[str]:
        """Return a checkpoint's files, after checking that `sizes` has all that its index lists."""
        place = f"{self.url}/{name}"
        listed = parse_index(self.read(name, INDEX) if INDEX in sizes else b"", place)["files"]
        if wrong := [file for file, size in listed.items() if sizes.get(file) != size]:
            raise DamagedCheckpoint(f"{place} is damaged: {wrong[0]} is missing or cut short. Use another.")
        return [*listed, INDEX]

    def _upload(self, checkpoint: Path, file: str) -> None:
        name, source = f"{checkpoint.name}/{file}", str(checkpoint / file)
        self._request("upload_file", name, Filename=source, Callback=lambda sent: self._check())

    def _request(self, operation: str, name: str, **arguments: Any) -> Any:
        self._check()
        with self._explained():
            return s3.request(operation, f"{self.url}/{name}", **arguments)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except s3.errors() as error:
            raise UserError(f"{self.url}: {error}. {s3.advice_on_access()}") from None


def _writer() -> bytes:
    """A hash of this job's name, since others may read the folder and the name has the host's in it."""
    return storage.digest_of(this_job()).encode()


def config_at(url: str) -> StoredConfig | None:
    """The config of the checkpoint at `url`, or of the newest one under it."""
    parent, _, name = url.rstrip("/").rpartition("/")
    if NAME.fullmatch(name):
        return RemoteStore(parent).config(name)
    return RemoteStore(url).config()


def fetch_checkpoint(url: str, folder: Path) -> Checkpoint:
    """Download the checkpoint at `url`, or the newest one under it, into `folder`."""
    parent, _, name = url.rstrip("/").rpartition("/")
    if NAME.fullmatch(name):
        return RemoteStore(parent).download(name, folder / name)
    store = RemoteStore(url)
    if uploaded := store.uploaded():
        return store.download(uploaded[-1], folder / uploaded[-1])
    raise UserError(f"{url} holds no whole checkpoint. Give a run's `save_folder`, or a checkpoint in it.")

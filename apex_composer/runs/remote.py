"""Copies of checkpoints in S3.

A copy counts as complete once its index is there, so the index is uploaded last and deleted first.
"""

import json
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from apex_composer.errors import UserError
from apex_composer.files import s3
from apex_composer.files.atomic import new_folder
from apex_composer.runs.checkpoints import INDEX, NAME, Checkpoint, DamagedCheckpoint, open_checkpoint


class RemoteStore:
    """The checkpoints under an S3 address. `check` is called during each upload, and may raise to stop it."""

    def __init__(self, url: str, check: Callable[[], None] | None = None) -> None:
        self.url = url.rstrip("/")
        self._on_progress = (lambda sent: check()) if check else None

    def read(self, name: str, file: str) -> bytes:
        with self._explained():
            return self._request("get_object", f"{name}/{file}")["Body"].read()

    def newest(self) -> str | None:
        """Return the name of the newest complete checkpoint, if there is one."""
        return next(
            (name for name, sizes in reversed(self._sizes().items()) if self._files(name, sizes)), None
        )

    def check_writable(self) -> None:
        probe = f".probe-{uuid.uuid4().hex}"
        self._request("put_object", probe, Body=b"")
        self._request("delete_object", probe)

    def download(self, name: str, target: Path) -> Checkpoint:
        files = self._files(name, self._sizes().get(name, {}))
        if files is None or any(file.startswith("/") or ".." in PurePosixPath(file).parts for file in files):
            raise DamagedCheckpoint(f"{self.url}/{name} is not a whole checkpoint. Use another.")
        with new_folder(target) as folder:
            for file in files:
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                self._request("download_file", f"{name}/{file}", Filename=str(folder / file))
        return open_checkpoint(target)

    def upload_part(self, checkpoint: Path, part: int, parts: int) -> None:
        """Upload one rank's share of a checkpoint: every `parts`-th file, leaving out the index."""
        for file in list(json.loads((checkpoint / INDEX).read_bytes())["files"])[part::parts]:
            self._upload(checkpoint, file)

    def complete(self, checkpoint: Path, keep: int) -> None:
        """Upload the index, then delete the older copies that are not among the newest `keep` complete ones."""
        self._upload(checkpoint, INDEX)
        found = self._sizes()
        whole = [name for name, sizes in found.items() if self._files(name, sizes)]
        kept = whole[-keep:] if keep > 0 else whole
        for name, sizes in found.items():
            if name not in kept and int(name[2:]) < int(checkpoint.name[2:]):
                for file in sorted(sizes, key=lambda file: file != INDEX):
                    self._request("delete_object", f"{name}/{file}")

    def _sizes(self) -> dict[str, dict[str, int]]:
        """Map each checkpoint's name to the sizes of its uploaded files, oldest checkpoint first."""
        found: dict[str, dict[str, int]] = {}
        with self._explained():
            for address, size, _ in s3.list_objects(f"{self.url}/ba"):
                name, _, file = address.removeprefix(f"{self.url}/").partition("/")
                if NAME.fullmatch(name) and file:
                    found.setdefault(name, {})[file] = size
        return dict(sorted(found.items(), key=lambda item: int(item[0][2:])))

    def _files(self, name: str, sizes: dict[str, int]) -> list[str] | None:
        """Return a checkpoint's files, or None unless `sizes` has all that its index lists."""
        try:
            listed = json.loads(self.read(name, INDEX))["files"] if INDEX in sizes else None
        except ValueError:
            return None
        if listed is None or any(sizes.get(file) != size for file, size in listed.items()):
            return None
        return [*listed, INDEX]

    def _upload(self, checkpoint: Path, file: str) -> None:
        source = str(checkpoint / file)
        self._request("upload_file", f"{checkpoint.name}/{file}", Filename=source, Callback=self._on_progress)

    def _request(self, operation: str, name: str, **arguments: Any) -> Any:
        with self._explained():
            return s3.request(operation, f"{self.url}/{name}", **arguments)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except s3.errors() as error:
            raise UserError(
                f"{self.url}: {error}. Check the bucket's name and your AWS credentials."
            ) from None


def fetch_checkpoint(url: str, folder: Path) -> Checkpoint:
    """Download the checkpoint at `url`, or the newest one under it, into `folder`."""
    parent, _, name = url.rstrip("/").rpartition("/")
    if NAME.fullmatch(name):
        return RemoteStore(parent).download(name, folder / name)
    store = RemoteStore(url)
    if (newest := store.newest()) is None:
        raise UserError(
            f"{url} holds no whole checkpoint. Give a run's `save_folder`, or a checkpoint in it."
        )
    return store.download(newest, folder / newest)

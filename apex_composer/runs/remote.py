"""Copies of checkpoints in S3. A copy is whole once its index is there, which goes up last and away first."""

import json
import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from apex_composer.errors import UserError
from apex_composer.files.atomic import new_folder
from apex_composer.runs.checkpoints import INDEX, NAME, Checkpoint, DamagedCheckpoint, open_checkpoint


class RemoteStore:
    """The checkpoints under an S3 address. `check` is called as an upload goes on, and may raise to end it."""

    def __init__(self, url: str, check: Callable[[], None] | None = None) -> None:
        self.url = url.rstrip("/")
        self._on_progress = (lambda sent: check()) if check else None
        self._bucket, _, prefix = self.url.removeprefix("s3://").partition("/")
        self._prefix = f"{prefix}/" if prefix else ""

    @contextmanager
    def _client(self) -> Iterator[Any]:
        # Imported late: every `train` imports this file before it can report a typo.
        import boto3
        from boto3.exceptions import Boto3Error
        from botocore.exceptions import BotoCoreError, ClientError

        try:
            # S3_ENDPOINT_URL is the name that Composer and streaming read.
            yield boto3.Session().client("s3", endpoint_url=os.environ.get("S3_ENDPOINT_URL"))
        except (Boto3Error, BotoCoreError, ClientError) as error:
            raise UserError(
                f"{self.url}: {error}. Check the bucket's name and your AWS credentials."
            ) from None

    def _sizes(self) -> dict[str, dict[str, int]]:
        """Each checkpoint's files with their sizes, oldest checkpoint first."""
        found: dict[str, dict[str, int]] = {}
        with self._client() as client:
            pages = client.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket, Prefix=f"{self._prefix}ba"
            )
            for entry in (entry for page in pages for entry in page.get("Contents", ())):
                name, _, file = entry["Key"].removeprefix(self._prefix).partition("/")
                if NAME.fullmatch(name) and file:
                    found.setdefault(name, {})[file] = entry["Size"]
        return dict(sorted(found.items(), key=lambda item: int(item[0][2:])))

    def read(self, name: str, file: str) -> bytes:
        with self._client() as client:
            return client.get_object(Bucket=self._bucket, Key=f"{self._prefix}{name}/{file}")["Body"].read()

    def _files(self, name: str, sizes: dict[str, int]) -> list[str] | None:
        """A checkpoint's files if it is whole."""
        try:
            listed = json.loads(self.read(name, INDEX))["files"] if INDEX in sizes else None
        except ValueError:
            return None
        if listed is None or any(sizes.get(file) != size for file, size in listed.items()):
            return None
        return [*listed, INDEX]

    def newest(self) -> str | None:
        """The name of the newest whole checkpoint."""
        return next(
            (name for name, sizes in reversed(self._sizes().items()) if self._files(name, sizes)), None
        )

    def check_writable(self) -> None:
        key = f"{self._prefix}.probe-{uuid.uuid4().hex}"
        with self._client() as client:
            client.put_object(Bucket=self._bucket, Key=key, Body=b"")
            client.delete_object(Bucket=self._bucket, Key=key)

    def download(self, name: str, target: Path) -> Checkpoint:
        files = self._files(name, self._sizes().get(name, {}))
        if files is None or any(file.startswith("/") or ".." in PurePosixPath(file).parts for file in files):
            raise DamagedCheckpoint(f"{self.url}/{name} is not a whole checkpoint. Use another.")
        with new_folder(target) as folder, self._client() as client:
            for file in files:
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                client.download_file(self._bucket, f"{self._prefix}{name}/{file}", str(folder / file))
        return open_checkpoint(target)

    def upload_part(self, checkpoint: Path, part: int, parts: int) -> None:
        """Upload every `parts`-th file but the index, so that the ranks share the work."""
        files = list(json.loads((checkpoint / INDEX).read_bytes())["files"])
        self._upload(checkpoint, files[part::parts])

    def complete(self, checkpoint: Path, keep: int) -> None:
        """Upload the index, then delete what is older than the newest `keep` whole copies."""
        self._upload(checkpoint, [INDEX])
        found = self._sizes()
        whole = [name for name, sizes in found.items() if self._files(name, sizes)]
        kept = whole[-keep:] if keep > 0 else whole
        with self._client() as client:
            for name, sizes in found.items():
                if name not in kept and int(name[2:]) < int(checkpoint.name[2:]):
                    for file in sorted(sizes, key=lambda file: file != INDEX):
                        client.delete_object(Bucket=self._bucket, Key=f"{self._prefix}{name}/{file}")

    def _upload(self, checkpoint: Path, files: list[str]) -> None:
        with self._client() as client:
            for file in files:
                key = f"{self._prefix}{checkpoint.name}/{file}"
                client.upload_file(str(checkpoint / file), self._bucket, key, Callback=self._on_progress)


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

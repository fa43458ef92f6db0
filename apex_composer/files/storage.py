"""Files on disk, behind HTTP and in S3, through one set of calls."""

import hashlib
import http.client
import io
import os
import re
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from apex_composer.errors import UserError

ATTEMPTS = 4
TIMEOUT_SECONDS = 60
_STAMP_BLOCKS, _STAMP_BLOCK_BYTES = 16, 1 << 16


@dataclass(frozen=True)
class Stored:
    """A file's address, its size where that is known, and a mark that changes with its content."""

    location: str
    size: int | None
    stamp: str


def is_remote(location: str) -> bool:
    scheme = re.match(r"([A-Za-z][A-Za-z0-9+.-]+)://", location)
    if scheme and scheme[1] not in ("s3", "http", "https"):
        raise UserError(
            f"{location}: give a path, an s3:// or http(s):// address, or hf:NAME for a data set."
        )
    return scheme is not None


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def local_path(location: str | Path) -> Path:
    """As in a shell, `~name` is an ordinary name where there is no such user."""
    return Path(os.path.expanduser(location))  # noqa: PTH111


def file_name(location: str) -> str:
    if location.startswith(("http://", "https://")):
        try:
            location = urllib.parse.unquote(urllib.parse.urlsplit(location).path)
        except ValueError as error:
            raise UserError(f"{location}: not a valid address ({error}).") from None
    return location.rstrip("/").rpartition("/")[2]


def on_disk(path: Path) -> Stored:
    """Stamped by content, so that a copy counts as the same file; above 1 MiB, by samples of it."""
    digest = hashlib.sha256()
    with _explained(str(path)):
        if not path.is_file():
            path.stat()
            raise UserError(f"{path}: not a regular file. Save the stream to a file first.")
        size = path.stat().st_size
        step = max(_STAMP_BLOCK_BYTES, -(-(size - _STAMP_BLOCK_BYTES) // (_STAMP_BLOCKS - 1)))
        with path.open("rb") as file:
            for offset in range(0, size, step):
                file.seek(offset)
                digest.update(file.read(_STAMP_BLOCK_BYTES))
    return Stored(str(path), size, f"{size}:{digest.hexdigest()[:16]}")


def list_s3(prefix: str) -> list[Stored]:
    """Every object whose address starts with `prefix`."""
    bucket, key = _bucket_and_key(prefix)
    with _explained(prefix):
        pages = _s3().get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=key)
        return [
            Stored(f"s3://{bucket}/{entry['Key']}", entry["Size"], entry["ETag"])
            for page in pages
            for entry in page.get("Contents", [])
            if not entry["Key"].endswith("/")
        ]


def subfolders(folder: str) -> list[str]:
    """The names of the folders directly inside `folder`. HTTP has no listings."""
    with _explained(folder):
        if not is_remote(folder):
            return sorted(path.name for path in Path(folder).iterdir() if path.is_dir())
        if not folder.startswith("s3://"):
            return []
        bucket, key = _bucket_and_key(join(folder, ""))
        pages = _s3().get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=key, Delimiter="/")
        return sorted(file_name(each["Prefix"]) for page in pages for each in page.get("CommonPrefixes", []))


def open_bytes(location: str) -> io.BufferedReader:
    """A seekable reader. A remote one reconnects where it was if the connection drops."""
    with _explained(location):
        if is_remote(location):
            return io.BufferedReader(_RemoteFile(location), 1 << 20)
        return Path(location).open("rb")


def read_if_present(location: str) -> bytes | None:
    try:
        with open_bytes(location) as file:
            return file.read()
    except MissingFileError:
        return None


def write_whole(path: Path, data: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(data)
    move_whole(partial, path)


def move_whole(source: Path, target: Path) -> None:
    """After a kill or a power cut, `target` is either as it was or complete."""
    with source.open("rb+") as file:
        os.fsync(file.fileno())
    source.replace(target)


class MissingFileError(UserError):
    """Nothing is stored at that address."""


class _RemoteFile(io.RawIOBase):
    def __init__(self, location: str) -> None:
        self.body: Any = None
        self.location = location
        self.position = 0
        self.size: int | None = None
        self.client = _s3() if location.startswith("s3://") else None
        self._connect()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self.position

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END and self.size is None:
            raise UserError(f"{self.location}: the server does not give the file's size. Download it first.")
        target = offset + (0, self.position, self.size or 0)[whence]
        if target != self.position:
            self._disconnect()
            self.position = target
        return target

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 20), b""))

    def readinto(self, buffer: Any) -> int:
        if self.size is not None and self.position >= self.size:
            return 0
        attempt = 0
        with _explained(self.location):
            while True:
                try:
                    if self.body is None:
                        self._connect()
                    data = self.body.read(len(buffer))
                    if data or self.size is None:
                        break
                    raise ConnectionError(f"the download stopped at byte {self.position} of {self.size}")
                except _failures(self.location):
                    self._disconnect()
                    if (attempt := attempt + 1) == ATTEMPTS:
                        raise
                    time.sleep(0.05 * 5 ** (attempt - 1))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _connect(self) -> None:
        span = {"Range": f"bytes={self.position}-"} if self.position else {}
        if self.client:
            bucket, key = _bucket_and_key(self.location)
            reply = self.client.get_object(Bucket=bucket, Key=key, **span)
            self.body, self.size = reply["Body"], self.position + reply["ContentLength"]
            return
        address = urllib.parse.quote(self.location, safe="%/:=&?~#+!$,;'@()*[]")
        request = urllib.request.Request(address, headers={"User-Agent": "apex-composer", **span})
        self.body = urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS)
        start = self.position if self.body.status == http.HTTPStatus.PARTIAL_CONTENT else 0
        self.size = None if self.body.length is None else start + self.body.length
        while start < self.position:  # a server that ignores ranges starts from the top
            if not (data := self.body.read(min(1 << 20, self.position - start))):
                raise ConnectionError(f"the download stopped at byte {start}")
            start += len(data)

    def _disconnect(self) -> None:
        if self.body is not None:
            self.body.close()
            self.body = None


def _s3() -> Any:
    return _client(os.getpid(), *(each for each in os.environ.items() if each[0].startswith(("AWS_", "S3_"))))


@cache
def _client(*_process_and_settings: Any) -> Any:
    import boto3

    # Threads may share a client, but not the default session. `S3_ENDPOINT_URL` is how Composer and
    # `streaming` are pointed at another store.
    return boto3.session.Session().client("s3", endpoint_url=os.environ.get("S3_ENDPOINT_URL") or None)


def _bucket_and_key(location: str) -> tuple[str, str]:
    bucket, _, key = location.removeprefix("s3://").partition("/")
    return bucket, key


def _failures(location: str) -> tuple[type[Exception], ...]:
    if not location.startswith("s3://"):
        return OSError, http.client.HTTPException
    from botocore.exceptions import BotoCoreError, ClientError

    return OSError, http.client.HTTPException, BotoCoreError, ClientError


@contextmanager
def _explained(location: str) -> Iterator[None]:
    try:
        yield
    except _failures(location) as error:
        if (
            isinstance(error, FileNotFoundError | NotADirectoryError)
            or (isinstance(error, urllib.error.HTTPError) and error.code == http.HTTPStatus.NOT_FOUND)
            or (getattr(error, "response", None) or {}).get("Error", {}).get("Code") == "NoSuchKey"
        ):
            raise MissingFileError(f"{location}: no such file or folder.") from error
        raise UserError(
            f"{location}: cannot be read: {getattr(error, 'strerror', None) or error}."
        ) from error

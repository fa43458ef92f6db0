"""Reading and listing files by location: a local path, or an http(s):// or s3:// address."""

import base64
import hashlib
import http.client
import io
import json
import os
import re
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from apex_composer.errors import UserError, login_of
from apex_composer.files import s3
from apex_composer.files.retries import READ_SECONDS, retried

T = TypeVar("T")

_STAMP_BLOCKS, _STAMP_BLOCK_BYTES = 16, 1 << 16
# The parameters with which S3, CloudFront, Google Cloud, Azure and others sign an address.
_SIGNING = re.compile(
    r"x-(amz|goog|oss|xet)-.*|x-id|.*(signature|token|expires|accesskeyid|accessid)|policy|key-pair-id"
    r"|response-content-.*|s(ig|[eprstv]|pr|rt|ip|k[a-z]{1,3})",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Stored:
    """A file's location, its size if that is known, and a stamp that changes when its content does."""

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


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def without_signature(address: str) -> str:
    """A web address without its login and its signature, which change from day to day while the file does not."""
    path, _, query = address.replace(login_of(address), "", 1).partition("?")
    parameters = query.split("&")
    if re.search(r"(^|&)(sig|[\w-]*(signature|token|expires))=", query, re.IGNORECASE):
        parameters = [each for each in parameters if not _SIGNING.fullmatch(each.partition("=")[0])]
    return f"{path}?{'&'.join(parameters)}".removesuffix("?")


def version_of(address: str) -> str | None:
    """A hash of the ETag or date, and the size, that a web server gives for a file. None if it gives neither."""

    def attempt() -> str | None:
        # An address that is signed for GET does not allow HEAD.
        with closing(_get(address, {"Range": "bytes=0-0"})) as reply:
            mark = reply.headers["ETag"] or reply.headers["Last-Modified"]
            size = reply.headers["Content-Range"] or reply.headers["Content-Length"] or ""
        return mark and digest_of([mark, size.rpartition("/")[2]], 16)

    return _asking_for_a_range(address, attempt)


def join(folder: str, *names: str) -> str:
    return "/".join([folder.rstrip("/"), *names])


def file_name(location: str) -> str:
    if is_web(location):
        try:
            location = urllib.parse.unquote(urllib.parse.urlsplit(location).path)
        except ValueError as error:
            raise UserError(f"{location}: not a valid address ({error}).") from None
    return location.rstrip("/").rpartition("/")[2]


def on_disk(path: Path) -> Stored:
    """Describe a local file. The stamp hashes up to 1 MiB from across it, so a copy has the same stamp."""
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


def digest_of(value: Any, length: int = 32) -> str:
    """Hash a JSON value to `length` hex digits. Stored names and fingerprints depend on the exact result."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


def list_s3(prefix: str) -> list[Stored]:
    """List every file in S3 whose address starts with `prefix`."""
    with _explained(prefix):
        return [Stored(*entry) for entry in s3.list_objects(prefix) if not entry[0].endswith("/")]


def subfolders(folder: str) -> list[str]:
    """List the names of the folders directly inside `folder`. Over HTTP, which cannot list, there are none."""
    with _explained(folder):
        if not is_remote(folder):
            return sorted(path.name for path in Path(folder).iterdir() if path.is_dir())
        return sorted(map(file_name, s3.list_folders(join(folder, "")))) if folder.startswith("s3://") else []


def open_bytes(location: str) -> io.BufferedReader:
    """Open a file for reading and seeking. If a download is cut off, it resumes from the same byte."""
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


def read_range(location: str, start: int, stop: int) -> tuple[bytes, int] | None:
    """Return the bytes from `start` up to `stop`, and the file's size. None if its server cannot send that part.

    `open_bytes` asks for the whole rest of a file, and a server sends much of that before it is stopped.
    """
    span = f"bytes={start}-{stop - 1}"

    def attempt() -> tuple[bytes, int] | None:
        if location.startswith("s3://"):
            reply = s3.request_once("get_object", location, Range=span)
            body, sent = reply["Body"], reply.get("ContentRange")
        else:
            body = _get(location, {"Range": span})
            sent = body.headers["Content-Range"]
        with closing(body):
            size = (sent or "").rpartition("/")[2]
            return (body.read(), int(size)) if size.isdecimal() else None

    if is_remote(location):
        return _asking_for_a_range(location, attempt)
    with _explained(location), Path(location).open("rb") as file:
        return os.pread(file.fileno(), stop - start, start), os.fstat(file.fileno()).st_size


def _asking_for_a_range(location: str, attempt: Callable[[], T | None]) -> T | None:
    with _explained(location):
        try:
            return retried(location, attempt)
        except _failures(location) as error:
            if _status(error) == http.HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:  # as for an empty file
                return None
            raise


def _get(location: str, headers: dict[str, str]) -> Any:
    # urllib takes a login for part of the host's name, and its error would quote the password.
    secret = login_of(location)
    address = urllib.parse.quote(location.replace(secret, "", 1), safe="%/:=&?~#+!$,;'@()*[]")
    request = urllib.request.Request(address, headers={"User-Agent": "apex-composer", **headers})
    if secret:
        user, _, password = urllib.parse.unquote(secret.removesuffix("@")).partition(":")
        encoded = base64.b64encode(f"{user}:{password}".encode()).decode()
        request.add_unredirected_header("Authorization", f"Basic {encoded}")
    return urllib.request.urlopen(request, timeout=READ_SECONDS)


def _status(error: Exception) -> int | None:
    if isinstance(error, urllib.error.HTTPError):
        return error.code
    return (getattr(error, "response", None) or {}).get("ResponseMetadata", {}).get("HTTPStatusCode")


class MissingFileError(UserError):
    """No file exists at the given location."""


class _RemoteFile(io.RawIOBase):
    """A download that can seek, and that reconnects when it is cut off.

    Neither smart_open nor fsspec can replace this. Over HTTP both give up when a response is cut off,
    and both refuse to seek if the server ignores ranges, so Parquet from `python -m http.server` fails.
    """

    def __init__(self, location: str) -> None:
        self.body: Any = None
        self.location = location
        self.position = 0
        self.size: int | None = None
        retried(location, self._connect)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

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
        with _explained(self.location):
            data = retried(self.location, lambda: self._read(len(buffer)))
        buffer[: len(data)] = data
        self.position += len(data)
        return len(data)

    def close(self) -> None:
        self._disconnect()
        super().close()

    def _read(self, most: int) -> bytes:
        try:
            if self.body is None:
                self._connect()
            data = self.body.read(most)
            if not data and self.size is not None:
                raise ConnectionError(f"the download stopped at byte {self.position} of {self.size}")
        except BaseException:
            self._disconnect()
            raise
        return data

    def _connect(self) -> None:
        span = {"Range": f"bytes={self.position}-"} if self.position else {}
        if self.location.startswith("s3://"):
            reply = s3.request_once("get_object", self.location, **span)
            self.body, self.size = reply["Body"], self.position + reply["ContentLength"]
            return
        self.body = _get(self.location, span)
        start = self.position if self.body.status == http.HTTPStatus.PARTIAL_CONTENT else 0
        self.size = None if self.body.length is None else start + self.body.length
        while start < self.position:  # a server that ignores ranges sends the file from its start
            if not (data := self.body.read(min(1 << 20, self.position - start))):
                raise ConnectionError(f"the download stopped at byte {start}")
            start += len(data)

    def _disconnect(self) -> None:
        if self.body is not None:
            self.body.close()
            self.body = None


def _failures(location: str) -> tuple[type[Exception], ...]:
    return OSError, http.client.HTTPException, *(s3.errors() if location.startswith("s3://") else ())


@contextmanager
def _explained(location: str) -> Iterator[None]:
    """Turn a failure to read `location` into a `UserError` that names it."""
    try:
        yield
    except _failures(location) as error:
        if (
            isinstance(error, FileNotFoundError | NotADirectoryError)
            or (isinstance(error, urllib.error.HTTPError) and error.code == http.HTTPStatus.NOT_FOUND)
            or (getattr(error, "response", None) or {}).get("Error", {}).get("Code") == "NoSuchKey"
        ):
            raise MissingFileError(f"{location}: no such file or folder.") from error
        advice = f" {s3.advice_on_access()}" if location.startswith("s3://") else ""
        reason = getattr(error, "strerror", None) or error
        raise UserError(f"{location}: cannot be read: {reason}.{advice}") from error

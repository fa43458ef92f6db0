"""Files by location: a local path, an address in a bucket (s3://, gs:// or az://), or an http(s):// address.

`write_bytes`, `read_bytes`, `list_files` and `delete` act alike on a folder and on a bucket, from any number of
processes. The web can only be read. A remote request is tried again as `retries` says.
"""

import hashlib
import io
import json
import math
import os
import re
import urllib.parse
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from apex_composer.errors import MissingFileError, UserError, explaining_os_errors
from apex_composer.files import atomic, buckets, web
from apex_composer.files.download import Download, Reply
from apex_composer.files.retries import RequestFailed, retried
from apex_composer.files.threads import in_thread

_STAMP_BLOCKS = 16
_STAMP_BLOCK_BYTES = 1 << 16
_PIECE_BYTES = 16 << 20


@dataclass(frozen=True)
class Stored:
    """A file's location, its size if that is known, and a stamp that changes when its content does."""

    location: str
    size: int | None
    stamp: str


class Piece(NamedTuple):
    """Some of a file's bytes, with the size and the stamp of the whole file that they came from."""

    data: bytes
    size: int
    stamp: str


def in_bucket(location: str) -> bool:
    return location.startswith(("s3://", "gs://", "az://"))


def is_web(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def is_remote(location: str) -> bool:
    if in_bucket(location) or is_web(location):
        return True
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location):
        raise UserError(
            f"{location}: give a path, an s3://, gs://, az:// or http(s):// address, or hf:NAME for a data set."
        )
    return False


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
    with _reading(path):
        if not path.is_file():
            path.stat()  # This raises if nothing is there.
            raise UserError(f"{path}: not a regular file. Save the stream to a file first.")
        size = path.stat().st_size
        step = max(_STAMP_BLOCK_BYTES, math.ceil((size - _STAMP_BLOCK_BYTES) / (_STAMP_BLOCKS - 1)))
        with path.open("rb") as file:
            for offset in range(0, size, step):
                file.seek(offset)
                digest.update(file.read(_STAMP_BLOCK_BYTES))
    return Stored(str(path), size, f"{size}:{digest.hexdigest()[:16]}")


def digest_of(value: Any, length: int = 32) -> str:
    """Hash a JSON value to `length` hex digits. Stored names and fingerprints depend on the exact result."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:length]


def describe(location: str) -> Stored | None:
    """Describe a file in a folder or a bucket as `list_files` does, or return None if there is none."""
    with suppress(MissingFileError), _reading(location):
        if is_remote(location):
            return Stored(*retried(location, lambda: buckets.head(location)))
        status = Path(location).stat()
        return Stored(location, status.st_size, str(status.st_mtime_ns))
    return None


def list_files(folder: str, after: str = "") -> list[Stored]:
    """List the files at any depth in `folder`, in order. With `after`, only those whose path in it sorts later."""
    prefix = join(folder, "")
    if is_remote(folder):
        objects = retried(folder, lambda: buckets.list_objects(prefix, after))
        return [Stored(*each) for each in sorted(objects)]
    paths = []
    for parent, folders, files in os.walk(prefix):
        folders[:] = [name for name in folders if not atomic.is_partial(name)]
        paths += [join(parent, name) for name in files]
    described = [describe(path) for path in sorted(paths) if path > prefix + after]
    return [each for each in described if each]  # Another process may have deleted some meanwhile.


def subfolders(folder: str) -> list[str]:
    """List the names of the folders directly inside `folder`. Over HTTP, which cannot list, there are none."""
    if is_web(folder):
        return []
    if in_bucket(folder):
        return sorted(map(file_name, retried(folder, lambda: buckets.list_folders(folder))))
    with _reading(folder):
        names = [path.name for path in Path(folder).iterdir() if path.is_dir()]
    return sorted(name for name in names if not atomic.is_partial(name))


def write_bytes(location: str, data: bytes) -> None:
    """Write a file, and make its folders. A reader sees the earlier file or the whole new one, never a part."""
    if is_remote(location):
        return retried(location, lambda: buckets.put(location, data), "written")
    with explaining_os_errors(f"{location}: cannot be written", "Check its folder and the room on its disk."):
        Path(location).parent.mkdir(parents=True, exist_ok=True)
        atomic.write_bytes(Path(location), data)


def upload(source: Path, address: str, on_progress: Callable[[], None]) -> None:
    """Copy a file of any size into a bucket. `on_progress` is called as it moves, and may raise to stop it."""
    retried(address, lambda: buckets.put(address, source, on_progress), "written")


def delete(location: str) -> None:
    """Delete a file, if there is one."""
    if is_remote(location):
        with suppress(MissingFileError):
            retried(location, lambda: buckets.delete(location), "deleted")
    else:
        with explaining_os_errors(f"{location}: cannot be deleted", "Check its folder's permissions."):
            Path(location).unlink(missing_ok=True)


def open_bytes(location: str) -> io.BufferedReader:
    """Open a file for reading and seeking. If a download is cut off, it resumes from the same byte."""
    if is_remote(location):
        get = web.get if is_web(location) else buckets.get
        return io.BufferedReader(Download(location, get), 1 << 20)
    with _reading(location):
        return Path(location).open("rb")


def read_bytes(location: str) -> bytes:
    with open_bytes(location) as file:
        return file.read()


def read_if_present(location: str) -> bytes | None:
    try:
        return read_bytes(location)
    except MissingFileError:
        return None


def read_range(location: str, start: int, stop: int) -> Piece | None:
    """Read the bytes from `start` up to `stop`, or return None if the file's server cannot send that part.

    `open_bytes` asks for the whole rest of a file, and a server sends much of that before it is stopped.
    """

    def attempt() -> Piece | None:
        reply = _get_range(location, start, stop)
        if reply is None or not reply.is_range or reply.size is None:
            return None
        data = b"".join(reply.chunks)
        if start + len(data) != min(stop, reply.size):
            raise RequestFailed(f"the download stopped at byte {start + len(data)} of {reply.size}")
        return Piece(data, reply.size, reply.stamp)

    if is_remote(location):
        return retried(location, attempt)
    with _reading(location), Path(location).open("rb") as file:
        data = os.pread(file.fileno(), stop - start, start)
        status = os.fstat(file.fileno())
    return Piece(data, status.st_size, str(status.st_mtime_ns))


def download(address: str, size: int, target: Path) -> None:
    """Copy an object of `size` bytes to `target` over several connections. The caller must check the copy's hash."""
    starts = range(0, size, _PIECE_BYTES)
    with target.open("wb") as file:
        for first in range(0, len(starts), buckets.PARALLEL_PARTS):
            reads = [
                in_thread(partial(read_range, address, start, start + _PIECE_BYTES), "download")
                for start in starts[first : first + buckets.PARALLEL_PARTS]
            ]
            for read in reads:
                if piece := read.result():
                    file.write(piece.data)


def version_of(address: str) -> str | None:
    """A hash of the ETag or date, and the size, that a web server gives for a file. None if it gives neither."""
    # An address that is signed for GET does not allow HEAD.
    reply = retried(address, lambda: _get_range(address, 0, 1))
    if reply is None or not reply.stamp:
        return None
    return digest_of([reply.stamp, "" if reply.size is None else str(reply.size)], 16)


def _get_range(address: str, start: int, stop: int) -> Reply | None:
    get = web.get if is_web(address) else buckets.get
    try:
        return get(address, start, stop)
    except RequestFailed as failure:
        if failure.status == 416:  # The file ends before `start`, as an empty one does.
            return None
        raise


@contextmanager
def _reading(path: str | Path) -> Iterator[None]:
    """Turn a failure to read a local file into a `UserError` that names it."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError) as error:
        raise MissingFileError(f"{path}: no such file or folder.") from error
    except OSError as error:
        raise UserError(f"{path}: cannot be read: {error.strerror or error}.") from error

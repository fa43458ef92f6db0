"""Atomic writes: after a kill or a power cut, a file or folder is either complete or as it was before."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def user_path(given: str | Path) -> Path:
    """Expand `~` as a shell does. Unlike `Path.expanduser`, leave `~name` alone if there is no such user."""
    return Path(os.path.expanduser(given))  # noqa: PTH111


def partial_path(path: Path) -> Path:
    """Return the hidden name that `path` has while it is written or deleted. Anything there is disposable."""
    return path.with_name(f".{path.name}.partial")


def write_bytes(path: Path, data: bytes) -> None:
    partial_path(path).write_bytes(data)
    move_into_place(partial_path(path), path)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def move_into_place(source: Path, target: Path) -> None:
    """Flush the finished file `source` to the disk, and then rename it to `target`."""
    _sync(source)
    source.replace(target)


def begin_folder(path: Path) -> Path:
    """Make an empty, hidden folder to fill, which `publish_folder` then renames to `path`."""
    partial = partial_path(path)
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    return partial


def publish_folder(path: Path) -> None:
    partial = partial_path(path)
    for entry in (*partial.rglob("*"), partial):
        _sync(entry)
    partial.rename(path)
    _sync(path.parent)


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yield a folder to fill. It becomes `path` if the block succeeds, and is deleted otherwise."""
    partial = begin_folder(path)
    try:
        yield partial
        publish_folder(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def remove_folder(path: Path) -> None:
    partial = partial_path(path)
    shutil.rmtree(partial, ignore_errors=True)
    # On NFS, a file that someone has open cannot be deleted. What is left is hidden, and goes at the next start.
    shutil.rmtree(path.rename(partial), ignore_errors=True)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

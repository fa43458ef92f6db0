"""Writes that a kill or a power cut leaves whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def user_path(given: str | Path) -> Path:
    """With `~` expanded. `Path.expanduser` raises for a user that does not exist; here that is a plain name."""
    return Path(os.path.expanduser(given))  # noqa: PTH111


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def partial_path(path: Path) -> Path:
    """Where `path` lies while it is written or deleted. Whatever is found there can be thrown away."""
    return path.with_name(f".{path.name}.partial")


def write_text(path: Path, text: str) -> None:
    partial = partial_path(path)
    partial.write_text(text, encoding="utf-8")
    sync(partial)
    partial.replace(path)


def begin_folder(path: Path) -> Path:
    """An empty folder to fill, which `publish_folder` then turns into `path`."""
    partial = partial_path(path)
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    return partial


def publish_folder(path: Path) -> None:
    partial = partial_path(path)
    for entry in (*partial.rglob("*"), partial):
        sync(entry)
    partial.rename(path)
    sync(path.parent)


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    partial = begin_folder(path)
    try:
        yield partial
        publish_folder(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def remove_folder(path: Path) -> None:
    partial = partial_path(path)
    shutil.rmtree(partial, ignore_errors=True)
    shutil.rmtree(path.rename(partial))

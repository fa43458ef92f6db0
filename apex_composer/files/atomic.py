"""Atomic writes: after a kill or a power cut, a file or folder is either complete or as it was before.

Two writers to one place never mix their work.
"""

import errno
import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

_INSIDE = ".apex-composer.partial"  # where a folder that exists already is filled from
_LOCK = ".lock"


def user_path(given: str | Path) -> Path:
    """Expand `~` as a shell does. Unlike `Path.expanduser`, leave `~name` alone if there is no such user."""
    return Path(os.path.expanduser(given))  # noqa: PTH111


def partial_path(path: Path) -> Path:
    """Return the hidden name that `path` has while it is written or deleted. Anything there is disposable."""
    return path.with_name(f".{path.name}.partial")


def is_partial(name: str) -> bool:
    return name.startswith(".") and name.endswith(".partial")


def write_bytes(path: Path, data: bytes) -> None:
    with _own_place(partial_path(path)) as own:
        own.write_bytes(data)
        move_into_place(own, path)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode())


def move_into_place(source: Path, target: Path) -> None:
    """Flush the finished file `source` to the disk, and then rename it to `target`."""
    _sync(source)
    source.replace(target)


def begin_folder(path: Path) -> Path:
    """Make an empty, hidden folder to fill, which `publish_folder` then renames to `path`.

    Its name is fixed, so that all ranks of a job find it. The caller must hold a lock against other jobs.
    """
    partial = partial_path(path)
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(parents=True)
    return partial


def publish_folder(path: Path) -> None:
    _sync_all(partial_path(path))
    partial_path(path).rename(path)
    _sync(path.parent)


def is_vacant(path: Path) -> bool:
    """Whether nothing is at `path`, or a folder that is empty but for what a file system or `new_folder` puts there."""
    if not path.exists():
        return True
    return path.is_dir() and all(entry.name in (_INSIDE, "lost+found") for entry in path.iterdir())


@contextmanager
def new_folder(path: Path) -> Iterator[Path]:
    """Yield a folder to fill. It becomes `path` if the block succeeds, and is deleted otherwise.

    If `path` is not vacant by then, as when another writer was first, this raises FileExistsError. An empty folder
    at `path` stays, since it may be a mount point, and gets the entries one by one.
    """
    taken = FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path))
    exists = path.is_dir()
    path.parent.mkdir(parents=True, exist_ok=True)
    with _own_place(path / _INSIDE if exists else partial_path(path)) as own:
        own.mkdir()
        yield own
        _sync_all(own)
        if not exists:
            try:
                own.rename(path)
            except OSError:
                if is_vacant(path) and not (path / _INSIDE).exists():
                    raise
                raise taken from None
            _sync(path.parent)
            return
        claim = path / _INSIDE / f"claim{_LOCK}"
        claim.touch(exist_ok=False)  # Only one writer can make it.
        try:
            if not is_vacant(path):
                raise taken
            # A model's config goes last, since nothing loads without it.
            for entry in sorted(own.iterdir(), key=lambda entry: entry.name == "config.json"):
                entry.rename(path / entry.name)
            _sync(path)
        finally:
            claim.unlink()


@contextmanager
def _own_place(shared: Path) -> Iterator[Path]:
    """Yield an unused path in the hidden folder `shared`, which other writers use too, and delete it afterwards.

    A writer holds a lock beside its path, so what a killed one has left is known, and goes first.
    """
    own = shared / uuid4().hex
    if shared.is_file() or shared.is_symlink():  # Earlier releases wrote a file under this name.
        shared.unlink(missing_ok=True)
    while not own.with_suffix(_LOCK).exists():
        with suppress(FileExistsError):
            shared.mkdir()
        with suppress(FileNotFoundError):  # Another writer has just removed the folder.
            own.with_suffix(_LOCK).touch()
    try:
        with own.with_suffix(_LOCK).open("r+b") as lock:
            with suppress(OSError):  # Without locks the paths still differ, and only the leftovers stay.
                fcntl.flock(lock, fcntl.LOCK_EX)
            for entry in list(shared.iterdir()):
                if entry.suffix != _LOCK and _is_abandoned(entry):
                    _delete_with_lock(entry)
            yield own
    finally:
        _delete_with_lock(own)
        with suppress(OSError):
            shared.rmdir()


def _is_abandoned(entry: Path) -> bool:
    try:
        with entry.with_suffix(_LOCK).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return True


def _delete_with_lock(entry: Path) -> None:
    shutil.rmtree(entry, ignore_errors=True)
    for file in (entry, entry.with_suffix(_LOCK)):
        with suppress(OSError):
            file.unlink()


def remove_folder(path: Path) -> None:
    partial = partial_path(path)
    shutil.rmtree(partial, ignore_errors=True)
    # On NFS, a file that someone has open cannot be deleted. What is left is hidden, and goes at the next start.
    shutil.rmtree(path.rename(partial), ignore_errors=True)


def _sync_all(folder: Path) -> None:
    for entry in (*folder.rglob("*"), folder):
        _sync(entry)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

"""The lock that gives a run folder to one job, and the check that the folder is still that job's."""

import errno
import fcntl
import logging
import os
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from apex_composer.errors import RunFailed, UserError, explaining_os_errors

log = logging.getLogger(__name__)

LOCK = ".lock"
_BUSY = (errno.EACCES, errno.EAGAIN)
_NAME_BYTES = 1024
# Containers can share a host's name and a process id.
_SALT = uuid.uuid4().hex[:8]
# The descriptor of each lock that this process holds, by its folder. Closing a second one would release the lock.
_held: dict[Path, int] = {}


def this_job() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}, job {_SALT}"


def is_locked(folder: Path) -> bool | None:
    """Whether a job holds the lock, or None if the file system cannot tell."""
    if folder.absolute() in _held:
        return True
    try:
        with (folder / LOCK).open("rb") as file:
            os.lockf(file.fileno(), os.F_TEST, 0)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except OSError as error:
        if error.errno in _BUSY and not error.filename:
            return True
        return None
    return False


def lock_holder(folder: Path) -> str | None:
    """Return the name of the job that locked the folder last."""
    if folder.absolute() in _held:
        return this_job()
    with suppress(OSError), (folder / LOCK).open("rb") as file:
        return _name_in(file.fileno())
    return None


def is_lost(folder: Path) -> bool:
    """Whether this process locked the folder, which has since been deleted, replaced or taken by another job."""
    descriptor = _held.get(folder.absolute())
    if descriptor is None:
        return False
    try:
        is_same_file = os.path.samestat(os.fstat(descriptor), (folder / LOCK).stat())
        return not is_same_file or _name_in(descriptor) != this_job()
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ENOTDIR, errno.ESTALE):
            return True
        raise


def require_kept(folder: Path) -> None:
    """Stop a job that has lost its folder. Each write to a run folder begins with this."""
    if is_lost(folder):
        raise RunFailed(
            f"`out_dir` {folder} was deleted, moved or taken by another job while this one ran, so this job "
            "stops and writes nothing more. To resume a run that was moved, give its new place as `out_dir`."
        ) from None


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder against other jobs. The lock ends when this process does, so it is never stale."""
    existed = folder.exists()
    with explaining_os_errors(f"Cannot write to `out_dir` {folder}", "Choose another."):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    is_unused = False
    try:
        _take(folder, descriptor)
        _held[folder.absolute()] = descriptor
        try:
            yield
        finally:
            is_unused = not existed and not is_lost(folder) and list(folder.iterdir()) == [folder / LOCK]
    finally:
        _held.pop(folder.absolute(), None)
        os.close(descriptor)  # first, since NFS would keep an open file under another name
        if is_unused:  # A refused run leaves nothing behind.
            with suppress(OSError):
                (folder / LOCK).unlink()
                folder.rmdir()


def _take(folder: Path, descriptor: int) -> None:
    earlier = _name_in(descriptor).strip("\0")
    if earlier and not earlier.startswith("process "):
        raise UserError(
            f"`out_dir` {folder} has a {LOCK} that `train` did not write. Choose another `out_dir`."
        )
    try:
        # Unlike flock, this is not inherited by child processes, which can outlive a killed job.
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _BUSY:
            raise UserError(
                f"Another job ({earlier}) is using `out_dir` {folder}. "
                "Wait for it, stop it, or choose another `out_dir`."
            ) from None
        log.warning(
            "%s has no file locks, so a second job on it is not refused. The first one then stops.", folder
        )
    name = f"{this_job()}\n".encode()
    os.pwrite(descriptor, name, 0)  # over the earlier name, which needs no room on a full disk
    os.ftruncate(descriptor, len(name))


def _name_in(descriptor: int) -> str:
    return os.pread(descriptor, _NAME_BYTES, 0).decode(errors="replace").strip()


os.register_at_fork(after_in_child=_held.clear)

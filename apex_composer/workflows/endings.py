"""What is said and noted when a job of `train` ends early."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.runs.folder import RunFolder


@contextmanager
def noting_the_ending(folder: RunFolder) -> Iterator[None]:
    """Leave the reason why a job ended early in the folder, for `status`."""
    try:
        with explaining_disk_errors(folder):
            yield
    except Exception as error:
        if folder.noted().get("state") == "running":
            state = "paused" if isinstance(error, RunPaused) else "failed"
            with suppress(OSError):
                folder.note(state, described(error))
        raise


def described(error: Exception) -> str:
    if isinstance(error, UserError | RunFailed | RunPaused):
        return str(error)
    return f"{type(error).__name__}: {error}"


@contextmanager
def explaining_disk_errors(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS):
            raise
        raise RunFailed(
            f"Cannot write to {error.filename or folder.path}: {error.strerror}. Earlier checkpoints are "
            "unharmed: make room, and the same command resumes from the newest."
        ) from None

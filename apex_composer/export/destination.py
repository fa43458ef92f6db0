"""The folder that a command writes a model into."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from apex_composer.errors import UserError
from apex_composer.files import storage
from apex_composer.files.atomic import is_vacant, new_folder, user_path
from apex_composer.runs.folder import CONFIG, RunFolder
from apex_composer.runs.phase_list import run_in


def vacant_folder(out: str | Path) -> Path:
    """Resolve --out, and refuse it unless a model can be written there without changing what exists."""
    if storage.is_remote(str(out)) or str(out).startswith(("s3:/", "gs:/", "az:/")):  # A Path drops a slash.
        raise UserError(f"--out {out}: write to a local folder, then copy that to the bucket.")
    try:
        folder = user_path(out).resolve()
        vacant = is_vacant(folder)
        nearest = next(each for each in (folder, *folder.parents) if each.exists())
    except (OSError, RuntimeError) as error:  # the second is for a loop of links
        raise UserError(f"Cannot write {out}: {error}. Choose another --out.") from None
    if not vacant:
        raise _taken(out)
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UserError(
            f"Cannot write {out}: {nearest} is not a folder that you may write in. Choose another --out."
        )
    for run in map(RunFolder, map(run_in, folder.parents)):
        is_reserved = folder.is_relative_to(run.export) or folder.is_relative_to(run.checkpoints)
        if is_reserved and (run.path / CONFIG).is_file() and run.log("metrics").is_file():
            raise UserError(
                f"{out} belongs to the run in {run.path}, and only `train` writes there. Choose another --out."
            )
    return folder


@contextmanager
def writing_model(out: Path) -> Iterator[Path]:
    """Yield a folder to fill, which becomes `out` if the block succeeds and no other command has written there."""
    try:
        with new_folder(out) as folder:
            yield folder
    except FileExistsError:
        raise _taken(out) from None
    except OSError as error:
        raise UserError(
            f"Cannot write {out}: {error.strerror or error}. Nothing else is changed: make room or choose another "
            "place, and run the same command again."
        ) from None


def _taken(out: str | Path) -> UserError:
    return UserError(
        f"{out} exists and is not an empty folder. Choose another --out; nothing is overwritten."
    )

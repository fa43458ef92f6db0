"""The `train` command: train or resume, then export."""

import errno
import gc
import logging
import os
import time
from contextlib import ExitStack

from apex_composer.errors import RunFailed
from apex_composer.runs.checkpoints import find_checkpoint
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.loading import Draft
from apex_composer.runs.start import folder_of, resolve
from apex_composer.runs.verdict import before_and_after, got_worse

log = logging.getLogger(__name__)

_DISK_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def train(draft: Draft) -> RunFolder:
    began, first_rank = time.monotonic(), os.environ.get("RANK", "0") == "0"
    # Before the slow imports: a typo, or the folder of another run, is refused at once.
    folder = folder_of(draft.recipe())
    resolve(draft, folder.stored(), folder.path)
    if folder.export.exists():
        if first_rank:
            print(f"{folder.path} is already finished.")
            _summarise(folder)
        return folder

    from apex_composer.training.export import write_export
    from apex_composer.training.trainer import train_to_the_end

    with ExitStack() as held:
        try:
            recipe = train_to_the_end(draft, began, held).recipe
        except OSError as error:
            if error.errno not in _DISK_ERRORS:
                raise
            raise RunFailed(
                f"Cannot write to {error.filename or folder.path}: {error.strerror}. Earlier checkpoints are "
                "unharmed: make room, and the same command resumes from the newest."
            ) from None
        if first_rank:
            gc.collect()  # the trainer's model and optimizer are cyclic garbage by now
            write_export(find_checkpoint(folder.path), folder.export, recipe.export_dtype)
            _summarise(folder)
    return folder


def _summarise(folder: RunFolder) -> None:
    evals = folder.read("evals")
    print(*before_and_after(evals), f"The model is in {folder.export}", sep="\n")
    if warning := got_worse(evals):
        log.warning("%s", warning)

"""Training one of a comparison's runs, in this process or on several ranks of this machine."""

import gc
import math
import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.train import train

_LAUNCHER = "apex_composer.compat.composer_launcher"


def _words(recipe: Path, ranks: int) -> list[str]:
    path = str(recipe)
    if path.startswith("-"):  # It would be read as a flag.
        path = f"./{path}"
    if ranks == 1:
        return ["apex-composer", "train", path]
    return ["composer", "-n", str(ranks), "-m", "apex_composer.train", path]


def command(recipe: Path, ranks: int) -> str:
    """The shell command with which a user could train this recipe."""
    words = _words(recipe, ranks)
    if ranks > 1 and "$" in str(recipe):  # `composer` would expand it, however it is quoted
        words[:1] = ["python3", "-m", _LAUNCHER]
    return shlex.join(words)


def launch(recipe: Path, ranks: int, stop: StopRequest) -> None:
    """Train a recipe, print to stderr, and raise what `train` would. A single rank trains in this process."""
    if ranks == 1:
        gc.collect()  # a run that diverged has left its model behind
        with redirect_stdout(sys.stderr):
            train(read_draft(recipe), stop)
        return
    words = [sys.executable, "-m", _LAUNCHER, *_words(recipe, ranks)[1:]]
    left = stop.seconds_left()
    if math.isfinite(left):
        words.append(f"time_limit={max(1, int(left))}s")
    with subprocess.Popen(words, stdout=2, process_group=0) as process:
        try:
            while process.poll() is None and not stop.signalled:
                time.sleep(0.2)
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGTERM)  # the ranks save, and the launcher ends with them
    if process.returncode:
        kind: type[Exception] = RunFailed
        if stop.signalled or process.returncode == RunPaused.exit_status:
            kind = RunPaused
        elif process.returncode == UserError.exit_status:
            kind = UserError
        raise kind(f"`{command(recipe, ranks)}` ended with status {process.returncode}; its output is above.")

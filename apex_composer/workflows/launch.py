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
    path = f"./{recipe}" if str(recipe).startswith("-") else str(recipe)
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
    left = stop.seconds_left()
    limit = [f"time_limit={max(1, int(left))}s"] if math.isfinite(left) else []
    launcher = [sys.executable, "-m", _LAUNCHER]
    with subprocess.Popen(
        [*launcher, *_words(recipe, ranks)[1:], *limit], stdout=2, process_group=0
    ) as process:
        try:
            while process.poll() is None and not stop.signalled:
                time.sleep(0.2)
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGTERM)  # the ranks save, and the launcher ends with them
    if process.returncode:
        endings = {kind.exit_status: kind for kind in (UserError, RunPaused)}
        kind = RunPaused if stop.signalled else endings.get(process.returncode, RunFailed)
        raise kind(f"`{command(recipe, ranks)}` ended with status {process.returncode}; its output is above.")

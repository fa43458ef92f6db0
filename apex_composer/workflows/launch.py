"""One run of a longer job: its command, and running it on this machine."""

import gc
import math
import os
import shlex
import signal
import sys
import time
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

from apex_composer.compat.composer_launcher import start_launcher
from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.callbacks.stopping import StopRequest
from apex_composer.workflows.train import train


def _launcher(recipe: Path, ranks: int) -> list[str]:
    return ["composer", "-n", str(ranks), "-m", "apex_composer.train", _argument(recipe)]


def _argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def command(recipe: Path, ranks: int) -> str:
    return shlex.join(
        _launcher(recipe, ranks) if ranks > 1 else ["apex-composer", "train", _argument(recipe)]
    )


def prepare(ranks: int) -> None:
    """Before listening for signals: importing Composer installs handlers that exit at once."""
    if ranks == 1:
        import_module("apex_composer.training.trainer")


def launch(recipe: Path, ranks: int, stop: StopRequest) -> None:
    """Train, and end as `train` does. What it prints goes to stderr. One rank stays here and saves the imports."""
    if ranks == 1:
        gc.collect()  # a run that diverged has left its model behind
        with redirect_stdout(sys.stderr):
            train(read_draft(recipe), stop)
        return
    left = stop.seconds_left()
    limit = [f"time_limit={max(1, int(left))}s"] if math.isfinite(left) else []
    with start_launcher([*_launcher(recipe, ranks)[1:], *limit]) as process:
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

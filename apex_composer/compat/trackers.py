"""Workarounds for Composer's loggers, and for the trackers that have changed since those were written."""

import sys
from types import SimpleNamespace
from typing import Any

from composer.loggers import LoggerDestination
from composer.utils import dist

from apex_composer.compat.replacing import replaced


def restore_get_url() -> None:
    """Give wandb's `Run` back its `get_url`, which Composer's logger calls and newer versions have dropped."""
    from wandb.sdk.wandb_run import Run

    if not hasattr(Run, "get_url"):
        Run.get_url = lambda run: run.url  # type: ignore[attr-defined]


def init_alone(destination: LoggerDestination, state: Any) -> None:
    """Start a logger without its broadcast of the run's id, for which the other ranks would wait if it failed."""
    quiet = SimpleNamespace(**{**vars(dist), "broadcast_object_list": lambda *arguments, **options: None})
    with replaced(sys.modules[type(destination).__module__], "dist", quiet):
        destination.init(state, None)

"""Remedies for Composer."""

import atexit
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from composer import Engine, Trainer


@contextmanager
def without_noise() -> Iterator[None]:
    """Hide the warnings that Composer gives on every run, and that no user can act on."""
    with warnings.catch_warnings():
        for message in (
            "FSDP2 Config/APIs are experimental",
            ".*GradScaler",
            "gpu_flop count not found",
            "No device id is provided via `init_process_group`",
        ):
            warnings.filterwarnings("ignore", message)
        yield


def release(trainer: Trainer) -> None:
    """Close a trainer's callbacks and let go of its model.

    `Trainer.close` ends in a barrier, which hangs when one rank fails alone. And the engine stays registered
    with atexit, which keeps the weights and the optimizer in memory through the export.
    """
    trainer.engine.close()
    atexit.unregister(Engine._close)

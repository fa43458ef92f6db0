"""Watching what happens inside the microbatches of a run."""

from contextlib import contextmanager
from unittest import mock

import torch
from composer import Trainer


@contextmanager
def no_waiting():
    """Make each wait for the GPU an error."""
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@contextmanager
def within_microbatches(watching):
    """Run each microbatch after the first batch inside `watching()`. Yields the number of the batch of each."""
    entered, original = [], Trainer._train_microbatch

    def watched(trainer, *arguments):
        if not (batch := trainer.state.timestamp.batch.value):
            return original(trainer, *arguments)
        entered.append(batch)
        with watching():
            return original(trainer, *arguments)

    with mock.patch.object(Trainer, "_train_microbatch", watched):
        yield entered

"""Workarounds for Composer's faults, and the uses of its private API."""

import atexit
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from itertools import islice
from typing import Any

import torch
from composer import Engine, Event, Trainer
from composer.core import TrainerMode
from composer.utils import checkpoint, dist
from torch.distributed.checkpoint import DefaultLoadPlanner, LoadPlan

_LOSS = "loss/train/total"


@contextmanager
def without_noise() -> Iterator[None]:
    """Hide the warnings that Composer gives on every run, and that no user can act on."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*GradScaler|gpu_flop count not found")
        yield


class TrainerWithFewWaits(Trainer):
    """A Trainer whose batch waits for the GPU twice, where Composer's waits seven times.

    One wait is for the ranks' tokens, which weigh the microbatches. The other is after the update, for the loss and
    the counts, so that a batch has ended when its callbacks time it. Every rank's loader must have as many batches,
    and the optimizer must need no closure. Composer takes each rank's rows for its own, so it is told of `ranks_a_row`.
    """

    def __init__(self, *, ranks_a_row: int = 1, **options: Any) -> None:
        self._ranks_a_row = ranks_a_row
        super().__init__(**options)

    def _use_closures(self) -> bool:
        return False  # The closure reads the loss, which nothing uses.

    def _iter_dataloader(self, trainer_mode: TrainerMode) -> Iterator[Any]:
        """Yield an epoch's batches. Composer would ask before each one whether any rank has run out."""
        if trainer_mode != TrainerMode.TRAIN:
            yield from super()._iter_dataloader(trainer_mode)
            return
        self.engine.run_event(Event.BEFORE_DATALOADER)
        for batch in islice(self.state.dataloader, int(self.state.dataloader_len)):
            yield batch
            self.engine.run_event(Event.BEFORE_DATALOADER)
        self.engine.run_marker_only_event(Event.AFTER_DATALOADER)

    def _train_batch(self, use_grad_scaling: bool) -> Any:
        """Train a batch, and keep its loss from Composer, which would read it on its own."""
        self._loss = super()._train_batch(use_grad_scaling)[_LOSS]

    def _accumulate_time_across_ranks(
        self, num_samples: float, num_tokens: int, batch_time: timedelta
    ) -> tuple[int, int, timedelta]:
        """Read the batch's loss, rows and tokens at once. Each rank keeps its own time, on which nothing depends."""
        counts = self.state.device.tensor_to_device(torch.tensor([num_samples, num_tokens]))
        dist.all_reduce(counts)
        dist.all_reduce(self._loss)
        loss, samples, tokens = torch.cat([self._loss.double(), counts.double()]).tolist()
        self.state.total_loss_dict = {_LOSS: loss / dist.get_world_size()}
        self.logger.log_metrics(self.state.total_loss_dict)
        return int(samples) // self._ranks_a_row, int(tokens) // self._ranks_a_row, batch_time


class _SkippingNewerKeys(DefaultLoadPlanner):
    def create_local_plan(self) -> LoadPlan:
        assert self.metadata is not None
        for key in self.state_dict.keys() - self.metadata.state_dict_metadata.keys():
            if re.fullmatch(r"state\.(schedulers\..+\._is_initial|integrations\..+)", key):
                del self.state_dict[key]
        return super().create_local_plan()


@cache
def open_older_sharded_checkpoints() -> None:
    """Let Composer load a sharded checkpoint that it wrote under the pinned stack.

    The load fails on any key that the checkpoint lacks. torch's schedulers have since gained a flag, and each
    version of transformers has other keys in its config, which Composer stores under `integrations` but does not use.
    """
    load = checkpoint.dist_cp_load

    def loading(state_dict: dict[str, Any], storage_reader: Any, load_planner: Any = None) -> None:
        load(state_dict, storage_reader, load_planner or _SkippingNewerKeys())

    checkpoint.dist_cp_load = loading


def without_tf32() -> None:
    """Turn off TF32, which leaves fp32 products 10 bits. Composer turns it on whenever it looks for its GPU."""
    torch.backends.cuda.matmul.allow_tf32 = False


@contextmanager
def closing_trainer(trainer: Trainer) -> Iterator[None]:
    """At the end of the block, close the trainer's callbacks and let its model be freed.

    `Trainer.close` ends in a barrier, which hangs when one rank fails alone. It also leaves the engine registered
    with atexit, which keeps the weights and the optimizer in memory through the export.
    """
    try:
        yield
    finally:
        trainer.engine.close()
        atexit.unregister(Engine._close)

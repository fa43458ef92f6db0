"""APEX as a Composer algorithm, for a user's own Composer script."""

from fractions import Fraction
from functools import partial
from typing import Any

import torch
from composer import Algorithm, Event, Logger, State, TimeUnit
from composer.core import get_precision_context
from composer.utils import FSDPConfig, dist, ensure_tuple, reproducibility
from torch.nn.parallel import DistributedDataParallel

from apex_composer.algorithms.adapter import TrainerAdapter, extend_schedulers, metrics_of, replicated_tensors
from apex_composer.algorithms.schedule import Clock
from apex_composer.compat.composer import open_older_sharded_checkpoints
from apex_composer.compat.torch.distributed import average_over_gloo, keep_from_ddp
from apex_composer.method.algorithm import StageDriver
from apex_composer.method.mechanics.hooks import HookedHandle
from apex_composer.times import Time

_AT_THE_START = (Event.INIT, Event.BEFORE_LOAD, Event.FIT_START)
_IN_A_STEP = (Event.BEFORE_TRAIN_BATCH, Event.AFTER_TRAIN_BATCH)
_TIME_MOVED = (Event.BATCH_END, Event.EPOCH_END, Event.ITERATION_END)


class APEX(TrainerAdapter, Algorithm):
    """Train a transformers decoder with Advantageous Parameter EXpansion (arXiv 2505.24241), under Composer.

    Pass it as `Trainer(..., algorithms=[APEX(k=0.1875, stages=3)])`. It works on one device and under DDP or FSDP2.
    After `fit` the operators are fused but still attached, and `fuse_apex(model)` removes them.

    `__init__` describes the arguments. Times are Composer's, and `assess_data` holds batches as the model takes them.

    Attributes:
        handle: The model's `ApexHandle`, once the Trainer is built.
        records: One record for each stage that this process has ended, as `ApexHandle.next_stage` returns them.
    """

    handle: HookedHandle
    _numbers_are_steps = False

    def match(self, event: Event, state: State) -> bool:
        return event in (*_AT_THE_START, *_IN_A_STEP, *_TIME_MOVED, Event.FIT_END)

    def apply(self, event: Event, state: State, logger: Logger) -> None:
        if event == Event.INIT:
            self._init(state)
        elif event == Event.BEFORE_LOAD:
            extend_schedulers(state.schedulers, state.optimizers[0])
        elif event == Event.FIT_START:
            self._start(state)
        elif event == Event.BEFORE_TRAIN_BATCH:
            self.handle.ballot.discard()  # an out-of-memory retry starts again from here
        elif event == Event.AFTER_TRAIN_BATCH:
            self.handle.apply_chain_rule()
        else:
            advance = self._driver.finish if event == Event.FIT_END else self._driver.after_step
            if record := advance(self._position(_clock(state)), state.optimizers[0]):
                self.records.append(record)
                logger.log_metrics(metrics_of(record))

    def _init(self, state: State) -> None:
        if isinstance(state.fsdp_config, FSDPConfig) or state.tp_config is not None:
            raise ValueError(
                "APEX cannot fuse under FSDP1 or tensor parallelism. Use DDP, or FSDP2: "
                "parallelism_config={'fsdp': FSDP2Config()}."
            )
        if state.fsdp_config is not None:
            average_over_gloo()
            open_older_sharded_checkpoints()
        if self._seed is None:
            self._seed = state.rank_zero_seed
        self.handle = HookedHandle(state.model, self._settings, self._seed, zero_gradients=False)
        self.handle.join_optimizer(state.optimizers[0])
        self._driver = StageDriver(self.handle)
        keep_from_ddp(state.model, replicated_tensors(state.model))
        # Composer runs the last algorithm first after a batch, and clipping must see W's and M's gradients.
        state.algorithms = sorted(state.algorithms, key=lambda algorithm: algorithm is self)

    def _start(self, state: State) -> None:
        assert self._seed is not None
        extend_schedulers(state.schedulers, state.optimizers[0])
        size = max(1, int(state.device_train_microbatch_size))
        run = partial(assessment_pass, state)
        # The seed context also hands training the random state that it would have had without APEX.
        with reproducibility.seed_context(self._seed):
            self._begin(_clock(state), state.optimizers[0], state.train_dataloader, size, self._seed, run)

    def state_dict(self) -> dict[str, Any]:
        """Return APEX's state as plain JSON. Every rank must call it, as Composer does."""
        return self._driver.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._driver.load_state_dict(state)


def assessment_pass(state: State, batch: Any) -> torch.Tensor | None:
    """Run Composer's model on a batch. With gradients on, return its loss as one number."""
    # Inside DDP, whose forward is a collective: ranks may have unequal numbers of batches.
    model = state.model
    if isinstance(model, DistributedDataParallel):
        model = model.module
    batch = state.device.batch_to_device(batch)
    with get_precision_context(state.precision, state.precision_config):
        outputs = model(batch)
        if not torch.is_grad_enabled():
            return None
        loss = model.loss(outputs, batch)
    if isinstance(loss, dict):  # Composer allows a tensor, several, or a dict that may have a `total`
        loss = loss.get("total", tuple(loss.values()))
    return torch.stack([part.mean() for part in ensure_tuple(loss)]).sum()


def _clock(state: State) -> Clock:
    passed = {unit.value: state.timestamp.get(unit).value for unit in TimeUnit if unit != TimeUnit.DURATION}
    per_epoch = None
    if state.dataloader_len and state.dataloader_len.value:
        per_epoch = state.dataloader_len.value
        passed["ep"] += Fraction(state.timestamp.batch_in_epoch.value, per_epoch)
    if rows := getattr(state.train_dataloader, "batch_size", None):
        rows *= dist.get_world_size()
    end = Time(Fraction(state.max_duration.value), state.max_duration.unit.value)
    return Clock(passed, end, per_epoch, rows)

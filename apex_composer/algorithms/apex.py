"""APEX as a Composer algorithm, which turns Composer's events into calls to an `ApexHandle`."""

from fractions import Fraction
from functools import partial
from typing import Any

import torch
from composer import Algorithm, Event, Logger, State, Time, Timestamp
from composer.core import get_precision_context
from composer.utils import FSDPConfig, dist, ensure_tuple, reproducibility
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from apex_composer.algorithms.arguments import ApexArguments
from apex_composer.algorithms.driver import Record, StageDriver, metrics_of
from apex_composer.compat.composer import open_older_sharded_checkpoints
from apex_composer.compat.torch.distributed import average_over_gloo, keep_from_ddp
from apex_composer.method.handle import ApexHandle
from apex_composer.method.stages import Clock
from apex_composer.method.stages import Time as PlainTime

_TIME_MOVED = (Event.BATCH_END, Event.EPOCH_END, Event.ITERATION_END)
_IN_A_STEP = (Event.BEFORE_TRAIN_BATCH, Event.AFTER_TRAIN_BATCH)
_EVENTS = (Event.INIT, Event.FIT_START, *_IN_A_STEP, *_TIME_MOVED, Event.FIT_END)


def _parse_time(value: str | Time, name: str) -> PlainTime:
    try:
        time = Time.from_input(value)
    except (RuntimeError, TypeError, ValueError):
        raise ValueError(
            f"{name} is {value!r}, but must be a Composer time such as '100ba', '1ep', '3e9tok' or '0.5dur'."
        ) from None
    return PlainTime(Fraction(str(time.value)), time.unit.value)


class APEX(ApexArguments, Algorithm):
    """Train a transformers decoder with Advantageous Parameter EXpansion (arXiv 2505.24241), under Composer.

    Pass it as `Trainer(..., algorithms=[APEX(k=0.1875, stages=3)])`. It works on one device and under DDP or FSDP2.
    After `fit` the operators are fused but still attached, and `fuse_apex(model)` removes them.

    `__init__` describes the arguments. Times are Composer's, and `assess_data` holds batches as the model takes them.

    Attributes:
        handle: The model's `ApexHandle`, once the Trainer is built.
        records: One record for each stage that this process has ended, as `ApexHandle.next_stage` returns them.
    """

    handle: ApexHandle
    _parse_time = staticmethod(_parse_time)
    _attached_early = False

    def match(self, event: Event, state: State) -> bool:
        return event in _EVENTS

    def apply(self, event: Event, state: State, logger: Logger) -> None:
        if event == Event.INIT:
            self._init(state)
        elif event == Event.FIT_START:
            self._begin(state)
        elif event == Event.BEFORE_TRAIN_BATCH:
            self.discard_batch()  # an out-of-memory retry starts again from here
        elif event == Event.AFTER_TRAIN_BATCH:
            self.handle.hooks.apply_chain_rule()
        elif event == Event.FIT_END:
            self._record(self._driver.finish(_clock(state), state.optimizers[0]), logger)
        else:
            self._record(self._driver.advance(_clock(state), state.optimizers[0]), logger)

    def discard_batch(self) -> None:
        """Forget the current batch's votes. Call it before BATCH_END when skipping a step."""
        self.handle.ballot.discard()

    def attach_early(self, model: nn.Module, optimizer: Optimizer, seed: int) -> None:
        """Attach now, before the Trainer is built, for a caller that must know which parameters are frozen."""
        self._attach(model, optimizer, seed)
        self._attached_early = True

    def _attach(self, model: nn.Module, optimizer: Optimizer, seed: int) -> None:
        self._seed = seed if self._seed is None else self._seed
        self.handle = ApexHandle(model, self._settings, optimizer, self._seed)
        self._driver = StageDriver(self.handle, self._stages, self._assessment.rows)

    def _init(self, state: State) -> None:
        if isinstance(state.fsdp_config, FSDPConfig) or state.tp_config is not None:
            raise ValueError(
                "APEX cannot fuse under FSDP1 or tensor parallelism. Use DDP, or FSDP2: "
                "parallelism_config={'fsdp': FSDP2Config()}."
            )
        if state.fsdp_config is not None:
            average_over_gloo()
            open_older_sharded_checkpoints()
        if not self._attached_early:
            self._attach(state.model, state.optimizers[0], state.rank_zero_seed)
        # Every rank works out the same operators from the averaged gradients, so DDP has nothing to do for them.
        self.handle.hooks.zero_gradients = False
        own = ((*each.buffers(), *each.operator_parameters()) for each in self.handle.expansions)
        keep_from_ddp(state.model, (tensor for tensors in own for tensor in tensors))
        # Composer runs the last algorithm first after a batch, and clipping must see W's and M's gradients.
        state.algorithms = sorted(state.algorithms, key=lambda algorithm: algorithm is self)

    def _begin(self, state: State) -> None:
        self._driver.begin(_clock(state), state.optimizers[0])
        if self._driver.awaits_assessment:
            self._assess(state)

    def _assess(self, state: State) -> None:
        assert self._seed is not None
        size = max(1, int(state.device_train_microbatch_size))
        if (batches := self._assessment.batches(state.train_dataloader, size, self._seed)) is None:
            return
        # Inside DDP, whose forward is a collective: ranks may have unequal numbers of batches.
        model = state.model.module if isinstance(state.model, DistributedDataParallel) else state.model
        ballot = self.handle.ballot
        # The seed context also hands training the random state that it would have had without APEX.
        with reproducibility.seed_context(self._seed), self.handle.assessing():
            for batch, votes in batches:
                batch = state.device.batch_to_device(batch)
                with get_precision_context(state.precision, state.precision_config):
                    outputs = model(batch)
                    loss = model.loss(outputs, batch) if torch.is_grad_enabled() else None
                if loss is not None:
                    _total(loss).backward()
                ballot.commit() if votes else ballot.discard()
        self._driver.stages_begin_now(_clock(state))

    def _record(self, record: Record | None, logger: Logger) -> None:
        if record is not None:
            self.records.append(record)
            logger.log_metrics(metrics_of(record))

    def state_dict(self) -> dict[str, Any]:
        """Return APEX's state as plain JSON. Every rank must call it, as Composer does."""
        return self._driver.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._driver.load_state_dict(state)


def _clock(state: State) -> Clock:
    per_epoch = state.dataloader_len.value if state.dataloader_len else None
    rows = getattr(state.train_dataloader, "batch_size", None)

    def read(timestamp: Timestamp, unit: str) -> Fraction:
        part = Fraction(timestamp.batch_in_epoch.value, per_epoch) if unit == "ep" and per_epoch else 0
        return Fraction(timestamp.get(unit).value) + part

    return Clock(
        now=partial(read, state.timestamp),
        before=partial(read, state.previous_timestamp),
        end=_parse_time(state.max_duration, "max_duration"),
        batches_per_epoch=per_epoch,
        rows_per_batch=rows and rows * dist.get_world_size(),
    )


def _total(loss: Any) -> torch.Tensor:
    """Reduce a model's loss to one number. Composer allows a tensor, several, or a dict that may have a `total`."""
    if isinstance(loss, dict):
        loss = loss.get("total", tuple(loss.values()))
    return torch.stack([part.mean() for part in ensure_tuple(loss)]).sum()

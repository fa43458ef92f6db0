"""APEX as a callback of transformers' `Trainer`. It attaches, assesses, changes stage, saves and resumes."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn
from transformers import TrainerCallback

from apex_composer.algorithms.adapter import TrainerAdapter, extend_schedulers, metrics_of
from apex_composer.algorithms.callback.attachment import Attachment
from apex_composer.algorithms.callback.clock import check_units, parse_time, read_clock
from apex_composer.algorithms.callback.passes import assessment_pass, own_random_state
from apex_composer.algorithms.callback.refusals import check_trainer
from apex_composer.algorithms.callback.stored import read_state, write_state
from apex_composer.compat.transformers_trainer import around_training, more_events, trainer_being_built
from apex_composer.method.algorithm import Position, Record, StageDriver
from apex_composer.model.slices import write_slices
from apex_composer.parallel import reshard

_PASS_IT_FIRST = (
    "APEXCallback must attach before the model is wrapped, and `add_callback` is too late for that. "
    "Pass it to the constructor: Trainer(..., callbacks=[APEXCallback(...)])."
)


class APEXCallback(TrainerAdapter, TrainerCallback):
    """Train with Advantageous Parameter EXpansion (arXiv 2505.24241), in transformers' `Trainer` or TRL's `SFTTrainer`.

    Pass it to the constructor, in `callbacks`. It works on one device and under DDP or FSDP2, and resumes from the
    `Trainer`'s checkpoints. When `train` returns the operators are fused and gone, so `save_model` saves a plain model.

    `__init__` describes the arguments. A time is a number of optimizer steps, or a string: '1ep', '5000sp' (rows),
    '3e9tok' or '0.5dur' (of the run). `assess_data` holds token ids, or a tokenizer's or a collator's outputs.

    Attributes:
        records: One record for each stage that the latest `train` has ended, as `ApexHandle.next_stage` returns them.
    """

    _parse_time = staticmethod(parse_time)
    _attachment: Attachment | None = None  # while a `Trainer` trains

    def on_init_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if (trainer := trainer_being_built(args)) is None:
            raise ValueError(_PASS_IT_FIRST)
        if sum(isinstance(each, APEXCallback) for each in trainer.callback_handler.callbacks) > 1:
            raise ValueError("This Trainer has more than one APEXCallback. Keep one.")
        check_trainer(trainer, self._settings)
        seed = args.seed if self._seed is None else self._seed
        attachment = Attachment(trainer, self._settings, seed)
        around_training(trainer, self._during(attachment))
        if trainer.is_fsdp_enabled:
            attachment.attach_to_own_model()  # now, since an `evaluate` before `train` would shard the model

    @contextmanager
    def _during(self, attachment: Attachment) -> Iterator[None]:
        callbacks = attachment.trainer.callback_handler.callbacks
        if self not in callbacks:  # after `remove_callback`
            attachment.detach()
            yield
            return
        # First, so that the other callbacks see a plain model at the end, and trackers are open for the last record.
        callbacks.insert(0, callbacks.pop(callbacks.index(self)))
        self._attachment = attachment
        self.records = []
        self._resumed: dict[str, Any] | None = None
        try:
            attachment.attach_to_own_model()
            with more_events(attachment.trainer, self):
                yield
        finally:
            self._attachment = None
            self.__dict__.pop("_driver", None)  # which holds the model
            # Under FSDP a fuse needs every rank, and one may have failed alone.
            if not attachment.trainer.is_fsdp_enabled:
                attachment.detach()

    @property
    def _current(self) -> Attachment:
        if self._attachment is None:
            raise ValueError(_PASS_IT_FIRST)
        return self._attachment

    def after_model_init(self, model: nn.Module) -> None:
        self._current.attach(model)

    def after_optimizer_creation(self) -> None:
        self._current.join_optimizer()

    def before_resuming(self, folder: Path) -> None:
        self._resumed = read_state(folder)
        # Now as well as at the beginning: with other settings, the Trainer's load would fail on a tensor's shape.
        self._current.handle.load_state_dict(self._resumed)

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Resume or pre-assess. `auto_find_batch_size` calls this after each failure too, so it drops earlier votes."""
        trainer = self._current.trainer
        handle = self._current.handle
        self._loader = kwargs["train_dataloader"]
        self._driver = StageDriver(handle)
        clock = read_clock(trainer, self._loader)
        check_units(self._stages, clock, args)
        extend_schedulers([trainer.lr_scheduler], trainer.optimizer)
        handle.ballot.clear()
        if self._resumed is not None:
            self._driver.load_state_dict(self._resumed)
            if handle.stage and not all(expansion.active for expansion in handle.expansions):
                raise ValueError(
                    "The Trainer did not find APEX's tensors in the checkpoint's model, so the stage cannot go on. "
                    "Load that model with from_pretrained, and start a new run."
                )
        self._begin(clock, trainer.optimizer)
        microbatches = args.gradient_accumulation_steps * args.world_size
        size = max(1, trainer.get_total_train_batch_size(args) // microbatches)
        batches = self._batches_to_assess(self._loader, size, self._current.seed)
        if batches is not None:
            with own_random_state(self._current.seed):
                self._driver.assess(self._now(), batches, partial(assessment_pass, handle.model, args.device))

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._record(self._driver.after_step(self._now(), self._current.trainer.optimizer))

    def before_saving(self, folder: Path) -> None:
        if self._current.is_attached:
            reshard(self._current.handle.model)
            # The state dict's own hook cannot do this under FSDP.
            write_slices(self._current.handle.expansions)
            state = self._driver.state_dict()
            if self._current.trainer.args.should_save:
                write_state(folder, state)

    def before_loading_the_best_model(self) -> None:
        self._finish()

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._finish()
        self._current.detach()

    def _finish(self) -> None:
        """End the last stage, if the run stopped before its last step."""
        self._record(self._driver.finish(self._now(), self._current.trainer.optimizer))

    def _now(self) -> Position:
        return self._position(read_clock(self._current.trainer, self._loader))

    def _record(self, record: Record | None) -> None:
        if record is None:
            return
        self.records.append(record)
        trainer = self._current.trainer
        state = trainer.state
        metrics = {**metrics_of(record), "epoch": state.epoch}
        place = len(state.log_history)
        if state.log_history and "train_runtime" in state.log_history[-1]:
            place -= 1  # scripts read the run's summary from the history's last line
        state.log_history.insert(place, {**metrics, "step": state.global_step})
        # `Trainer.log` would cancel this step's own line, and in TRL use up its metrics.
        trainer.callback_handler.on_log(trainer.args, state, copy(trainer.control), metrics)

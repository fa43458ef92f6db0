"""APEX as a callback of transformers' `Trainer`. It attaches, assesses, changes stage, saves and resumes."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import Any

from transformers import TrainerCallback
from transformers.trainer_utils import has_length

from apex_composer.algorithms.adapter import TrainerAdapter, extend_schedulers, metrics_of
from apex_composer.algorithms.callback.attachment import Attachment
from apex_composer.algorithms.callback.passes import own_random_state
from apex_composer.algorithms.callback.refusals import check_trainer
from apex_composer.algorithms.schedule import Clock
from apex_composer.compat.transformers_trainer import more_events, trainer_being_built
from apex_composer.method.algorithm import Record, StageDriver
from apex_composer.method.assessment import forward_pass
from apex_composer.method.upgrade import FILE_VERSION
from apex_composer.model.slices import write_slices
from apex_composer.parallel import reshard
from apex_composer.times import Time

# What a checkpoint lacks to go on within a stage. It has the operators among its tensors, and their moments.
_FILE = "apex.json"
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

    _numbers_are_steps = True
    _attachment: Attachment  # only while a `Trainer` trains

    def on_init_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if (trainer := trainer_being_built(args)) is None:
            raise ValueError(_PASS_IT_FIRST)
        if sum(isinstance(each, APEXCallback) for each in trainer.callback_handler.callbacks) > 1:
            raise ValueError("This Trainer has more than one APEXCallback. Keep one.")
        check_trainer(trainer, trainer.model, self._settings)
        seed = args.seed if self._seed is None else self._seed
        attachment = Attachment(trainer, self._settings, seed)
        trainer.train = self._during(attachment)(trainer.train)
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
            with more_events(
                attachment.trainer,
                after_model_init=attachment.attach,
                after_optimizer_creation=attachment.join_optimizer,
                before_resuming=self._before_resuming,
                before_saving=self._before_saving,
                before_loading_the_best_model=self._finish,
            ):
                yield
        finally:
            del self._attachment
            self.__dict__.pop("_driver", None)  # which holds the model
            # Under FSDP a fuse needs every rank, and one may have failed alone.
            if not attachment.trainer.is_fsdp_enabled:
                attachment.detach()

    def _before_resuming(self, folder: Path) -> None:
        path = folder / _FILE
        if not path.exists():
            raise ValueError(
                f"There is no {path}, so that folder is no checkpoint or was not saved with APEXCallback. Give one "
                "such as `checkpoint-500`, or load its model with from_pretrained and start a new run."
            )
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            if content["version"] <= FILE_VERSION:
                self._resumed = dict(content["state"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged. Resume from an earlier checkpoint.") from None
        if self._resumed is None:
            raise ValueError(f"{path} is from a newer apex-composer. Upgrade to resume it.")
        # Now as well as at the beginning: with other settings, the Trainer's load would fail on a tensor's shape.
        self._attachment.handle.load_state_dict(self._resumed)

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Resume or pre-assess. `auto_find_batch_size` calls this after each failure too, so it drops earlier votes."""
        if not hasattr(self, "_attachment"):
            raise ValueError(_PASS_IT_FIRST)
        trainer = self._attachment.trainer
        handle = self._attachment.handle
        self._loader = kwargs["train_dataloader"]
        self._driver = StageDriver(handle)
        clock = self._clock()
        for time in self._stages.times:
            if time.unit == "ep" and not clock.batches_per_epoch:
                raise ValueError(
                    f"APEX cannot tell when {time} is: the training set has no length. Give it in steps."
                )
            if time.unit == "tok" and args.include_num_input_tokens_seen in ("no", False):
                raise ValueError(f"For {time}, set include_num_input_tokens_seen=True, or give it in steps.")
        extend_schedulers([trainer.lr_scheduler], trainer.optimizer)
        handle.ballot.clear()
        if self._resumed is not None:
            self._driver.load_state_dict(self._resumed)
            if handle.stage and not all(expansion.active for expansion in handle.expansions):
                raise ValueError(
                    "The Trainer did not find APEX's tensors in the checkpoint's model, so the stage cannot go on. "
                    "Load that model with from_pretrained, and start a new run."
                )
        microbatches = args.gradient_accumulation_steps * args.world_size
        size = max(1, trainer.get_total_train_batch_size(args) // microbatches)
        run = partial(forward_pass, handle.model, args.device)  # on the model inside DDP
        with own_random_state(self._attachment.seed):
            self._begin(clock, trainer.optimizer, self._loader, size, self._attachment.seed, run)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._record(
            self._driver.after_step(self._position(self._clock()), self._attachment.trainer.optimizer)
        )

    def _before_saving(self, folder: Path) -> None:
        if self._attachment.is_attached:
            reshard(self._attachment.handle.model)
            # The state dict's own hook cannot do this under FSDP.
            write_slices(self._attachment.handle.expansions)
            state = self._driver.state_dict()
            if self._attachment.trainer.args.should_save:
                folder.mkdir(parents=True, exist_ok=True)
                (folder / _FILE).write_text(
                    json.dumps({"version": FILE_VERSION, "state": state}), encoding="utf-8"
                )

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._finish()
        self._attachment.detach()

    def _finish(self) -> None:
        """End the last stage, if the run stopped before its last step."""
        self._record(self._driver.finish(self._position(self._clock()), self._attachment.trainer.optimizer))

    def _clock(self) -> Clock:
        trainer = self._attachment.trainer
        steps = trainer.state.global_step
        rows = trainer.get_total_train_batch_size(trainer.args)
        passed = {"ba": steps, "sp": steps * rows, "tok": trainer.state.num_input_tokens_seen}
        per_epoch = None
        if has_length(self._loader) and len(self._loader):
            per_epoch = math.ceil(len(self._loader) / trainer.args.gradient_accumulation_steps)
            passed["ep"] = Fraction(steps, per_epoch)
        return Clock(passed, Time(Fraction(trainer.state.max_steps), "ba"), per_epoch, rows)

    def _record(self, record: Record | None) -> None:
        if record is None:
            return
        self.records.append(record)
        trainer = self._attachment.trainer
        state = trainer.state
        metrics = {**metrics_of(record), "epoch": state.epoch}
        place = len(state.log_history)
        if state.log_history and "train_runtime" in state.log_history[-1]:
            place -= 1  # scripts read the run's summary from the history's last line
        state.log_history.insert(place, {**metrics, "step": state.global_step})
        # `Trainer.log` would cancel this step's own line, and in TRL use up its metrics.
        trainer.callback_handler.on_log(trainer.args, state, copy(trainer.control), metrics)

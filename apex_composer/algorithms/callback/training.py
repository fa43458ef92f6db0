"""What APEX does in one `Trainer`: attaching, assessing, changing stage, saving, resuming and detaching."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from pathlib import Path
from typing import Any

from torch import nn

from apex_composer.algorithms.assessment import Assessment
from apex_composer.algorithms.callback.attachment import Attachment
from apex_composer.algorithms.callback.clock import check_units, read_clock
from apex_composer.algorithms.callback.passes import assess
from apex_composer.algorithms.callback.refusals import check_model, check_trainer
from apex_composer.algorithms.callback.stored import read_state, write_state
from apex_composer.algorithms.driver import Record, StageDriver, metrics_of
from apex_composer.compat import transformers_trainer as trainer_hooks
from apex_composer.method.settings import Settings
from apex_composer.method.stages import Clock, Stages


class Training:
    """APEX in one `Trainer`, from its constructor through each of its calls of `train`."""

    def __init__(
        self, trainer: Any, settings: Settings, stages: Stages, assessment: Assessment, seed: int
    ) -> None:
        check_trainer(trainer, settings)
        check_model(trainer.model)
        self.trainer, self._settings, self._seed = trainer, settings, seed
        self._stages, self._assessment = stages, assessment
        self._attachment: Attachment | None = None
        self._driver: StageDriver | None = None
        self._resumed: dict[str, Any] | None = None
        self._records: list[Record] = []
        self._loader: Any = None
        self._tokens_before, self._is_running = 0, False
        trainer_hooks.after_model_init(trainer, self._attach_to_new_model)
        trainer_hooks.after_optimizer_creation(trainer, self._join_optimizer)
        trainer_hooks.before_resuming(trainer, self._read_checkpoint)
        trainer_hooks.before_saving_a_checkpoint(trainer, self._write_checkpoint)
        trainer_hooks.keep_names_in_checkpoints(trainer)
        trainer_hooks.before_loading_the_best_model(trainer, self.finish)
        if trainer.is_fsdp_enabled:
            self._attach()  # now, since an `evaluate` before `train` would shard the model

    @contextmanager
    def running(self, records: list[Record]) -> Iterator[None]:
        self._records, self._resumed, self._is_running = records, None, True
        try:
            self._attach()
            yield
        finally:
            self._is_running, self._driver = False, None
            # Under FSDP a fuse needs every rank, and one may have failed alone.
            if not self.trainer.is_fsdp_enabled:
                self.detach()

    def _attach(self) -> None:
        if self._attachment is None and self.trainer.model_init is None:
            self._attachment = Attachment(self.trainer, self.trainer.model, self._settings, self._seed)

    def _attach_to_new_model(self, model: nn.Module) -> None:
        if self._is_running:
            self._attachment = Attachment(self.trainer, model, self._settings, self._seed)

    def detach(self) -> None:
        if self._attachment is not None:
            self._attachment.remove()
        self._attachment = self._driver = None

    def _join_optimizer(self) -> None:
        if self._attachment is not None:
            self._attachment.join_optimizer()

    def _read_checkpoint(self, folder: Path) -> None:
        if self._attachment is not None:
            self._resumed = read_state(folder)
            # Now as well as in `begin`: with other settings, the Trainer's load would fail on a tensor's shape.
            self._attachment.handle.load_state_dict(self._resumed)

    def _write_checkpoint(self, folder: Path) -> None:
        if self._attachment is not None and self._driver is not None:
            self._attachment.write_slices()
            state = self._driver.state_dict()
            if self.trainer.args.should_save:
                write_state(folder, state)

    def begin(self, loader: Any) -> None:
        """Resume or pre-assess. `auto_find_batch_size` calls this after each failure too, so it drops earlier votes."""
        assert self._attachment is not None
        trainer, handle = self.trainer, self._attachment.handle
        self._loader, self._tokens_before = loader, trainer.state.num_input_tokens_seen
        self._driver, clock = StageDriver(handle, self._stages, self._assessment.rows), self._clock()
        check_units(self._stages, clock, trainer.args)
        handle.ballot.clear()
        if self._resumed is not None:
            self._driver.load_state_dict(self._resumed)
            if handle.stage and not all(expansion.active for expansion in handle.expansions):
                raise ValueError(
                    "The Trainer did not find APEX's tensors in the checkpoint's model, so the stage cannot go on. "
                    "Load that model with from_pretrained, and start a new run."
                )
        self._driver.begin(clock, trainer.optimizer)
        if self._driver.awaits_assessment:
            microbatches = trainer.args.gradient_accumulation_steps * trainer.args.world_size
            size = max(1, trainer.get_total_train_batch_size(trainer.args) // microbatches)
            if (batches := self._assessment.batches(loader, size, self._seed)) is not None:
                assess(handle, self._attachment.model, batches, trainer.args.device, self._seed)
                self._driver.stages_begin_now(clock)

    def advance(self) -> None:
        assert self._driver is not None
        self._record(self._driver.advance(self._clock(), self.trainer.optimizer))
        self._tokens_before = self.trainer.state.num_input_tokens_seen

    def finish(self) -> None:
        """End the last stage, if the run stopped before its last step."""
        if self._driver is not None:
            self._record(self._driver.finish(self._clock(), self.trainer.optimizer))

    def _clock(self) -> Clock:
        return read_clock(self.trainer, self._loader, self._tokens_before)

    def _record(self, record: Record | None) -> None:
        if record is None:
            return
        self._records.append(record)
        trainer, state = self.trainer, self.trainer.state
        metrics = {**metrics_of(record), "epoch": state.epoch}
        # Scripts read the run's summary from the history's last line.
        summed_up = bool(state.log_history) and "train_runtime" in state.log_history[-1]
        state.log_history.insert(len(state.log_history) - summed_up, {**metrics, "step": state.global_step})
        # `Trainer.log` would cancel this step's own line, and in TRL use up its metrics.
        trainer.callback_handler.on_log(trainer.args, state, copy(trainer.control), metrics)

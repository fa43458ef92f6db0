"""APEX as a callback of transformers' `Trainer`. It hands each event to a `Training`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from transformers import TrainerCallback

from apex_composer.algorithms.arguments import ApexArguments
from apex_composer.algorithms.callback.clock import parse_time
from apex_composer.algorithms.callback.training import Training
from apex_composer.compat import transformers_trainer as trainer_hooks

_PASS_IT_FIRST = (
    "APEXCallback must attach before the model is wrapped, and `add_callback` is too late for that. "
    "Pass it to the constructor: Trainer(..., callbacks=[APEXCallback(...)])."
)


class APEXCallback(ApexArguments, TrainerCallback):
    """Train with Advantageous Parameter EXpansion (arXiv 2505.24241), in transformers' `Trainer` or TRL's `SFTTrainer`.

    Pass it to the constructor, in `callbacks`. It works on one device and under DDP or FSDP2, and resumes from the
    `Trainer`'s checkpoints. When `train` returns the operators are fused and gone, so `save_model` saves a plain model.

    `__init__` describes the arguments. A time is a number of optimizer steps, or a string: '1ep', '5000sp' (rows),
    '3e9tok' or '0.5dur' (of the run). `assess_data` holds token ids, or a tokenizer's or a collator's outputs.

    Attributes:
        records: One record for each stage that the latest `train` has ended, as `ApexHandle.next_stage` returns them.
    """

    _parse_time = staticmethod(parse_time)
    _training: Training | None = None

    def on_init_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if (trainer := trainer_hooks.trainer_being_built(args)) is None:
            raise ValueError(_PASS_IT_FIRST)
        if sum(isinstance(each, APEXCallback) for each in trainer.callback_handler.callbacks) > 1:
            raise ValueError("This Trainer has more than one APEXCallback. Keep one.")
        seed = args.seed if self._seed is None else self._seed
        training = Training(trainer, self._settings, self._stages, self._assessment, seed)
        trainer_hooks.around_training(trainer, partial(self._during, training))

    @contextmanager
    def _during(self, training: Training) -> Iterator[None]:
        callbacks = training.trainer.callback_handler.callbacks
        if self not in callbacks:  # after `remove_callback`
            training.detach()
            yield
            return
        # First, so that the other callbacks see a plain model at the end, and trackers are open for the last record.
        callbacks.insert(0, callbacks.pop(callbacks.index(self)))
        self._training, self.records = training, []
        try:
            with training.running(self.records):
                yield
        finally:
            self._training = None

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._current().begin(kwargs["train_dataloader"])

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._current().advance()

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._current().finish()
        self._current().detach()

    def _current(self) -> Training:
        if self._training is None:
            raise ValueError(_PASS_IT_FIRST)
        return self._training

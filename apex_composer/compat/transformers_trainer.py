"""Hooks into transformers' `Trainer` at the points for which its callbacks get no event.

`on_train_begin` comes after the model is wrapped, the optimizer built and a checkpoint loaded into both, which is
too late to add parameters. No event names a checkpoint's folder, and none gives the `Trainer` itself. So these
functions find it, and wrap methods of that one object.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, wraps
from pathlib import Path
from traceback import walk_stack
from typing import Any

from transformers import Trainer
from transformers.trainer_utils import PREFIX_CHECKPOINT_DIR

from apex_composer.compat.replacing import replaced


def trainer_being_built(args: Any) -> Any:
    """Find on the stack the `Trainer` with these `args` whose constructor is calling `on_init_end`, or None."""
    for frame, _ in walk_stack(inspect.currentframe()):
        owner = frame.f_locals.get("self")
        if isinstance(owner, Trainer) and getattr(owner, "args", None) is args:
            return owner
    return None


def around_training(trainer: Any, context: Callable[[], AbstractContextManager]) -> None:
    def within(train: Callable, *args: Any, **kwargs: Any) -> Any:
        with context():
            return train(*args, **kwargs)

    _wrap(trainer, "train", within)


def after_model_init(trainer: Any, hook: Callable[[Any], None]) -> None:
    """`hook` gets each model that `model_init` makes, before a checkpoint is loaded into it."""
    _after(trainer, "call_model_init", hook)


def after_optimizer_creation(trainer: Any, hook: Callable[[], None]) -> None:
    """`hook` runs once or more in each `train`, also if the user gave the optimizer, and before its state is loaded."""
    _after(trainer, "create_optimizer", lambda result: hook())
    # transformers 4 calls this one, and a subclass may override it.
    if hasattr(trainer, "create_optimizer_and_scheduler"):
        _after(trainer, "create_optimizer_and_scheduler", lambda result: hook())


def before_saving_a_checkpoint(trainer: Any, hook: Callable[[Path], None]) -> None:
    """Every rank calls `hook` with the folder. `on_save` comes after older checkpoints have been deleted."""

    def with_folder(model: Any, trial: Any = None, *args: Any, **kwargs: Any) -> None:
        run = trainer._get_output_dir(trial=trial)
        hook(Path(run, f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}"))

    _before(trainer, "_save_checkpoint", with_folder)


def keep_names_in_checkpoints(trainer: Any) -> None:
    """Have checkpoints name each tensor as the model does, so that the `Trainer` can load them again.

    Version 5 saves some families' tensors under older names (GPT-NeoX's head, experts, a multimodal model's text
    layers). A resume does not translate those back, and goes on without them after a warning.
    """

    def with_own_names(save_checkpoint: Callable, *args: Any, **kwargs: Any) -> Any:
        model = trainer.accelerator.unwrap_model(trainer.model, keep_torch_compile=False)
        save = getattr(model, "save_pretrained", None)
        if save is None or "save_original_format" not in inspect.signature(save).parameters:
            return save_checkpoint(*args, **kwargs)
        with replaced(model, "save_pretrained", partial(save, save_original_format=False)):
            return save_checkpoint(*args, **kwargs)

    _wrap(trainer, "_save_checkpoint", with_own_names)


def before_resuming(trainer: Any, hook: Callable[[Path], None]) -> None:
    """Every rank calls `hook` with the checkpoint's folder, before anything in it is loaded."""

    def with_folder(resume_from_checkpoint: str, *args: Any, **kwargs: Any) -> None:
        hook(Path(resume_from_checkpoint))

    _before(trainer, "_load_from_checkpoint", with_folder)


def before_loading_the_best_model(trainer: Any, hook: Callable[[], None]) -> None:
    """`load_best_model_at_end` replaces the weights before `on_train_end`."""
    _before(trainer, "_load_best_model", hook)


def _before(trainer: Any, name: str, hook: Callable[..., None]) -> None:
    def hook_first(method: Callable, *args: Any, **kwargs: Any) -> Any:
        hook(*args, **kwargs)
        return method(*args, **kwargs)

    _wrap(trainer, name, hook_first)


def _after(trainer: Any, name: str, hook: Callable[[Any], None]) -> None:
    def hook_last(method: Callable, *args: Any, **kwargs: Any) -> Any:
        hook(result := method(*args, **kwargs))
        return result

    _wrap(trainer, name, hook_last)


def _wrap(trainer: Any, name: str, wrapper: Callable) -> None:
    if (method := getattr(trainer, name, None)) is None:
        raise ValueError(
            f"APEXCallback needs `Trainer.{name}`, which this version of transformers lacks. "
            "Upgrade apex-composer, or use transformers 5.27."
        )
    setattr(trainer, name, wraps(method)(lambda *args, **kwargs: wrapper(method, *args, **kwargs)))

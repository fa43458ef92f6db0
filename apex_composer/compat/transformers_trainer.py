"""Hooks into transformers' `Trainer` at the points for which its callbacks get no event.

`on_train_begin` comes after the model is wrapped, the optimizer built and a checkpoint loaded into both, which is
too late to add parameters. No event names a checkpoint's folder, and none gives the `Trainer` itself. So these
functions find it, and wrap methods of that one object.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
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


@contextmanager
def more_events(trainer: Any, **events: Callable[..., None]) -> Iterator[None]:
    """Within the block, call the five `events` on every rank, at the points that they are named for."""

    def model_init(method: Callable, *args: Any, **kwargs: Any) -> Any:
        model = method(*args, **kwargs)
        events["after_model_init"](model)  # before a checkpoint is loaded into it
        return model

    def create_optimizer(method: Callable, *args: Any, **kwargs: Any) -> Any:
        result = method(*args, **kwargs)
        events[
            "after_optimizer_creation"
        ]()  # once or more, also for the user's own, and before its state is loaded
        return result

    def load(method: Callable, resume_from_checkpoint: str, *args: Any, **kwargs: Any) -> Any:
        events["before_resuming"](Path(resume_from_checkpoint))
        return method(resume_from_checkpoint, *args, **kwargs)

    def save(method: Callable, model: Any, trial: Any = None, *args: Any, **kwargs: Any) -> Any:
        run = trainer._get_output_dir(trial=trial)
        # `on_save` comes after older checkpoints have been deleted.
        events["before_saving"](Path(run, f"{PREFIX_CHECKPOINT_DIR}-{trainer.state.global_step}"))
        with _own_tensor_names(trainer):
            return method(model, trial, *args, **kwargs)

    def load_best(method: Callable) -> Any:
        events["before_loading_the_best_model"]()  # which replaces the weights before `on_train_end`
        return method()

    wrappers: dict[str, Callable] = {
        "call_model_init": model_init,
        "create_optimizer": create_optimizer,
        "_load_from_checkpoint": load,
        "_save_checkpoint": save,
        "_load_best_model": load_best,
    }
    if hasattr(trainer, "create_optimizer_and_scheduler"):  # version 4 calls it, and it may be overridden
        wrappers["create_optimizer_and_scheduler"] = create_optimizer
    with ExitStack() as stack:
        for name, wrapper in wrappers.items():
            if (method := getattr(trainer, name, None)) is None:
                raise ValueError(
                    f"This transformers lacks `Trainer.{name}`. Upgrade apex-composer, or use version 5.27."
                )
            stack.enter_context(replaced(trainer, name, wraps(method)(partial(wrapper, method))))
        yield


def _own_tensor_names(trainer: Any) -> AbstractContextManager:
    """Have checkpoints name each tensor as the model does, so that the `Trainer` can load them again.

    Version 5 saves some families' tensors under older names (GPT-NeoX's head, experts, a multimodal model's text
    layers). A resume does not translate those back, and goes on without them after a warning.
    """
    model = trainer.accelerator.unwrap_model(trainer.model, keep_torch_compile=False)
    save = getattr(model, "save_pretrained", None)
    if save is None or "save_original_format" not in inspect.signature(save).parameters:
        return nullcontext()
    return replaced(model, "save_pretrained", partial(save, save_original_format=False))

"""Compiling the decoder layers, and finding out first whether this machine can."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from apex_composer.compat.torch.compiler import compiler_settings
from apex_composer.errors import UserError
from apex_composer.model.decoder import decoder_layers
from apex_composer.training.families import wants_compiler
from apex_composer.training.hardware import Hardware
from apex_composer.training.ranks import first_of_any_rank

log = logging.getLogger(__name__)

_REMEDY = "torch.compile needs a C++ compiler, and on a GPU also Triton and Python's headers"


@contextmanager
def compiler(hardware: Hardware, config: Any, device: torch.device) -> Iterator[bool]:
    """Yield whether the run compiles, and apply the compiler's settings if it does. Every rank gets the same answer."""
    asked = hardware.recipe.compile is True
    if not hardware.compile:
        yield False
    elif not wants_compiler(hardware, config):
        log.info(
            "Training uncompiled, as `%s` is untested with the compiler. `compile: true` tries it.",
            config.model_type,
        )
        yield False
    elif obstacle := first_of_any_rank(_why_nothing_compiles(device)):
        if asked:
            raise UserError(
                f"`compile` is true, but nothing compiles here ({obstacle}). {_REMEDY}. "
                "Install what is missing, or use `compile: false`."
            )
        log.warning(
            "Training uncompiled, which is slower: nothing compiles here (%s). %s.", obstacle, _REMEDY
        )
        yield False
    else:
        with compiler_settings(forgiving=not asked):
            yield True


def _why_nothing_compiles(device: torch.device) -> str | None:
    """Why a tiny function does not compile on this rank, or None if it does."""

    def doubled_if_compiled(values: Tensor) -> Tensor:
        if torch.compiler.is_compiling():
            return values * 2
        return values

    try:
        with compiler_settings(forgiving=False):
            result = torch.compile(doubled_if_compiled, fullgraph=True)(torch.ones(8, device=device))
        if result.tolist() != [2] * 8:
            return "the compiler is turned off"
    except Exception as error:  # each part of the tool chain has errors of its own
        return first_line(error)
    return None


def first_line(error: Exception) -> str:
    """The first line of an error, without the line that the compiler puts before it."""
    lines = [line for line in str(error).splitlines() if line.strip() and not line.endswith("raised:")]
    if not lines:
        return type(error).__name__
    return lines[0].strip().rstrip(".")[:200]


def compile_layers(model: nn.Module, *, varying: bool) -> None:
    """Compile each decoder layer's training pass, for any length if `varying`. The layers share their graphs.

    FSDP's hooks and activation checkpointing stay outside the graphs. Evaluations and assessments run
    uncompiled: they are short, and each of their shapes and modes would cost a graph.
    """
    for layer in decoder_layers(model):
        vars(layer)["forward"] = _compiled_in_training(layer, varying)


def _compiled_in_training(layer: nn.Module, varying: bool) -> Callable[..., Any]:
    plain = layer.forward
    compiled = torch.compile(layer.forward, dynamic=varying or None)
    # An assessment by gradient leaves the layer itself in training mode, for the sake of checkpointing.
    inner = next(layer.children())

    # Recent transformers checkpoints inside `forward`, where the compiler would meet it and give up on the layer.
    checkpointed = getattr(layer, "gradient_checkpointing", False)
    if checkpointed:
        vars(layer)["gradient_checkpointing"] = False

    def forward(*args: Any, **kwargs: Any) -> Any:
        run = plain
        if inner.training and torch.is_grad_enabled():
            run = compiled
        if checkpointed and layer.training and torch.is_grad_enabled():
            # A GPU's backward pass has a thread of its own. Without this thread's context variables, which hold
            # the compiler's settings, it would compile the layer again in another way.
            return checkpoint(partial(copy_context().run, run, **kwargs), *args, use_reentrant=False)
        return run(*args, **kwargs)

    return forward

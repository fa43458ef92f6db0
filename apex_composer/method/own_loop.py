"""`apply_apex`, for a hand-written loop, and the errors for a loop in which APEX would do nothing."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from apex_composer.method.algorithm import Record
from apex_composer.method.expansion import IDLE
from apex_composer.method.mechanics.hooks import HookedHandle
from apex_composer.method.settings import Settings, make_settings
from apex_composer.model.moments import parameters_of
from apex_composer.parallel import local, read_all

_REMEDY = (
    "Train with a torch.optim.Optimizer that holds the model's own parameters: pass it to "
    "apply_apex(model, optimizer=...), or build it after that call, and after FSDP2 has sharded the model."
)


def apply_apex(
    model: nn.Module,
    k: float | None = None,
    *,
    optimizer: Optimizer | None = None,
    seed: int = 0,
    rewarm_steps: int = 0,
    **options: Any,
) -> "LoopHandle":
    """Attach APEX's operators to a transformers model, in place, without changing what it computes.

    Call it before wrapping the model in DDP or FSDP2. Then call the handle's `assess` once, train as usual, call its
    `next_stage` at each boundary, and finish with `fuse_apex(model)`. The operators act in hooks on the `step` of a
    `torch.optim.Optimizer`. An attention or FFN with a frozen weight is left alone. A loop in which the operators
    would not train gets a ValueError.

    Args:
        model: A causal language model from transformers, or a module that holds one.
        k: The paper's K: the share of the heads or channels in P, and the share in N.
            The default is 0.1875, or half of a `trainable` below 0.5.
        optimizer: It gets a parameter group for the operators, with no weight decay. Without it, build the
            optimizer after this call, and the operators train like any other parameter. Build a scheduler last.
        seed: The seed of each stage's random factor D. It must be the same on every rank.
        rewarm_steps: The number of steps over which the learning rate rises from near zero after each boundary.
        options: As in a recipe's `method` section. The first of each list is the default, and the paper's method.
            `trainable` is the share of the parameters that train, and `lr_scale` multiplies the operators' rate.
            `operator` is the form of M: "monarch", "dense" or "none".
            `selection` ranks the units: by "votes", by "mean" energy, by votes on the "gradient", or at "random".
            `attention` is "all", or "value_output" to expand V and O alone.
            `d_init` bounds D's first values: "1/sqrt(d)" or "1/d".
            `gains=True` learns a scale for each row, and `reset_optimizer=True` clears all moments at a boundary.
    """
    settings = make_settings(k, **options)
    if isinstance(rewarm_steps, bool) or not isinstance(rewarm_steps, int) or rewarm_steps < 0:
        raise ValueError(f"rewarm_steps is {rewarm_steps!r}, but must be a whole number from 0.")
    used = {"trainable": settings.budgeted, "lr_scale": settings.lr_scale != 1, "rewarm_steps": rewarm_steps}
    for name in used:
        if used[name] and optimizer is None:
            raise ValueError(
                f"{name} needs the optimizer: call apply_apex(model, optimizer=..., {name}=...)."
            )
    if optimizer is not None and "initial_lr" in optimizer.param_groups[0]:
        raise ValueError(
            "This optimizer has a scheduler, which would not know the parameter group that APEX adds. "
            "Give apply_apex a new optimizer, and build the scheduler after that call."
        )
    handle = LoopHandle(model, settings, seed)
    handle.rewarm_steps = rewarm_steps
    if optimizer is not None:
        handle.join_optimizer(optimizer)
    return handle


class LoopHandle(HookedHandle):
    """What `apply_apex` returns. It watches the loop until the operators have had their first update."""

    def __init__(self, model: nn.Module, settings: Settings, seed: int) -> None:
        super().__init__(model, settings, seed, zero_gradients=True)
        self._operators_train = not self.expansions
        self._saw_backward = self._saw_update = False

    def _after_forward(self, decoder: nn.Module, args: tuple, output: Any) -> Any:
        watching = not (torch.compiler.is_compiling() or self._operators_train or self.ballot.assessing)
        if watching and output[0].requires_grad:
            output[0].register_hook(self._note_backward)
        return super()._after_forward(decoder, args, output)

    def _note_backward(self, gradient: Tensor) -> None:
        self._saw_backward = True

    def _prepare_update(self, optimizer: Optimizer) -> None:
        held = set(parameters_of(optimizer))
        if self._gradients_of is None:
            # torch makes an optimizer's state by a step on zeros.
            if any(p.grad is not None and local(p.grad).any() for p in held):
                raise ValueError(
                    "The model has gradients, but APEX has seen no forward pass, so it would do nothing. It hooks the "
                    "decoder: call that as `decoder(...)`, and not through its `forward` or a layer at a time."
                )
        elif not self._operators_train:
            if IDLE in read_all([each.active for each in self.expansions]):
                raise ValueError(
                    "APEX has selected no units, so it would do nothing. Call the handle's `assess` before the first "
                    "step. To resume, load the model's and the handle's state dicts after apply_apex."
                )
            operators = self.step.operators()
            self._operators_train = not operators or any(p.requires_grad and p in held for p in operators)
            # If this optimizer was not meant for them, another may yet step them before the second batch.
            is_too_late = held & self._first_operators or (self._saw_update and self._gradients_of == "W̃")
            if is_too_late and not self._operators_train:
                raise ValueError(f"No optimizer trains APEX's operators, so it would do nothing. {_REMEDY}")
            self._saw_update = True
        super()._prepare_update(optimizer)

    def fuse(self, optimizer: Optimizer | None) -> Record:
        if self.stage and (complaint := self._complaint()):
            raise ValueError(complaint)
        return super().fuse(optimizer)

    def release(self) -> str | None:
        super().release()
        return self._complaint()

    def _complaint(self) -> str | None:
        has_gradients = any(weight.grad is not None for weight in self.step.weights())
        if not self._operators_train and (self._saw_backward or self._saw_update or has_gradients):
            return (
                f"The model has had gradients, but no optimizer step has trained APEX's operators. {_REMEDY}"
            )
        return None

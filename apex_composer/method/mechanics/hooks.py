"""The hooks that run the operator's step inside a training loop that knows nothing of it."""

import weakref
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.distributed.tensor import DTensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.module_tracker import ModuleTracker

from apex_composer.method import boundary
from apex_composer.method.expansion import Expansion
from apex_composer.method.mechanics import optimizer as optim
from apex_composer.method.mechanics.own_loop import OwnLoop
from apex_composer.method.step import OperatorStep
from apex_composer.parallel import rank_and_count, reshard

Call = tuple[tuple, dict[str, Any]]
_PASSES = ModuleTracker()  # only asked whether a backward pass is running


class StepHooks:
    """Calls the three phases of `OperatorStep` from hooks on the model's forward pass and its optimizers' steps.

    Attributes:
        has_new_rows: Whether a boundary has moved a budget's slices to other units since the last update.
        rewarming: The factors by which the rate of each of the next updates is multiplied.
        zero_gradients: Whether the backward pass gives the operators gradients of zero. DDP waits for a gradient
            for every parameter, and a loop may read them all.
        own_loop: The checks on a hand-written loop, or None under a trainer.
    """

    def __init__(self, model: nn.Module, decoder: nn.Module, expansions: list[Expansion]) -> None:
        self._model, self._expansions, self._step = model, expansions, OperatorStep(expansions)
        self.has_new_rows = False
        self.zero_gradients = True
        self.own_loop: OwnLoop | None = None
        self.rewarming: list[float] = []
        # Whose gradients the parameters have. "W̃" waits for the chain rule, and None is for a model that has not
        # run yet: torch steps an optimizer just to create its state, which must not round loaded weights.
        self._gradients_of: str | None = None
        self._depth = 0  # of nested steps: a subclass that calls `super().step()` fires the hooks twice
        self._may_hold_w = True  # as loaded from version 1
        self._rates, self._schedulers = optim.ScaledRates(), optim.EarlierSchedulers()
        self._given: weakref.ref[Optimizer] | None = None
        self._optimizer_hooks: list[Any] = []
        self._followed: weakref.WeakSet[Optimizer] = weakref.WeakSet()  # those that call `after_step`
        self._unfrozen: list[Tensor] = []  # frozen weights that need a gradient for their operator's sake
        self._in_no_optimizer: list[Tensor] = []  # weights whose gradients nobody else would clear
        self._hooks = [
            decoder.register_forward_pre_hook(self._before_forward),
            decoder.register_forward_hook(self._after_forward),
            decoder.register_state_dict_pre_hook(self.end_step),
            decoder.register_load_state_dict_pre_hook(self._before_load),
        ]
        _watch_all_optimizers()[id(self)] = self

    def __getstate__(self) -> dict[str, Any]:
        """Leave the optimizer out of a copy of the model, which will have its own."""
        return vars(self) | {"_given": None, "_optimizer_hooks": [], "_followed": None, "_gradients_of": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _followed=weakref.WeakSet())
        _watch_all_optimizers()[id(self)] = self

    def hook_optimizer(self, optimizer: Optimizer) -> None:
        """Hook this optimizer itself, which saves searching its parameters at each step."""
        optimizer = optim.unwrapped(optimizer)
        self._given, self._schedulers = weakref.ref(optimizer), optim.EarlierSchedulers(optimizer)
        self._optimizer_hooks.append(optimizer.register_step_pre_hook(self.before_step))

    def remove(self) -> None:
        self.end_step()
        self._freeze_again()
        for hook in (*self._hooks, *self._optimizer_hooks):
            hook.remove()
        _watch_all_optimizers().pop(id(self), None)

    def needs_global_hook(self, optimizer: Optimizer) -> bool:
        """Whether this is an optimizer of the expanded weights or the operators that `hook_optimizer` did not get."""
        if self._given is not None and self._given() is optimizer:
            return False
        return not set(map(id, self._step.parameters())).isdisjoint(map(id, optim.parameters_of(optimizer)))

    def _has_gradients(self) -> bool:
        return any(p.grad is not None for p in self._step.parameters())

    def apply_chain_rule(self) -> None:
        """Compute the gradients of W and M, unless that is done. A caller that wants to clip those calls it first."""
        if self._gradients_of == "W̃":
            reshard(self._model)
            if self._step.frozen_weights():
                raise ValueError(
                    "A weight that APEX expands was frozen after APEX was attached, and its operator needs its "
                    "gradient. Leave it trainable and out of the optimizer, or freeze it before attaching."
                )
            self._step.apply_chain_rule()
            self._freeze_again()
            self._gradients_of, self._in_no_optimizer = "W", self._step.weights()

    def _freeze_again(self) -> None:
        while self._unfrozen:
            self._unfrozen.pop().requires_grad_(False).grad = None

    def before_step(self, optimizer: Optimizer, args: tuple, kwargs: dict[str, Any]) -> Call | None:
        if _PASSES.is_bw:
            raise ValueError(
                "APEX cannot work with an optimizer that steps inside the backward pass, since its operators need "
                "all of a layer's gradients. Step after `backward`."
            )
        if optimizer not in self._followed:
            self._followed.add(optimizer)
            self._optimizer_hooks.append(hook := optimizer.register_step_post_hook(self.after_step))
            # First, so that the user's own hooks, such as a moving average, see the weights folded.
            hook.hooks_dict_ref().move_to_end(hook.id, last=False)  # type: ignore[union-attr]
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        self._depth += 1
        if closure is None:
            self._before_update(optimizer)
        if closure is None or self in getattr(closure, "wrapped_by", ()):
            return None
        self._depth = 1  # a new closure is a new step, whatever became of the last

        def with_operator(*arguments: Any, **options: Any) -> Any:
            """Run the closure, in which Composer computes the gradients, and only then prepare the update."""
            depth, loss = self._depth, closure(*arguments, **options)
            self._depth = depth
            self._before_update(optimizer)
            return loss

        vars(with_operator)["wrapped_by"] = (*getattr(closure, "wrapped_by", ()), self)
        return args[:1], {**kwargs, "closure": with_operator}

    def _before_update(self, optimizer: Optimizer) -> None:
        if self.own_loop and self._gradients_of is None:
            self.own_loop.before_step_without_a_pass(optimizer)
        elif self.own_loop:
            self.own_loop.before_update(optimizer)
        self.apply_chain_rule()
        held = set(map(id, optim.parameters_of(optimizer)))
        self._in_no_optimizer = [weight for weight in self._in_no_optimizer if id(weight) not in held]
        self._rates.restore()
        self._schedulers.add_missing_entries()
        optim.follow_leader(optimizer)
        if self._gradients_of is None or all(p.grad is None for p in optim.parameters_of(optimizer)):
            return  # a skipped step
        if self.has_new_rows:
            optim.init_moments_of_new_rows(
                optimizer, (p for e in self._expansions for p in e.slices.values())
            )
            self.has_new_rows = False
        if self.rewarming:
            self._rates.scale(optimizer, self.rewarming[0])
        self._step.unfold()

    def after_step(self, *hook_arguments: object) -> None:
        self._depth -= 1
        if self._depth <= 0:
            if self._rates.are_scaled:
                self.rewarming.pop(0)
            self.end_step()

    def end_step(self, *hook_arguments: object) -> None:
        """Fold the weights and restore the rates. A failed step runs no hook, so their next reader calls this too."""
        self._step.fold()
        self._rates.restore()
        self._depth = 0

    def _before_load(self, *hook_arguments: object) -> None:
        self.end_step()
        self._may_hold_w = True
        if not self._has_gradients():
            self._gradients_of = None

    def _before_forward(self, decoder: nn.Module, args: tuple) -> None:
        if self._step.is_unfolded or not torch.compiler.is_compiling():
            self.end_step()
        while self._in_no_optimizer:
            self._in_no_optimizer.pop().grad = None
        # With several ranks, DDP or FSDP would not average the gradient of a weight that it knows as frozen.
        alone = rank_and_count()[1] == 1
        if alone and torch.is_grad_enabled() and not torch.compiler.is_compiling():
            self._unfrozen += [weight.requires_grad_() for weight in self._step.frozen_weights()]
        if self._may_hold_w and not torch.compiler.is_compiling():
            # Tensors that are loaded in place, as by `dcp.load`, fire no hook.
            unfolded = boundary.holding_w(self._expansions)
            if unfolded and any(isinstance(module, FSDPModule) for module in self._model.modules()):
                raise ValueError(
                    "These weights are from an earlier apex-composer and need converting. "
                    "Call the handle's load_state_dict after loading them."
                )
            boundary.fold_stored_weights(unfolded)
            self._may_hold_w = False

    def _after_forward(self, decoder: nn.Module, args: tuple, output: Any) -> Any:
        if not torch.is_grad_enabled():
            return None
        self._gradients_of = "W̃"
        if self.own_loop:
            self.own_loop.after_forward(output[0])
        operators = [p for p in self._step.operator_parameters() if p.requires_grad]
        if not self.zero_gradients or not operators:
            return None
        last, hidden = output[0], _ZeroGradients.apply(output[0], *operators)
        if isinstance(output, tuple):
            return (hidden, *output[1:])
        output.last_hidden_state = hidden
        if states := getattr(output, "hidden_states", None):  # a loss may read the last of these instead
            output.hidden_states = tuple(hidden if each is last else each for each in states)
        return output


class _ZeroGradients(torch.autograd.Function):
    """Passes a tensor on, and makes the parameters part of its graph."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, *parameters: Tensor) -> Tensor:
        ctx.parameters = parameters
        return hidden.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        if any(isinstance(p, DTensor) for p in ctx.parameters) or torch.compiler.is_compiling():
            return grad, *(torch.zeros_like(p) for p in ctx.parameters)
        # One allocation for each shape, not for each parameter.
        kinds = [(p.shape, p.dtype, p.device) for p in ctx.parameters]
        zeros = {
            kind: iter(torch.zeros(kinds.count(kind), *kind[0], dtype=kind[1], device=kind[2]).unbind())
            for kind in set(kinds)
        }
        return grad, *(next(zeros[kind]) for kind in kinds)


@cache
def _watch_all_optimizers() -> "weakref.WeakValueDictionary[int, StepHooks]":
    """Hook the step of every optimizer, once, and return the table of `StepHooks` that this hook calls."""
    attached: weakref.WeakValueDictionary[int, StepHooks] = weakref.WeakValueDictionary()

    def before_step(optimizer: Optimizer, args: tuple, kwargs: dict[str, Any]) -> Call:
        for hooks in list(attached.values()):
            if hooks.needs_global_hook(optimizer):
                args, kwargs = hooks.before_step(optimizer, args, kwargs) or (args, kwargs)
        return args, kwargs

    register_optimizer_step_pre_hook(before_step)
    return attached

"""The hooks that run the three phases of step.py inside a training loop that knows nothing of them."""

from collections import Counter
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.module_tracker import ModuleTracker

from apex_composer.method.algorithm import ApexHandle
from apex_composer.method.mechanics.groups import add_groups, follow_leader
from apex_composer.method.settings import Settings
from apex_composer.method.surgery import attach
from apex_composer.method.upgrade import LoadWatcher
from apex_composer.model.moments import parameters_of, unwrapped
from apex_composer.parallel import rank_and_count

_PASSES = ModuleTracker()  # only asked whether a backward pass is running


class HookedHandle(ApexHandle):
    """Attaches APEX to a model, and runs the phases from hooks on its forward pass and on its optimizers' steps.

    With `zero_gradients`, the backward pass gives the operators gradients of zero, which DDP and a GradScaler need.
    """

    def __init__(self, model: nn.Module, settings: Settings, seed: int, *, zero_gradients: bool) -> None:
        attach(model, settings, seed)
        super().__init__(model, settings, seed)
        self._zero_gradients = zero_gradients
        self._first_operators = set(self.step.operators())  # before FSDP2 replaces them
        # Whose gradients the parameters have. "W̃" waits for the chain rule, and None is for a model that has not
        # run yet: torch steps an optimizer just to create its state, which must not round loaded weights.
        self._gradients_of: str | None = None
        self._depth = 0  # of nested steps: a subclass that calls `super().step()` fires the hooks twice
        self._usual_rates: list[tuple[dict, Any]] = []  # of each group, while an update has re-warmed ones
        self._unfrozen: list[Tensor] = []  # frozen weights that need a gradient for their operator's sake
        self._in_no_optimizer: set[Tensor] = set()  # weights whose gradients nobody else would clear
        self._hooks = [
            self.decoder.register_forward_pre_hook(self._before_forward),
            self.decoder.register_forward_hook(self._after_forward),
            self.decoder.register_state_dict_pre_hook(self._end_step),
            self.decoder.register_load_state_dict_pre_hook(self._end_step),
            *LoadWatcher(self.decoder, self.expansions).hooks,
        ]
        self.__setstate__({})

    def __getstate__(self) -> dict[str, Any]:
        """Leave the optimizers out of a copy of the model, which will have its own."""
        return vars(self) | {"_optimizer_hooks": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._optimizer_hooks: WeakKeyDictionary[Optimizer, list[Any]] = WeakKeyDictionary()
        _handles()[id(self)] = self

    def join_optimizer(self, optimizer: Optimizer) -> None:
        """Give the operators and any slices parameter groups in an optimizer that lacks them, and hook its step."""
        if self.expansions:
            add_groups(optimizer, self.expansions, self.settings.lr_scale)
            self._hook(unwrapped(optimizer))

    def hook_if_ours(self, optimizer: Optimizer) -> None:
        """Hook an optimizer that is about to step, if it holds any of the expanded weights or the operators."""
        if optimizer not in self._optimizer_hooks:
            added = (p for each in self.expansions for p in each.parameters())
            if {*self.step.weights(), *added, *self._first_operators} & set(parameters_of(optimizer)):
                self._hook(optimizer)

    def _hook(self, optimizer: Optimizer) -> None:
        after: Any = optimizer.register_step_post_hook(self._after_step)
        after.hooks_dict_ref().move_to_end(after.id, last=False)  # so that a user's moving average sees W̃
        self._optimizer_hooks[optimizer] = [optimizer.register_step_pre_hook(self._before_step), after]

    def release(self) -> str | None:
        self._end_step()
        self._freeze_again()
        for hooks in (self._hooks, *self._optimizer_hooks.values()):
            for hook in hooks:
                hook.remove()
        del _handles()[id(self)]
        return super().release()

    def _before_forward(self, decoder: nn.Module, args: tuple) -> None:
        if self.step.unfolded or not torch.compiler.is_compiling():
            self._end_step()
        while self._in_no_optimizer:
            self._in_no_optimizer.pop().grad = None
        # With several ranks, DDP or FSDP would not average the gradient of a weight that it knows as frozen.
        if not torch.compiler.is_compiling() and torch.is_grad_enabled() and rank_and_count()[1] == 1:
            self._unfrozen += [weight.requires_grad_() for weight in self._frozen_weights()]

    def _after_forward(self, decoder: nn.Module, args: tuple, output: Any) -> Any:
        if not torch.is_grad_enabled():
            return None
        self._gradients_of = "W̃"
        operators = [p for p in self.step.operators() if p.requires_grad]
        if not self._zero_gradients or not operators:
            return None
        last = output[0]
        hidden = _ZeroGradients.apply(last, *operators)
        if isinstance(output, tuple):
            return (hidden, *output[1:])
        output.last_hidden_state = hidden
        if states := getattr(output, "hidden_states", None):  # a loss may read the last of these instead
            output.hidden_states = tuple(hidden if each is last else each for each in states)
        return output

    def apply_chain_rule(self) -> None:
        """Compute the gradients of W and M, unless that is done. A caller that wants to clip those calls it first."""
        if self._gradients_of != "W̃":
            return
        if self._frozen_weights():
            raise ValueError(
                "A weight that APEX expands was frozen after APEX was attached, and its operator needs its "
                "gradient. Leave it trainable and out of the optimizer, or freeze it before attaching."
            )
        self.step.apply_chain_rule()
        self._freeze_again()
        self._gradients_of = "W"
        self._in_no_optimizer = set(self.step.weights())

    def _frozen_weights(self) -> list[Tensor]:
        """Return the frozen weights whose operator trains, and so needs their gradient."""
        training = (e for e in self.expansions if any(p.requires_grad for p in e.operator_parameters()))
        return [part.tensor for e in training for part in e.parts() if not part.tensor.requires_grad]

    def _freeze_again(self) -> None:
        while self._unfrozen:
            self._unfrozen.pop().requires_grad_(False).grad = None

    def _before_step(self, optimizer: Optimizer, args: tuple, kwargs: dict[str, Any]) -> Any:
        if _PASSES.is_bw:
            raise ValueError(
                "APEX cannot work with an optimizer that steps inside the backward pass, since its operators need "
                "all of a layer's gradients. Step after `backward`."
            )
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        if closure is None:
            self._prepare_update(optimizer)
            return None

        def with_operator(*arguments: Any, **options: Any) -> Any:
            """Run the closure, in which Composer computes the gradients, and only then prepare the update."""
            loss = closure(*arguments, **options)
            self._prepare_update(optimizer)
            return loss

        return args[:1], {**kwargs, "closure": with_operator}

    def _prepare_update(self, optimizer: Optimizer) -> None:
        self.apply_chain_rule()
        self._depth += 1
        self._in_no_optimizer -= set(parameters_of(optimizer))
        follow_leader(optimizer)
        if self._gradients_of is None or all(p.grad is None for p in parameters_of(optimizer)):
            return  # a skipped step
        if self.rewarming and not self._usual_rates:  # for this update alone, so that no scheduler sees it
            self._usual_rates = [(group, group["lr"]) for group in optimizer.param_groups]
            for group, rate in self._usual_rates:
                group["lr"] = rate * self.rewarming[0]
        self.before_update(optimizer)

    def _after_step(self, *hook_arguments: object) -> None:
        self._depth -= 1
        if self._depth <= 0:
            if self._usual_rates:
                self.rewarming.pop(0)
            self._end_step()

    def _end_step(self, *hook_arguments: object) -> None:
        """Fold the weights and restore the rates. A failed step runs no hook, so their next reader calls this too."""
        self.step.fold()
        while self._usual_rates:
            group, rate = self._usual_rates.pop()
            group["lr"] = rate
        self._depth = 0


class _ZeroGradients(torch.autograd.Function):
    """Passes a tensor on, and makes the parameters part of its graph."""

    @staticmethod
    def forward(ctx: Any, hidden: Tensor, *parameters: Tensor) -> Tensor:
        ctx.parameters = parameters
        return hidden.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, ...]:
        if any(isinstance(p, DTensor) for p in ctx.parameters) or torch.compiler.is_compiling():
            return grad, *(torch.zeros_like(p) for p in ctx.parameters)
        # One allocation for each shape, not for each parameter.
        kinds = [(p.shape, p.dtype, p.device) for p in ctx.parameters]
        zeros = {}
        for (shape, dtype, device), count in Counter(kinds).items():
            zeros[shape, dtype, device] = iter(
                torch.zeros(count, *shape, dtype=dtype, device=device).unbind()
            )
        return grad, *(next(zeros[kind]) for kind in kinds)


@cache
def _handles() -> WeakValueDictionary[int, HookedHandle]:
    """Return the table of the handles that are in use. The first call has every optimizer's step shown to them."""

    def before_any_step(optimizer: Optimizer, args: tuple, kwargs: dict[str, Any]) -> None:
        for handle in list(_handles().values()):
            handle.hook_if_ours(optimizer)

    register_optimizer_step_pre_hook(before_any_step)
    return WeakValueDictionary()

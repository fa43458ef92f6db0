"""Errors for a hand-written loop in which APEX would do nothing. A trainer makes the right calls by itself."""

import gc
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim import Optimizer

from apex_composer.method.expansion import IDLE, Expansion
from apex_composer.method.mechanics.optimizer import parameters_of
from apex_composer.parallel import local, read_all

_REMEDY = (
    "Train with a torch.optim.Optimizer that holds the model's own parameters: pass it to "
    "apply_apex(model, optimizer=...), or build it after that call, and after FSDP2 has sharded the model."
)


class OwnLoop:
    """Watches a loop until the operators have had their first update."""

    def __init__(self, expansions: Sequence[Expansion]) -> None:
        self._expansions = expansions
        self._saw_backward = self._saw_update = self._operators_train = False

    def _operators(self) -> set[int]:
        return {id(p) for each in self._expansions for p in each.operator_parameters() if p.requires_grad}

    def _expands(self) -> bool:
        return any(each.size for each in self._expansions)

    def after_forward(self, hidden: Tensor) -> None:
        if not torch.compiler.is_compiling() and not self._operators_train and hidden.requires_grad:
            hidden.register_hook(self._note_backward)

    def _note_backward(self, gradient: Tensor) -> None:
        self._saw_backward = True

    def after_assessment(self) -> None:
        """Forget the backward passes of a selection by gradient, which were not meant to train."""
        self._saw_backward = False

    def before_update(self, optimizer: Optimizer) -> None:
        """Refuse the first update if no units are selected, or if no optimizer at all would train an operator."""
        if self._operators_train:
            return
        if not self._saw_update and IDLE in read_all([each.active for each in self._expansions]):
            raise ValueError(
                "APEX has selected no units, so it would do nothing. Call the handle's `assess` before the first "
                "step. To resume, load the model's and the handle's state dicts after apply_apex."
            )
        operators = self._operators()
        self._operators_train = _holds_any(optimizer, operators) or not self._expands()
        if not self._operators_train and not self._saw_update:
            # A loop may have several optimizers, and a parameter keeps no reference to its own.
            others = (each for each in gc.get_objects() if issubclass(type(each), Optimizer))
            if not any(_holds_any(each, operators) for each in others):
                raise ValueError(f"No optimizer trains APEX's operators, so it would do nothing. {_REMEDY}")
        self._saw_update = True

    def before_step_without_a_pass(self, optimizer: Optimizer) -> None:
        """Refuse gradients that came past APEX's hooks. torch makes an optimizer's state by a step on zeros."""
        if any(p.grad is not None and local(p.grad).any() for p in parameters_of(optimizer)):
            raise ValueError(
                "The model has gradients, but APEX has seen no forward pass, so it would do nothing. It hooks the "
                "decoder: call that as `decoder(...)`, and not through its `forward` or a layer at a time."
            )

    def check_acted(self, advice: str = "") -> None:
        """Refuse to end a stage if the model has had gradients and the operators never an update."""
        if self._operators_train or not self._expansions:
            return
        has_gradients = any(
            p.grad is not None for each in self._expansions for _, p, _ in each.owned_tensors()
        )
        if self._saw_backward or self._saw_update or has_gradients:
            raise ValueError(
                f"The model has had gradients, but no optimizer step has trained APEX's operators.{advice} {_REMEDY}"
            )


def _holds_any(optimizer: Optimizer, ids: set[int]) -> bool:
    return hasattr(optimizer, "param_groups") and not ids.isdisjoint(map(id, parameters_of(optimizer)))

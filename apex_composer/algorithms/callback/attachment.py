"""Putting APEX on a `Trainer`'s model and optimizer, and taking it off again."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.optim import Optimizer
from transformers import PreTrainedModel

from apex_composer.algorithms.adapter import extend_schedulers
from apex_composer.algorithms.callback.passes import watch_for_packing
from apex_composer.algorithms.callback.refusals import check_trainer
from apex_composer.method.mechanics.groups import LEADER
from apex_composer.method.mechanics.hooks import HookedHandle
from apex_composer.method.settings import Settings
from apex_composer.method.surgery import fuse_apex
from apex_composer.model.moments import parameters_of, unwrapped
from apex_composer.parallel import reshard


class Attachment:
    """APEX on one `Trainer`. It attaches before the `Trainer` wraps the model, builds the optimizer or loads either.

    APEX's tensors are then the model's own, so DDP, FSDP2 and the checkpoints treat them as they do any other.
    """

    handle: HookedHandle

    def __init__(self, trainer: Any, settings: Settings, seed: int) -> None:
        self.trainer = trainer
        self.seed = seed
        self._settings = settings
        self.is_attached = False

    def attach_to_own_model(self) -> None:
        """Attach to the `Trainer`'s model, unless that is done or `model_init` is to make another."""
        if not self.is_attached and self.trainer.model_init is None:
            self.attach(self.trainer.model)

    def attach(self, model: nn.Module) -> None:
        check_trainer(self.trainer, model, self._settings)
        if any(isinstance(module, FSDPModule) for module in model.modules()):
            raise ValueError(
                "APEXCallback cannot attach to a model that FSDP has sharded already, as in an earlier train(). "
                "Load the model again, and build a new Trainer."
            )
        # Only DDP waits for a gradient for each of the operators.
        under_ddp = self.trainer.args.world_size > 1 and not self.trainer.is_fsdp_enabled
        self.handle = HookedHandle(model, self._settings, self.seed, zero_gradients=under_ddp)
        self.is_attached = True
        self._optimizer: Optimizer | None = None
        self._optimizer_lacks_weights = False
        pretrained = (module for module in model.modules() if isinstance(module, PreTrainedModel))
        holder = next(module for module in pretrained if self.handle.decoder in module.modules())
        self._hooks = [watch_for_packing(self.handle.ballot, holder)]
        if self._settings.budgeted:
            # Reentrant checkpointing, the default of transformers 4, skips a layer whose input needs no gradient.
            self._hooks.append(holder.get_input_embeddings().register_forward_hook(_require_gradient))

    def join_optimizer(self) -> None:
        """Give the operators a group of their own, as `apply_apex` does, in the `Trainer`'s optimizer or the user's."""
        optimizer = unwrapped(self.trainer.optimizer)
        if optimizer is self._optimizer or not self.handle.expansions:
            return
        self._optimizer = optimizer
        first_weight = next(self.handle.expansions[0].owned_tensors())[1]
        self._optimizer_lacks_weights = first_weight not in set(parameters_of(optimizer))
        _remove(optimizer, self.handle.step.operators())
        # An earlier `train` leaves APEX's groups empty, and a budget may leave others so. torch cannot load an
        # empty group from a sharded checkpoint, but the user's own scheduler counts on the user's own groups.
        is_scheduled = self.trainer.lr_scheduler is not None
        optimizer.param_groups[:] = [
            group
            for group in optimizer.param_groups
            if group["params"] or (is_scheduled and LEADER not in group)
        ]
        self.handle.join_optimizer(optimizer)
        extend_schedulers([self.trainer.lr_scheduler], optimizer)

    def detach(self) -> None:
        """Fuse, and leave a plain model and a `Trainer` that can train it again."""
        if not self.is_attached:
            return
        self.is_attached = False
        reshard(self.handle.model)
        added = [parameter for each in self.handle.expansions for parameter in each.parameters()]
        fuse_apex(self.handle.model)
        for hook in self._hooks:
            hook.remove()
        if self._optimizer is not None:
            _remove(self._optimizer, added)  # their groups stay, empty, since the scheduler counts them
        if self._optimizer_lacks_weights:
            self.trainer.optimizer = None
        # DDP's wrapper would go on waiting for the operators' gradients.
        self.trainer.model_wrapped = self.trainer.model
        # These hold the model, which a search over `model_init` must be rid of.
        del self.handle, self._optimizer


@torch.compiler.disable
def _require_gradient(embeddings: nn.Module, args: tuple, output: Tensor) -> None:
    if torch.is_grad_enabled():
        output.requires_grad_()


def _remove(optimizer: Optimizer, parameters: Iterable[Tensor]) -> None:
    unwanted = set(parameters)
    for parameter in unwanted:
        optimizer.state.pop(parameter, None)
    for group in optimizer.param_groups:
        kept = [place for place, parameter in enumerate(group["params"]) if parameter not in unwanted]
        for key in {"params", "param_names"} & set(group):
            group[key] = [group[key][place] for place in kept]

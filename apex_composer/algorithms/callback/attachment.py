"""Putting APEX on a `Trainer`'s model and optimizer, and taking it off again."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.fsdp import FSDPModule
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle
from transformers import PreTrainedModel

from apex_composer.algorithms.callback.passes import watch_for_packing
from apex_composer.algorithms.callback.refusals import check_model
from apex_composer.method import boundary
from apex_composer.method.handle import ApexHandle
from apex_composer.method.mechanics import optimizer as optim
from apex_composer.method.settings import Settings
from apex_composer.method.surgery import fuse_apex
from apex_composer.parallel import reshard


class Attachment:
    """APEX on one model. It is made before the `Trainer` wraps the model, builds the optimizer or loads either.

    APEX's tensors are then the model's own, so DDP, FSDP2 and the checkpoints treat them as they do any other.
    """

    def __init__(self, trainer: Any, model: nn.Module, settings: Settings, seed: int) -> None:
        check_model(model)
        if any(isinstance(module, FSDPModule) for module in model.modules()):
            raise ValueError(
                "APEXCallback cannot attach to a model that FSDP has sharded already, as in an earlier train(). "
                "Load the model again, and build a new Trainer."
            )
        self._trainer, self.model = trainer, model
        self.handle = ApexHandle(model, settings, None, seed)
        # Only DDP waits for a gradient for each of the operators.
        self.handle.hooks.zero_gradients = trainer.args.world_size > 1 and not trainer.is_fsdp_enabled
        self._hooks = list(self._hook_the_model(settings)) if self.handle.expansions else []
        self._optimizer: Optimizer | None = None
        self._optimizer_lacks_weights = False

    def _hook_the_model(self, settings: Settings) -> Iterator[RemovableHandle]:
        holder = next(
            module
            for module in self.model.modules()
            if isinstance(module, PreTrainedModel) and self.handle.expansions[0] in module.modules()
        )
        yield watch_for_packing(self.handle, holder)
        if settings.budgeted:
            # Reentrant checkpointing, the default of transformers 4, skips a layer whose input needs no gradient.
            yield holder.get_input_embeddings().register_forward_hook(_require_gradient)

    def join_optimizer(self) -> None:
        """Give the operators a group of their own, as `apply_apex` does, in the `Trainer`'s optimizer or the user's."""
        optimizer = optim.unwrapped(self._trainer.optimizer)
        if optimizer is self._optimizer or not self.handle.expansions:
            return
        self._optimizer = optimizer
        _remove(optimizer, self.handle.operators())
        # An earlier `train` leaves APEX's groups empty, and a budget may leave others so. torch cannot load an
        # empty group from a sharded checkpoint, but the user's own scheduler counts on the user's own groups.
        is_scheduled = self._trainer.lr_scheduler is not None
        optimizer.param_groups[:] = [
            group
            for group in optimizer.param_groups
            if group["params"] or (is_scheduled and "apex_leader" not in group)
        ]
        self._optimizer_lacks_weights = self.handle.join_optimizer(optimizer)

    def write_slices(self) -> None:
        """Write a budget's trained slices into the weights. The state dict's own hook cannot do that under FSDP."""
        reshard(self.model)
        boundary.write_slices(self.handle.expansions)

    def remove(self) -> None:
        """Fuse, and leave a plain model and a `Trainer` that can train it again."""
        reshard(self.model)
        added = [parameter for each in self.handle.expansions for parameter in each.parameters()]
        fuse_apex(self.model)
        for hook in self._hooks:
            hook.remove()
        if self._optimizer is not None:
            _remove(self._optimizer, added)  # their groups stay, empty, since the scheduler counts them
        if self._optimizer_lacks_weights:
            self._trainer.optimizer = None
        # DDP's wrapper would go on waiting for the operators' gradients.
        self._trainer.model_wrapped = self._trainer.model


@torch.compiler.disable
def _require_gradient(embeddings: nn.Module, args: tuple, output: Tensor) -> None:
    if torch.is_grad_enabled():
        output.requires_grad_()


def _remove(optimizer: Optimizer, parameters: Iterable[Tensor]) -> None:
    unwanted = set()
    for parameter in parameters:
        unwanted.add(id(parameter))
        optimizer.state.pop(parameter, None)
    for group in optimizer.param_groups:
        kept = [place for place, parameter in enumerate(group["params"]) if id(parameter) not in unwanted]
        for key in {"params", "param_names"} & set(group):
            group[key] = [group[key][place] for place in kept]

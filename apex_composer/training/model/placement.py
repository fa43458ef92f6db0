"""Placing a model's weights on the ranks: FSDP's sharding, bf16 for frozen weights, and when shards are gathered.

FSDP shards Q, K, V, gate and up along their input features, and O and down along their output features. Every rank
then holds a part of every unit's weights, so APEX needs only one all-reduce a step, for the operator's gradient.
"""

from typing import Any

import torch
import torch.distributed as dist
from composer import Callback, Logger, State
from torch import Tensor, nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, set_model_state_dict
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import DTensor, distribute_tensor

from apex_composer.compat.torch.distributed import (
    allow_narrow_frozen_weights,
    average_over_gloo,
    give_cpu_streams_events,
)
from apex_composer.errors import UserError
from apex_composer.model.decoder import EXPERTS, decoder_layers, other_kind
from apex_composer.parallel import keep_exact
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods import method_of
from apex_composer.training.model.memory import Kept
from apex_composer.training.ranks import is_first, torch_device


class Placement(Callback):
    """Sets up FSDP and mixed precision, and tells FSDP before each microbatch what to gather and reduce.

    Call `shard`, and then build the Trainer with this callback. Composer leaves a sharded model as it is.
    """

    def __init__(self, model: nn.Module, hardware: Hardware, kept: Kept) -> None:
        self._model: Any = model
        self._hardware = hardware
        self._kept = kept
        self._exact = {}
        # A 4-bit base is narrow when it has loaded, and its exact values are on disk.
        if hardware.bf16 and not hardware.recipe.method.quantised:
            self._exact = narrow_frozen_weights(model)
        if hardware.ranks > 1:
            for layer in decoder_layers(model):
                for block in layer.children():
                    if other_kind(block) == EXPERTS:
                        block.register_forward_hook(_with_idle_experts)

    def shard(self, optimizer: torch.optim.Optimizer) -> None:
        """If the run uses FSDP, shard the model, and give the optimizer the new parameters."""
        hardware = self._hardware
        if not hardware.fsdp:
            return
        model = self._model
        layers = decoder_layers(model)
        in_layers = [parameter for layer in layers for parameter in layer.parameters()]
        if len(set(in_layers)) < len(in_layers):
            raise UserError(
                "This model's layers share weights, which FSDP cannot shard. Use `parallelism: ddp`."
            )
        names = {parameter: name for name, parameter in model.named_parameters()}
        weights = model.state_dict() if is_first() else {}  # These stay on the host.
        average_over_gloo()
        allow_narrow_frozen_weights()
        give_cpu_streams_events()
        options: dict[str, Any] = {"mesh": hardware.mesh.for_fsdp(torch_device())}
        if hardware.bf16:
            options["mp_policy"] = MixedPrecisionPolicy(
                param_dtype=torch.bfloat16, reduce_dtype=torch.float32
            )
        if hardware.ranks > 1:
            options |= method_of(hardware.recipe).sharding(model, hardware.shards)

        # Each decoder layer is a unit. The root unit has the rest, so tied embeddings stay together.
        for unit in (*layers, model):
            unsharded = {parameter for parameter in unit.parameters() if not isinstance(parameter, DTensor)}
            # The root is needed again as soon as the backward pass begins.
            fully_shard(unit, reshard_after_forward=unit is not model and not self._kept.weights, **options)
            # FSDP has moved these to the device. As the optimizer has them, they would add up to the whole model.
            for parameter in unsharded - set(unit.parameters()):
                parameter.data = parameter.new_empty(0)

        if hardware.ranks > 1:  # Only rank 0 has read the weights, and it gives each rank its shards.
            if is_first():
                model.to(torch_device())  # for the operators, which FSDP ignores
            else:
                model.to_empty(device=torch_device())
            from_first = StateDictOptions(full_state_dict=True, broadcast_from_rank0=True)
            set_model_state_dict(model, weights, options=from_first)
            for buffer in model.buffers():  # A state dict may leave these out.
                dist.broadcast(buffer, src=0)
        for group in optimizer.param_groups:
            group["params"] = [model.get_parameter(names[parameter]) for parameter in group["params"]]

    def init(self, state: State, logger: Logger) -> None:
        """Give each frozen weight its exact values, on the host. Composer's move to the device would drop them."""
        for name in list(self._exact):
            parameter = self._model.get_parameter(name)
            values = self._exact.pop(name)
            if isinstance(parameter, DTensor):  # only rank 0 has read the weights
                if values.is_meta:
                    values = torch.empty_like(values, device=parameter.device)
                values = values.to(parameter.device)
                values = distribute_tensor(values, parameter.device_mesh, parameter.placements).cpu()
            keep_exact(parameter, values)

    def before_train_batch(self, state: State, logger: Logger) -> None:
        self._microbatches_left = self._hardware.device_batch // self._hardware.microbatch

    def before_forward(self, state: State, logger: Logger) -> None:
        if self._hardware.fsdp:
            self._microbatches_left -= 1
            last = self._microbatches_left == 0
            self._model.set_reshard_after_backward(last or not self._kept.weights)
            self._model.set_requires_gradient_sync(last or not self._kept.gradients)
            # This is the reduction between HSDP's replicas. Putting it off takes no memory.
            self._model.set_requires_all_reduce(last)


def _with_idle_experts(block: nn.Module, args: tuple, output: Any) -> Any:
    """Give a gradient, of zero, to experts that no token has reached: DDP and FSDP need the same ones on each rank.

    This is for experts that are modules of their own, as under transformers 4.
    """
    lists = (module for module in block.modules() if isinstance(module, nn.ModuleList))
    entries = [p.flatten()[0] for experts in lists for p in experts.parameters() if p.requires_grad]
    if not entries or not torch.is_grad_enabled():
        return None
    zero = torch.stack(entries).sum() * 0
    if isinstance(output, tuple):
        return output[0] + zero, *output[1:]
    return output + zero


def narrow_frozen_weights(model: nn.Module) -> dict[str, Tensor]:
    """Round the frozen parameters to bf16, which they are multiplied in anyway, and return their former values.

    Checkpoints and fuses use those, so that an export differs from the pretrained model only in what trained.
    """
    exact = {}
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad:
            exact[name] = parameter.data
            parameter.data = parameter.data.bfloat16()
    return exact

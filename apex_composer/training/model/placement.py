"""Placing a model's weights on the ranks: FSDP's sharding, bf16 for frozen weights, and when shards are gathered.

FSDP shards Q, K, V, gate and up along their input features, and O and down along their output features. Every rank
then holds a part of every unit's weights, so APEX needs only one all-reduce a step, for the operator's gradient.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
from composer import Callback, Logger, State
from composer.utils.parallelism import FSDP2Config
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard, distribute_tensor

from apex_composer.compat.composer import frugal_sharding
from apex_composer.compat.torch.distributed import (
    allow_narrow_frozen_weights,
    average_over_gloo,
    give_cpu_streams_events,
)
from apex_composer.method.expansion import Expansion
from apex_composer.model.decoder import EXPERTS, decoder_layers, other_kind
from apex_composer.model.sites import ROWS
from apex_composer.parallel import keep_exact
from apex_composer.training.hardware import Hardware
from apex_composer.training.model.memory import Kept


class Placement(Callback):
    """Sets up FSDP and mixed precision, and tells FSDP before each microbatch what to gather and reduce.

    Build the Trainer inside `sharding`, with `parallelism_config` and this callback. Then call
    `restore_exact_weights`.
    """

    def __init__(self, model: nn.Module, hardware: Hardware, kept: Kept) -> None:
        self._model: Any = model
        self._hardware, self._kept = hardware, kept
        self._exact = narrow_frozen_weights(model) if hardware.bf16 else {}
        for block in (block for layer in decoder_layers(model) for block in layer.children()):
            if hardware.ranks > 1 and other_kind(block) == EXPERTS:
                block.register_forward_hook(_with_idle_experts)

    def parallelism_config(self) -> dict[str, FSDP2Config] | None:
        if not self._hardware.fsdp:
            return None
        average_over_gloo()
        allow_narrow_frozen_weights()
        # Spelt out, as Composer derives it from `precision`, which must be fp32 on a CPU.
        policy = {"param_dtype": "bf16", "reduce_dtype": "fp32"} if self._hardware.bf16 else "FULL"
        return {"fsdp": FSDP2Config(mixed_precision=policy, reshard_after_forward=not self._kept.weights)}

    def sharding(self) -> AbstractContextManager[None]:
        hardware, options = self._hardware, {}
        if hardware.fsdp and hardware.ranks > 1:
            options = _sharding_for_the_operator(self._model, hardware.shards)
            if hardware.shards < hardware.ranks:
                give_cpu_streams_events()
                options["mesh"] = init_device_mesh(
                    "cuda" if torch.cuda.is_available() else "cpu",
                    (hardware.ranks // hardware.shards, hardware.shards),
                    mesh_dim_names=("replicate", "shard"),
                )
        return frugal_sharding(**options)

    def restore_exact_weights(self) -> None:
        """Give each frozen weight its exact values again, on the host, now that FSDP has made new parameters."""
        for name in list(self._exact):
            parameter, values = self._model.get_parameter(name), self._exact.pop(name)
            if isinstance(parameter, DTensor):  # only rank 0 has read the weights
                device = parameter.device
                values = torch.empty_like(values, device=device) if values.is_meta else values.to(device)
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
    return (output[0] + zero, *output[1:]) if isinstance(output, tuple) else output + zero


def narrow_frozen_weights(model: nn.Module) -> dict[str, Tensor]:
    """Round the frozen parameters to bf16, which they are multiplied in anyway, and return their former values.

    Checkpoints and fuses use those, so that an export differs from the pretrained model only in what trained.
    """
    exact = {}
    for name, parameter in model.named_parameters():
        if not parameter.requires_grad:
            exact[name], parameter.data = parameter.data, parameter.data.bfloat16()
    return exact


def _sharding_for_the_operator(model: nn.Module, shards: int) -> dict[str, Any]:
    """The options of `fully_shard` with which each rank has the whole operator, and a part of every row of P and N."""
    expansions = [module for module in model.modules() if isinstance(module, Expansion)]
    by_features = {
        id(part.tensor)
        for expansion in expansions
        for part in expansion.parts()
        # FSDP pads only along the first axis, where O and down have their features already.
        if part.axis == ROWS and part.tensor.ndim == 2 and part.tensor.shape[1] % shards == 0
    }
    return {
        "shard_placement_fn": lambda parameter: Shard(1) if id(parameter) in by_features else None,
        "ignored_params": {p for expansion in expansions for p in expansion.operator_parameters()},
    }

"""`method.quantize: nf4`: the layers' frozen projections in 4 bits, as in QLoRA (Dettmers et al., 2023).

Only the live model is quantised. Checkpoints hold the original weights, as checkpoints/originals.py describes.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from transformers.pytorch_utils import Conv1D

from apex_composer.compat.torchao_nf4 import Packed, empty_packed, has_nf4, pack, unpack
from apex_composer.errors import UserError
from apex_composer.model.decoder import EXPERTS, decoder_layers, other_kind
from apex_composer.model.slices import compute_dtype
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.hardware import Hardware
from apex_composer.training.methods.lora import adaptable

_WITHOUT = "`method.quantize=null`"


class NF4Linear(nn.Module):
    """Takes the place of a frozen nn.Linear or Conv1D. Its parts are parameters, so that FSDP shards them."""

    def __init__(self, linear: Any) -> None:
        super().__init__()
        self.shape = tuple(linear.weight.shape)
        self.transposed = isinstance(linear, Conv1D)
        self.bias = linear.bias
        empty = empty_packed(linear.weight.numel(), linear.weight.device)
        self.codes, self.scales, self.constants = (nn.Parameter(part, requires_grad=False) for part in empty)

    @property
    def packed(self) -> Packed:
        return Packed(self.codes, self.scales, self.constants)

    @property
    def weight(self) -> Tensor:
        """For a model's code that looks at a projection's weight."""
        return unpack(*self.packed, self.shape)

    def fill(self, weight: Tensor) -> None:
        """Quantise the original weight, on the device that it is on."""
        for parameter, values in zip(self.packed, pack(weight), strict=True):
            parameter.copy_(values)

    def matrix(self, dtype: torch.dtype, *packed: Tensor) -> Tensor:
        """Dequantise to (inputs, outputs)."""
        weight = unpack(*Packed(*packed), self.shape).to(dtype)
        return weight if self.transposed else weight.T

    def forward(self, input: Tensor) -> Tensor:
        input = input.to(compute_dtype(input))
        if torch.compiler.is_compiling():
            # The compiler would merge `_Product`'s two dequantisings, and keep the result.
            output = input @ checkpoint(self.matrix, input.dtype, *self.packed, use_reentrant=False)
        else:
            output = _Product.apply(input, self, *self.packed)
        if self.bias is None:
            return output
        return output + self.bias.to(output.dtype)

    def with_original(self, weight: Tensor, input: Tensor) -> Tensor:
        """Compute the output that `weight` gives in place of the quantised one."""
        return F.linear(input, weight.T if self.transposed else weight, self.bias)


class _Product(torch.autograd.Function):
    """Keeps only the 4 bits for the backward pass, which dequantises them again."""

    @staticmethod
    def forward(ctx: Any, input: Tensor, linear: NF4Linear, *packed: Tensor) -> Tensor:
        ctx.linear = linear
        ctx.save_for_backward(*packed)
        return input @ linear.matrix(input.dtype, *packed)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return grad @ ctx.linear.matrix(grad.dtype, *ctx.saved_tensors).T, None, None, None, None


def is_quantised(model: nn.Module) -> bool:
    return any(isinstance(module, NF4Linear) for module in model.modules())


def to_quantise(model: nn.Module) -> dict[str, Any]:
    """Return the projections that go into 4 bits, by name: all that could have an adapter, whatever `targets` is."""
    return {name: linear for name, linear in adaptable(model).items() if ".lora_" not in name}


def check_four_bits(recipe: Recipe, model: nn.Module) -> None:
    """Refuse a plain model that a 4-bit base cannot serve. This needs no torchao."""
    refusal = f"`method.quantize` cannot be used with {recipe.model.name_or_path}"
    if any(other_kind(block) == EXPERTS for layer in decoder_layers(model) for block in layer.children()):
        raise UserError(f"{refusal}: its experts, which are most of it, would stay whole. Use {_WITHOUT}.")
    for name, linear in to_quantise(model).items():
        if type(linear).forward not in (nn.Linear.forward, Conv1D.forward):
            raise UserError(f"{refusal}: its {name} is a {type(linear).__name__}. Use {_WITHOUT}.")


def check_machine_for_four_bits(hardware: Hardware) -> None:
    too_old = hardware.fsdp and torch.__version__ < "2.13"  # the first that was tried with integer parameters
    if too_old or not has_nf4():
        raise UserError(
            "`method.quantize` needs torchao 0.18 or later, and under FSDP torch 2.13, which the pinned stack lacks. "
            f"In apex-composer's folder, `python3 run.py install` puts the current stack into .venv. Or use {_WITHOUT}."
        )

"""LoRA, DoRA and PiSSA through peft, on every projection of the decoder layers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from transformers.pytorch_utils import Conv1D

from apex_composer.model.budgets import count
from apex_composer.model.decoder import EXPERTS, RECURRENT, decoder_layers, other_kind
from apex_composer.training.methods.base import Method

ADAPTER = "default"


class Lora(Method):
    def freezes_embeddings(self) -> bool:
        return True

    def attach(self, model: nn.Module, *, fresh: bool) -> str:
        """Add the adapters. Unless `fresh`, values will be loaded, so PiSSA skips its SVD."""
        from peft import LoraConfig, inject_adapter_in_model

        linears, keys, kind = adaptable(model), self.keys, self.keys.name
        rank = keys.rank or rank_for(model, list(linears.values()), keys.trainable, kind)
        if kind == "pissa" and rank > (most := min(min(linear.weight.shape) for linear in linears.values())):
            asked = f"rank is {rank}" if keys.rank else f"trainable is {keys.trainable:g}, or rank {rank}"
            raise ValueError(f"{asked}, but a projection has only {most} singular values. Lower it.")
        config = LoraConfig(
            r=rank,
            lora_alpha=keys.alpha or rank,
            target_modules=list(linears),
            fan_in_fan_out=any(isinstance(linear, Conv1D) for linear in linears.values()),
            use_dora=kind == "dora",
            # The randomised decomposition: the full one takes hours for a 7B model on a CPU.
            init_lora_weights="pissa_niter_16" if kind == "pissa" and fresh else True,  # type: ignore[arg-type]
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            inject_adapter_in_model(config, model, ADAPTER)
        return f"rank {rank}"

    @staticmethod
    def merge(part: nn.Module) -> None:
        for name, adapter in adapters_of(part).items():
            adapter.merge()
            part.set_submodule(name, adapter.get_base_layer())


def adaptable(model: Any) -> dict[str, Any]:
    """Return the projections that get adapters, by name. GPT-2's are Conv1D, an nn.Linear with a transposed weight.

    Experts are left out, as each sees few tokens. So are a recurrent block's inner projections, whose
    weights its fused kernel reads without calling them.
    """
    chosen, hidden = set(), model.get_input_embeddings().weight.shape[1]
    for block in (block for layer in decoder_layers(model) for block in layer.children()):
        kind = other_kind(block)
        for name, module in block.named_modules() if kind != EXPERTS else ():
            inner = kind == RECURRENT and (name == "out_proj" or getattr(module, "in_features", 0) != hidden)
            if isinstance(module, nn.Linear | Conv1D) and not inner:
                chosen.add(module)
    if not chosen:
        raise ValueError("The model's layers have no linear projection to adapt. Use `method.name: full`.")
    return {name: module for name, module in model.named_modules() if module in chosen}


def rank_for(model: nn.Module, linears: Sequence[Any], trainable: float, kind: str) -> int:
    """Return the largest rank at which the adapters fit in the budget."""
    total = count(model)
    a_rank = sum(sum(linear.weight.shape) for linear in linears)
    magnitudes = sum(m.weight.shape[isinstance(m, Conv1D)] for m in linears) if kind == "dora" else 0
    rank = int((trainable * total - magnitudes) // a_rank)
    if rank < 1:
        raise ValueError(
            f"trainable is {trainable:g}, but rank 1 takes {(a_rank + magnitudes) / total:.2g}. Raise it."
        )
    return rank


def adapters_of(model: nn.Module) -> dict[str, Any]:
    """Return peft's layers, by the names of the projections that they wrap."""
    from peft.tuners.lora import LoraLayer

    return {name: module for name, module in model.named_modules() if isinstance(module, LoraLayer)}

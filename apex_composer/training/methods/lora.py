"""LoRA, DoRA and PiSSA through peft, on the projections of the decoder layers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from apex_composer.model.budgets import count
from apex_composer.model.decoder import EXPERTS, RECURRENT, decoder_layers, other_kind
from apex_composer.parallel import gathered
from apex_composer.training.methods.base import Method

ADAPTER = "default"


class Lora(Method):
    def freezes_embeddings(self) -> bool:
        return True

    def attach(self, model: nn.Module, *, fresh: bool) -> str:
        """Add the adapters. Unless `fresh`, values will be loaded, so PiSSA skips its SVD."""
        from peft import LoraConfig, inject_adapter_in_model

        linears = adaptable(model)
        if self.keys.targets:
            linears = _named(linears, self.keys.targets)
        rank = self.keys.rank or self._rank_that_fits(model, list(linears.values()))
        start: Any = True  # peft's usual one
        if self.keys.name == "pissa":
            most = min(min(linear.weight.shape) for linear in linears.values())
            if rank > most:
                asked = f"rank is {rank}"
                if not self.keys.rank:
                    asked = f"trainable is {self.keys.trainable:g}, or rank {rank}"
                raise ValueError(f"{asked}, but a projection has only {most} singular values. Lower it.")
            if fresh:  # The SVD is randomised, since the full one takes hours for a 7B model on a CPU.
                start = "pissa_niter_16"
        config = LoraConfig(
            r=rank,
            lora_alpha=self.keys.alpha or rank,
            lora_dropout=self.keys.dropout,
            target_modules=list(linears),
            fan_in_fan_out=any(isinstance(linear, Conv1D) for linear in linears.values()),
            use_dora=self.keys.name == "dora",
            init_lora_weights=start,
        )
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.seed)
            inject_adapter_in_model(config, model, ADAPTER)
        note = f"rank {rank}"
        if self.keys.targets:
            note += f" on {', '.join(self.keys.targets)}"
        if self.keys.dropout:
            note += f", dropout {self.keys.dropout:g}"
        if self.keys.quantize:
            note += f", over a 4-bit base ({self.keys.quantize})"
        return note

    def _rank_that_fits(self, model: nn.Module, linears: Sequence[Any]) -> int:
        total = count(model)
        a_rank = sum(sum(linear.weight.shape) for linear in linears)
        magnitudes = 0
        if self.keys.name == "dora":  # one for each output, which is a column of a Conv1D
            magnitudes = sum(linear.weight.shape[int(isinstance(linear, Conv1D))] for linear in linears)
        rank = int((self.keys.trainable * total - magnitudes) // a_rank)
        if rank < 1:
            least = (a_rank + magnitudes) / total
            raise ValueError(f"trainable is {self.keys.trainable:g}, but rank 1 takes {least:.2g}. Raise it.")
        return rank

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
    chosen = set()
    hidden = model.get_input_embeddings().weight.shape[1]
    for block in (block for layer in decoder_layers(model) for block in layer.children()):
        kind = other_kind(block)
        if kind == EXPERTS:
            continue
        for name, module in block.named_modules():
            inner = kind == RECURRENT and (name == "out_proj" or getattr(module, "in_features", 0) != hidden)
            if isinstance(module, nn.Linear | Conv1D) and not inner:
                chosen.add(module)
    if not chosen:
        raise ValueError("The model's layers have no linear projection to adapt. Use `method.name: full`.")
    return {name: module for name, module in model.named_modules() if module in chosen}


def _named(linears: dict[str, Any], targets: Sequence[str]) -> dict[str, Any]:
    """Return the projections whose names end in one of the `targets`, as peft reads a list of names."""
    chosen = set()
    for target in targets:
        found = {name for name in linears if f".{name}".endswith(f".{target}")}
        if not found:
            names = dict.fromkeys(name.rpartition(".")[2] for name in linears)
            raise ValueError(
                f"targets has {target!r}, which names no projection that can be adapted. "
                f"Choose from {', '.join(names)}, or leave `targets` out for all."
            )
        chosen |= found
    return {name: linear for name, linear in linears.items() if name in chosen}


def with_adapter(adapter: Any, weight: Tensor) -> Tensor:
    """Return a projection's whole `weight` plus what its adapter, which may be sharded, has learnt."""
    a = gathered(adapter.lora_A[ADAPTER].weight)
    b = gathered(adapter.lora_B[ADAPTER].weight)
    learnt = adapter.scaling[ADAPTER] * b @ a
    return weight + (learnt.T if adapter.fan_in_fan_out else learnt)


def adapters_of(model: nn.Module) -> dict[str, Any]:
    """Return peft's layers, by the names of the projections that they wrap."""
    from peft.tuners.lora import LoraLayer

    return {name: module for name, module in model.named_modules() if isinstance(module, LoraLayer)}

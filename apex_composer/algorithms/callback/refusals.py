"""The set-ups of a `Trainer` in which APEX would fail late, or do the wrong thing in silence."""

from collections.abc import Iterator
from typing import Any

from torch import nn
from torch.distributed.fsdp import CPUOffloadPolicy

from apex_composer.method.settings import Settings

_USE_DDP_OR_FSDP2 = "Use DDP, or FSDP2 (`fsdp_version: 2` in accelerate's config)."


def check_trainer(trainer: Any, model: nn.Module, settings: Settings) -> None:
    for what, remedy in _obstacles(trainer, model, settings):
        raise ValueError(f"APEXCallback does not work with {what}. {remedy}")


def _obstacles(trainer: Any, model: nn.Module, settings: Settings) -> Iterator[tuple[str, str]]:
    """Yield each feature of the `Trainer` that APEX cannot work with, and the remedy."""
    args = trainer.args
    accelerator = trainer.accelerator
    if getattr(model, "peft_config", None):
        yield (
            "PEFT adapters, since APEX trains the projections themselves",
            "Merge or drop them; to train a share of the parameters, use APEXCallback(trainable=...).",
        )
    if getattr(model, "is_quantized", False):
        yield "a quantised model", "Load it in fp32 or bf16."
    if trainer.is_deepspeed_enabled:
        yield "DeepSpeed", _USE_DDP_OR_FSDP2
    if name := {"MEGATRON_LM": "Megatron-LM", "XLA": "XLA"}.get(accelerator.distributed_type.value):
        yield name, _USE_DDP_OR_FSDP2
    if trainer.is_fsdp_enabled:
        if accelerator.state.fsdp_plugin.fsdp_version != 2:
            yield "FSDP1", _USE_DDP_OR_FSDP2
        if isinstance(accelerator.state.fsdp_plugin.cpu_offload, CPUOffloadPolicy):
            yield "FSDP's CPU offloading", "Turn it off."
    for size, kind in {"tp_size": "tensor", "cp_size": "context", "sp_size": "sequence"}.items():
        if any((getattr(each, size, 1) or 1) > 1 for each in (accelerator.parallelism_config, model)):
            yield f"{kind} parallelism", _USE_DDP_OR_FSDP2
    if getattr(model, "is_distributed_loading_by_transformers", False):
        yield (
            "a model that was sharded as it loaded",
            "Drop `distributed_config`, and let the Trainer shard it.",
        )
    if args.n_gpu > 1:
        yield (
            "DataParallel, which the Trainer uses when one process sees several GPUs",
            "Launch with torchrun, or name one GPU in CUDA_VISIBLE_DEVICES.",
        )
    if len({str(device) for device in (getattr(model, "hf_device_map", None) or {}).values()}) > 1:
        yield "a `device_map` over several devices", _USE_DDP_OR_FSDP2
    optimizer = getattr(args.optim, "value", args.optim)
    unsuitable = {  # by a part of their name
        ("layerwise", "lomo"): "updates the weights inside the backward pass",
        ("schedule_free",): "moves the weights between steps",
    }
    if settings.budgeted:
        unsuitable["8bit", "4bit"] = (
            "quantises the moments that a budget (`trainable`) must move from row to row"
        )
    for parts, reason in unsuitable.items():
        if trainer.optimizer is None and any(part in optimizer for part in parts):
            yield f"optim={optimizer!r}, which {reason}", "Use another, such as 'adamw_torch'."
    unfused = {(args.liger_kernel_config or {}).get(name) for name in ("swiglu", "geglu")}
    if args.use_liger_kernel and False not in unfused:
        yield (
            "Liger's fused FFN, which hides the activations that vote",
            "Set liger_kernel_config={'swiglu': False} ('geglu' for Gemma).",
        )

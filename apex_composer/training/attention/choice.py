"""Which attention a run uses: the first kernel, in a fixed order, that passes a trial on every rank."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

import torch
from composer.utils import dist

from apex_composer.compat.transformers.running import supports
from apex_composer.errors import UserError
from apex_composer.training.attention import kernels
from apex_composer.training.attention.interface import Attention
from apex_composer.training.attention.kernels import Kernel
from apex_composer.training.attention.trial import Trial
from apex_composer.training.families import changes_scores, is_tuned
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.ranks import first_of_any_rank

_TRIAL_TOKENS = 16_384  # at most, which bounds the trial's time and memory
_CUDNN_GENERATIONS = (9, 10)  # Hopper and Blackwell. The flash kernels were designed for Ampere.
_FLASH_ATTN = "flash_attention_2"


@dataclass(frozen=True)
class Choice:
    implementation: str  # what transformers takes as `attn_implementation`
    description: str  # for the log: what was chosen, and why


def choose_attention(
    hardware: Hardware, config: Any, batch_format: BatchFormat, device: torch.device, *, compiling: bool
) -> Choice:
    """Try the kernels that the recipe allows, at the run's shapes. Every rank must call it, and all agree."""
    wanted = hardware.recipe.model.attn_implementation
    tuned = is_tuned(config)
    if wanted == "sdpa" and not tuned and not supports(config, "sdpa"):
        raise UserError(
            f"`model.attn_implementation` is sdpa, which transformers lacks for `{config.model_type}`. Use `auto`."
        )
    if wanted == "eager" or (wanted == "sdpa" and not tuned):
        return Choice(wanted, f"{wanted} (as the recipe asks)")
    if not hardware.gpu:
        return _without_kernels(wanted, config, batch_format, "flash-attn needs a GPU, as cuDNN does")
    if not hardware.bf16:
        return _without_kernels(wanted, config, batch_format, "flash-attn needs bf16, as cuDNN does")
    rows = min(hardware.microbatch, max(1, _TRIAL_TOKENS // batch_format.seq_len))
    trial = Trial(config, device, rows, batch_format.seq_len)
    if tuned:
        return _among_kernels(wanted, trial, batch_format, compiling)
    if not supports(config, "flash_attn"):
        obstacle = f"transformers has no flash-attn for `{config.model_type}`"
        return _without_kernels(wanted, config, batch_format, obstacle)
    kernel, reason = first_working([kernels.FLASH_ATTN], trial)
    if kernel is None:
        return _without_kernels(wanted, config, batch_format, reason)
    return Choice(_FLASH_ATTN, f"{_FLASH_ATTN} ({reason})")


def _without_kernels(wanted: str, config: Any, batch_format: BatchFormat, obstacle: str) -> Choice:
    """Choose the plain attention that works everywhere, since `obstacle` rules out the fast kernels."""
    _refuse_if_asked_for(wanted, obstacle)
    reason = "as the recipe asks" if wanted == "sdpa" else obstacle
    if is_tuned(config):
        return Choice(Attention(batch_format.seq_len).register(), f"sdpa ({reason})")
    if supports(config, "sdpa"):
        return Choice("sdpa", f"sdpa ({reason})")
    return Choice("eager", f"eager ({reason})")


def _among_kernels(wanted: str, trial: Trial, batch_format: BatchFormat, compiling: bool) -> Choice:
    """Choose a kernel for whole rows and one for documents or sliding windows, if the run needs that kind."""
    config = trial.config
    attention = Attention(batch_format.seq_len)
    notes = []

    def choose(from_torch: list[Kernel], flash_attn: Kernel, otherwise: Kernel, trial: Trial) -> Kernel:
        allowed = {"auto": [*from_torch, flash_attn], "sdpa": from_torch, _FLASH_ATTN: [flash_attn]}[wanted]
        kernel, reason = first_working(allowed, trial, compiling=compiling, varying=batch_format.padded)
        if kernel is None:
            _refuse_if_asked_for(wanted, reason)
            kernel = otherwise
        notes.append(f"{kernel.name} ({reason})")
        return kernel

    window = getattr(config, "sliding_window", None) or batch_format.seq_len
    kinds = getattr(config, "layer_types", None) or ["sliding_attention"]
    windowed = [kind == "sliding_attention" and window < batch_format.seq_len for kind in kinds]
    no_plain_layer = changes_scores(config) or batch_format.documents
    if not no_plain_layer and not all(windowed):
        from_torch = [kernels.SDPA_FLASH]
        if not batch_format.padded:  # cuDNN would build a plan for each new length
            from_torch.append(kernels.CUDNN)
        if wanted == "auto" and _suits_cudnn(trial.device):
            from_torch.reverse()
        kernel = choose(from_torch, kernels.FLASH_ATTN, kernels.SDPA, trial)
        attention = replace(attention, for_rows=kernel)
    if no_plain_layer or any(windowed):
        trial = replace(trial, documents=batch_format.documents)
        if any(windowed):
            trial = replace(trial, window=window)
        from_torch = [kernels.FLEX] if changes_scores(config) else [kernels.TORCH_VARLEN]
        kernel = choose(from_torch, kernels.FLASH_ATTN_VARLEN, kernels.ONE_BY_ONE, trial)
        attention = replace(attention, for_documents=kernel)
    return Choice(attention.register(), " and, for sliding windows, ".join(notes))


def _suits_cudnn(device: torch.device) -> bool:
    """Whether every rank's GPU is of a generation on which cuDNN is tried first."""
    suits = device.type == "cuda" and torch.cuda.get_device_capability(device)[0] in _CUDNN_GENERATIONS
    return all(dist.all_gather_object(suits))


def first_working(
    candidates: Sequence[Kernel], trial: Trial, *, compiling: bool = False, varying: bool = False
) -> tuple[Kernel | None, str]:
    """Return the first kernel that is correct on every rank, or None, and why those before it were passed over."""
    notes = []
    between_graphs = None  # the first that works only uncompiled, in case none can be compiled
    for kernel in candidates:
        if failure := first_of_any_rank(_why_absent(kernel, compiling) or trial.failure(kernel)):
            notes.append(f"{kernel.name}: {failure}")
        elif compiling and (failure := first_of_any_rank(trial.failure_compiled(kernel, varying=varying))):
            notes.append(f"{kernel.name}: not when compiled: {failure}")
            if not between_graphs and not kernel.needs_compiler:
                between_graphs = replace(kernel, run=torch.compiler.disable(kernel.run))
        else:
            return kernel, "; ".join(notes) or "it passed its trial"
    return between_graphs, "; ".join(notes)


def _why_absent(kernel: Kernel, compiling: bool) -> str | None:
    if kernel in (kernels.FLASH_ATTN, kernels.FLASH_ATTN_VARLEN) and find_spec("flash_attn") is None:
        return "not installed"
    if kernel.needs_compiler and not compiling:
        return "it needs compilation"
    return None


def _refuse_if_asked_for(wanted: str, obstacle: str) -> None:
    if wanted == _FLASH_ATTN:
        raise UserError(
            f"`model.attn_implementation` is {wanted}, which cannot run here ({obstacle}). Use `auto`."
        )

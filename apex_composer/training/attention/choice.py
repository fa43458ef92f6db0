"""Which attention a run uses: the first kernel, in a fixed order, that passes a trial on every rank."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from composer.utils import dist
from torch import Tensor

from apex_composer.compat.transformers.running import supports
from apex_composer.errors import UserError
from apex_composer.training.attention import kernels
from apex_composer.training.attention.documents import Documents
from apex_composer.training.attention.heads import kv_copies
from apex_composer.training.attention.interface import Attention, run_kernel
from apex_composer.training.attention.kernels import Kernel, Options
from apex_composer.training.families import SINK_FAMILIES, changes_scores, has_our_attention
from apex_composer.training.hardware import Hardware
from apex_composer.training.microbatches import BatchFormat
from apex_composer.training.model.compilation import first_line
from apex_composer.training.ranks import first_of_any_rank

_TRIAL_TOKENS = 16_384  # at most, which bounds the trial's time and memory
_TOLERANCE = 0.05  # of the norm; bf16 rounding gives under 0.01, and a wrong mask or scale far more
_CUDNN_GENERATIONS = (9, 10)  # Hopper and Blackwell. The flash kernels were designed for Ampere.
_FLASH_ATTN = "flash_attention_2"


@dataclass(frozen=True)
class Choice:
    implementation: str  # what transformers takes as `attn_implementation`
    description: str  # for the log: what was chosen, and why


@dataclass(frozen=True)
class Trial:
    """A test for kernels: random bf16 inputs of a run's shapes, and plain SDPA's results for them in fp32."""

    config: Any
    device: torch.device
    rows: int
    length: int
    documents: bool = False
    window: int | None = None
    context: int = 1  # the ranks among which the heads are divided

    def failure(self, kernel: Kernel, *, compiled: bool = False, varying: bool = False) -> str | None:
        """Return why the kernel cannot be used, or None if its output and its gradients are right."""

        def attend(*inputs: Any) -> Tensor:
            return run_kernel(kernel, *inputs)

        if compiled:  # A kernel that works alone can still fail inside a compiled function.
            attend = torch.compile(attend, dynamic=varying or None, fullgraph=True)
        # A missing kernel, a broken import and a compiler's fault each raise an error of another class.
        try:
            with warnings.catch_warnings(action="ignore"):  # SDPA warns of each kernel that it passes over
                pairs = zip(self._pass(attend, torch.bfloat16), self._expected, strict=True)
                errors = [(got - wanted).norm() / wanted.norm() for got, wanted in pairs]
                worst = torch.stack(errors).max().item()
        except Exception as error:
            return first_line(error)
        return None if worst < _TOLERANCE else f"its results are off by {worst:.0%}"

    @cached_property
    def _expected(self) -> list[Tensor]:
        return self._pass(kernels.ONE_BY_ONE.run, torch.float32)

    def _pass(self, attend: Callable[..., Tensor], dtype: torch.dtype) -> list[Tensor]:
        """Return the output and the gradients of the queries, keys and values. Each call has the same inputs."""
        config = self.config
        heads = config.num_attention_heads
        kv_heads = getattr(config, "num_key_value_heads", None) or heads
        head_size = getattr(config, "head_dim", None) or config.hidden_size // heads
        kv_heads = kv_heads * kv_copies(kv_heads, self.context) // self.context
        heads //= self.context
        generator = torch.Generator(self.device).manual_seed(0)
        shapes = [(self.rows, self.length, n, head_size) for n in (heads, kv_heads, kv_heads, heads)]
        drawn = (torch.randn(shape, generator=generator, device=self.device).bfloat16() for shape in shapes)
        *inputs, output_grad = (each.to(dtype) for each in drawn)
        inputs = [each.transpose(1, 2).detach().requires_grad_() for each in inputs]  # projections' layout

        # Sharp scores, a narrow window, a low cap and deep sinks, so that a kernel which ignores one is far off.
        options = Options(scale=2 / math.sqrt(head_size))
        if self.window:
            options = options._replace(window=min(self.window, max(2, self.length // 4)))
        if config.model_type in SINK_FAMILIES:
            options = options._replace(sinks=torch.linspace(2, 8, heads, device=self.device))
        elif changes_scores(config):
            options = options._replace(cap=2.0)
        if self.documents:  # of unequal lengths: a half, a third and a sixth of each row
            positions = torch.ones(self.rows, self.length)  # Only the zeros matter.
            positions[:, [0, self.length // 2, 5 * self.length // 6]] = 0
            options = options._replace(documents=Documents.of(positions).to(self.device))
        output = attend(*inputs, options)
        return [output.detach(), *torch.autograd.grad(output, inputs, output_grad)]


def choose_attention(
    hardware: Hardware, config: Any, batch_format: BatchFormat, device: torch.device, *, compiling: bool
) -> Choice:
    """Try the kernels that the recipe allows, at the run's shapes. Every rank must call it, and all agree."""
    wanted = hardware.recipe.model.attn_implementation
    tuned = has_our_attention(hardware, config)
    if wanted == "sdpa" and not tuned and not supports(config, "sdpa"):
        raise UserError(
            f"`model.attn_implementation` is sdpa, which transformers lacks for `{config.model_type}`. Use `auto`."
        )
    if wanted == "eager" or (wanted == "sdpa" and not tuned):
        return Choice(wanted, f"{wanted} (as the recipe asks)")
    rows = min(hardware.microbatch, max(1, _TRIAL_TOKENS // batch_format.seq_len))
    trial = Trial(config, device, rows, batch_format.seq_len, context=hardware.context)
    if not hardware.gpu:
        reason = "flash-attn needs a GPU, as cuDNN does"
    elif not hardware.bf16:
        reason = "flash-attn needs bf16, as cuDNN does"
    elif tuned:
        return _among_kernels(wanted, trial, batch_format, compiling)
    elif not supports(config, "flash_attn"):
        reason = f"transformers has no flash-attn for `{config.model_type}`"
    else:
        kernel, reason = first_working([kernels.FLASH_ATTN], trial)
        if kernel:
            return Choice(_FLASH_ATTN, f"{_FLASH_ATTN} ({reason})")

    # The fast kernels are ruled out, which leaves the plain attention that works everywhere.
    _refuse_if_asked_for(wanted, reason)
    if wanted == "sdpa":
        reason = "as the recipe asks"
    if tuned:
        return Choice(Attention(batch_format.seq_len).register(), f"sdpa ({reason})")
    plain = "sdpa" if supports(config, "sdpa") else "eager"
    return Choice(plain, f"{plain} ({reason})")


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
        generation = trial.device.type == "cuda" and torch.cuda.get_device_capability(trial.device)[0]
        if wanted == "auto" and all(dist.all_gather_object(generation in _CUDNN_GENERATIONS)):
            from_torch.reverse()
        kernel = choose(from_torch, kernels.FLASH_ATTN, kernels.SDPA, trial)
        attention = replace(attention, for_rows=kernel)
    if no_plain_layer or any(windowed):
        trial = replace(trial, documents=batch_format.documents, window=window if any(windowed) else None)
        from_torch = [kernels.FLEX] if changes_scores(config) else [kernels.TORCH_VARLEN]
        kernel = choose(from_torch, kernels.FLASH_ATTN_VARLEN, kernels.ONE_BY_ONE, trial)
        attention = replace(attention, for_documents=kernel)
    return Choice(attention.register(), " and, for sliding windows, ".join(notes))


def first_working(
    candidates: Sequence[Kernel], trial: Trial, *, compiling: bool = False, varying: bool = False
) -> tuple[Kernel | None, str]:
    """Return the first kernel that is correct on every rank, or None, and why those before it were passed over."""
    notes = []
    between_graphs = None  # the first that works only uncompiled, in case none can be compiled
    for kernel in candidates:
        if kernel.needs_compiler and not compiling:
            notes.append(f"{kernel.name}: it needs compilation")
        elif failure := first_of_any_rank(trial.failure(kernel)):
            notes.append(f"{kernel.name}: {failure}")
        elif compiling and (
            failure := first_of_any_rank(trial.failure(kernel, compiled=True, varying=varying))
        ):
            notes.append(f"{kernel.name}: not when compiled: {failure}")
            if not between_graphs and not kernel.needs_compiler:
                between_graphs = replace(kernel, run=torch.compiler.disable(kernel.run))
        else:
            return kernel, "; ".join(notes) or "it passed its trial"
    return between_graphs, "; ".join(notes)


def _refuse_if_asked_for(wanted: str, obstacle: str) -> None:
    if wanted == _FLASH_ATTN:
        raise UserError(
            f"`model.attn_implementation` is {wanted}, which cannot run here ({obstacle}). Use `auto`."
        )

"""Trying an attention kernel on this machine before a run depends on it."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from apex_composer.training.attention.documents import Documents
from apex_composer.training.attention.interface import run_kernel
from apex_composer.training.attention.kernels import ONE_BY_ONE, Kernel, Options
from apex_composer.training.families import SINK_FAMILIES, changes_scores
from apex_composer.training.model.compilation import first_line

_TOLERANCE = 0.05  # of the norm; bf16 rounding gives under 0.01, and a wrong mask or scale far more


@dataclass(frozen=True)
class Trial:
    """A test for kernels: random bf16 inputs of a run's shapes, and plain SDPA's results for them in fp32."""

    config: Any
    device: torch.device
    rows: int
    length: int
    documents: bool = False
    window: int | None = None

    def failure(self, kernel: Kernel) -> str | None:
        """Return why the kernel cannot be used, or None if its output and its gradients are right."""
        return self._failure_of(partial(run_kernel, kernel))

    def failure_compiled(self, kernel: Kernel, *, varying: bool) -> str | None:
        """Try the kernel inside a compiled function, where one that works alone can still fail."""
        compiled = torch.compile(
            lambda *inputs: run_kernel(kernel, *inputs), dynamic=varying or None, fullgraph=True
        )
        return self._failure_of(compiled)

    def _failure_of(self, attend: Callable[..., Tensor]) -> str | None:
        # A missing kernel, a broken import and a compiler's fault each raise an error of another class.
        try:
            with warnings.catch_warnings(action="ignore"):  # SDPA warns of each kernel that it passes over
                pairs = zip(self._pass(attend, torch.bfloat16), self._expected, strict=True)
                errors = [(got - wanted).norm() / wanted.norm() for got, wanted in pairs]
                worst = torch.stack(errors).max().item()
        except Exception as error:
            return first_line(error)
        if worst < _TOLERANCE:
            return None
        return f"its results are off by {worst:.0%}"

    def _pass(self, attend: Callable[..., Tensor], dtype: torch.dtype) -> list[Tensor]:
        """The output, and the gradients of the queries, keys and values."""
        *inputs, output_grad = (each.to(dtype) for each in self._inputs)
        inputs = [each.transpose(1, 2).detach().requires_grad_() for each in inputs]
        output = attend(*inputs, self._options)
        return [output.detach(), *torch.autograd.grad(output, inputs, output_grad)]

    @cached_property
    def _expected(self) -> list[Tensor]:
        return self._pass(ONE_BY_ONE.run, torch.float32)

    @cached_property
    def _inputs(self) -> list[Tensor]:
        """Queries, keys, values and the output's gradient, laid out as projections leave them."""
        heads = self.config.num_attention_heads
        kv_heads = getattr(self.config, "num_key_value_heads", None) or heads
        generator = torch.Generator(self.device).manual_seed(0)
        shapes = [(self.rows, self.length, n, self._head_size) for n in (heads, kv_heads, kv_heads, heads)]
        return [torch.randn(shape, generator=generator, device=self.device).bfloat16() for shape in shapes]

    @cached_property
    def _options(self) -> Options:
        documents = None
        if self.documents:
            # Documents of unequal lengths: a half, a third and a sixth of each row.
            starts = torch.tensor([0, self.length // 2, 5 * self.length // 6])
            at = torch.arange(self.length)
            positions = at - starts[torch.bucketize(at, starts, right=True) - 1]
            documents = Documents.of(positions.repeat(self.rows, 1)).to(self.device)
        # Sharp scores, a narrow window, a low cap and deep sinks, so that a kernel which ignores one is far off.
        window = None
        if self.window:
            window = min(self.window, max(2, self.length // 4))
        options = Options(2 / math.sqrt(self._head_size), 0.0, documents, window)
        if self.config.model_type in SINK_FAMILIES:
            sinks = torch.linspace(2, 8, self.config.num_attention_heads, device=self.device)
            return options._replace(sinks=sinks)
        if changes_scores(self.config):
            return options._replace(cap=2.0)
        return options

    @property
    def _head_size(self) -> int:
        config = self.config
        return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads

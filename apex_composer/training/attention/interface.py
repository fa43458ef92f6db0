"""The attention of training, through transformers' `AttentionInterface`."""

import zlib
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from transformers import AttentionInterface

from apex_composer.model.slices import compute_dtype
from apex_composer.parallel import ALONE, ContextGroup
from apex_composer.training.attention.documents import Documents
from apex_composer.training.attention.heads import with_all_heads, with_whole_rows
from apex_composer.training.attention.kernels import ONE_BY_ONE, SDPA, Kernel, Options

PREFIX = "apex_composer"


@dataclass(frozen=True)
class Attention:
    """The attention of a run: one kernel for plain causal rows, and one for documents, windows, caps and sinks.

    transformers builds no mask for an attention that it does not know, and so never waits for the device to
    see whether it could do without one. The model must be given rows padded on the right, and no cache.
    """

    seq_len: int
    for_rows: Kernel = SDPA
    for_documents: Kernel = ONE_BY_ONE

    def register(self) -> str:
        """Register this attention with transformers, and return the name to give as `attn_implementation`."""
        # A checksum, since transformers takes a name with "flash" in it for flash-attn.
        kernels = zlib.crc32(f"{self.for_rows.name}, {self.for_documents.name}".encode())
        name = f"{PREFIX}_{kernels}_{self.seq_len}"
        AttentionInterface.register(name, self.attend)
        return name

    def attend(
        self,
        module: nn.Module,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attention_mask: None,
        *,
        scaling: float,
        dropout: float = 0.0,
        sliding_window: int | None = None,
        documents: Documents | None = None,
        context_group: ContextGroup = ALONE,
        softcap: float | None = None,
        s_aux: Tensor | None = None,
        **unused: Any,
    ) -> tuple[Tensor, None]:
        """Attend for transformers, from (rows, heads, length, head size) to (rows, length, heads, head size)."""
        if key.shape[2] != query.shape[2]:
            raise ValueError("The attention for training takes no cache. Generate with the exported model.")
        if context_group.size > 1:
            query, key, value = with_whole_rows(*_narrowed(query, key, value), context_group)
            if s_aux is not None:
                s_aux = s_aux.chunk(context_group.size)[context_group.rank]
        length = query.shape[2]
        # Comparing with `seq_len` first sends short and long batches down one path, so they share one graph.
        if sliding_window is not None and sliding_window >= self.seq_len and sliding_window >= length:
            sliding_window = None
        if any(each is not None for each in (documents, sliding_window, softcap, s_aux)):
            kernel = self.for_documents
        elif self.for_rows.any_length or length == self.seq_len:
            kernel = self.for_rows
        else:
            kernel = SDPA
        options = Options(scaling, dropout, documents, sliding_window, softcap, s_aux)
        output = run_kernel(kernel, query, key, value, options)
        if context_group.size > 1:
            output = with_all_heads(output, context_group)
        return output, None


def run_kernel(kernel: Kernel, query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    """Run a kernel with all inputs in the compute dtype."""
    return kernel.run(*_narrowed(query, key, value), options)


def _narrowed(query: Tensor, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give all three the compute dtype. Under autocast, RoPE leaves the queries and keys in fp32."""
    dtype = compute_dtype(value)
    return query.to(dtype), key.to(dtype), value.to(dtype)

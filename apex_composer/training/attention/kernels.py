"""Ways to compute causal attention with no length-squared mask.

Each takes queries, keys and values of shape (rows, heads, length, head size), where the keys and values may have
fewer heads, and returns (rows, length, heads, head size). Padding is on the right, where causal attention hides
it from every real token, so none of them needs to know of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.attention.flex_attention import BlockMask
from torch.utils.checkpoint import checkpoint

from apex_composer.compat.torch.attention import cudnn_layout, flash_varlen, flex_with_log_sums
from apex_composer.training.attention.documents import Documents

QUERY_BLOCK = 512
_FLEX_BLOCK = 128


class Options(NamedTuple):
    """What a layer asks of attention. Kernels for whole rows read only the scale and the dropout."""

    scale: float
    dropout: float = 0.0
    documents: Documents | None = None
    window: int | None = None  # how many tokens each token sees, itself included
    cap: float | None = None  # a score s becomes cap * tanh(s / cap)
    sinks: Tensor | None = None  # for each head, a score that joins the softmax and has no value


@dataclass(frozen=True)
class Kernel:
    name: str
    run: Callable[[Tensor, Tensor, Tensor, Options], Tensor]
    any_length: bool = True  # false for cuDNN, which builds a plan for each new length
    needs_compiler: bool = False


def _repeated(query: Tensor, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Repeat the KV heads until each query head has its own. Most of SDPA's kernels refuse fewer."""
    groups = query.shape[1] // key.shape[1]
    key, value = (each[:, :, None].expand(-1, -1, groups, -1, -1).flatten(1, 2) for each in (key, value))
    return query, key, value


def _causal(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    # SDPA needs a plain bool. When sizes vary, the compiler turns a comparison into one only in a branch.
    grouped = False
    if key.shape[1] != query.shape[1]:
        grouped = True
    return F.scaled_dot_product_attention(
        query, key, value, dropout_p=options.dropout, is_causal=True, scale=options.scale, enable_gqa=grouped
    ).transpose(1, 2)


def _sdpa(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    return _causal(*_repeated(query, key, value), options)


def _sdpa_flash(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    with sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        return _causal(query, key, value, options)


def _cudnn(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    with sdpa_kernel(SDPBackend.CUDNN_ATTENTION):
        return _causal(cudnn_layout(query), cudnn_layout(key), cudnn_layout(value), options)


def _flash_attn(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    from flash_attn import flash_attn_func

    query, key, value = (each.transpose(1, 2) for each in (query, key, value))
    return flash_attn_func(query, key, value, options.dropout, softmax_scale=options.scale, causal=True)


def _end_to_end(
    query: Tensor, key: Tensor, value: Tensor, documents: Documents | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, int]:
    """The queries, keys and values as (tokens, heads, head size), the documents' edges, and the longest's length."""
    rows, _, length, _ = query.shape
    if documents is None:
        edges = torch.arange(rows + 1, dtype=torch.int32, device=query.device) * length
        longest = length
    else:
        edges = documents.edges
        longest = documents.longest
    query, key, value = (each.transpose(1, 2).flatten(0, 1).contiguous() for each in (query, key, value))
    return query, key, value, edges, longest


def _torch_varlen(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    inputs = _end_to_end(query, key, value, options.documents)
    output = flash_varlen(*inputs, window=options.window, scale=options.scale, dropout=options.dropout)
    return output.view(query.transpose(1, 2).shape)


def _flash_attn_varlen(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    from flash_attn import flash_attn_varlen_func

    *inputs, edges, longest = _end_to_end(query, key, value, options.documents)
    output = flash_attn_varlen_func(
        *(*inputs, edges, edges, longest, longest, options.dropout),
        softmax_scale=options.scale,
        causal=True,
        window_size=(options.window - 1, 0) if options.window else (-1, -1),
        softcap=options.cap or 0.0,
    )
    return output.view(query.transpose(1, 2).shape)


def _flex(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    """FlexAttention, for capped scores and sinks. Only the compiler spares it the length-squared scores."""
    if options.dropout or not torch.compiler.is_compiling():
        return _one_by_one(query, key, value, options)
    rows, _, length, _ = query.shape

    def capped(score: Tensor, row: Tensor, head: Tensor, asking: Tensor, seen: Tensor) -> Tensor:
        return _capped(score, options.cap)

    mask = block_mask(rows, length, options, query.device)
    output, log_sums = flex_with_log_sums(query, key, value, capped, mask, options.scale)
    if options.sinks is not None:
        # A sink takes its share of the softmax, and scales all other weights alike.
        share_left = torch.sigmoid(log_sums - options.sinks[:, None])
        output = output * share_left[..., None].to(output.dtype)
    return output.transpose(1, 2)


def block_mask(rows: int, length: int, options: Options, device: torch.device) -> BlockMask:
    """List the blocks of keys that each block of queries sees: from that of its first query's first key to its own."""
    at = torch.arange(rows * length, dtype=torch.int32, device=device)
    first = at - at % length  # for each token, the first token that it sees
    if options.documents is not None:
        edges = options.documents.edges
        first = edges[torch.bucketize(at, edges, right=True) - 1]
    if options.window is not None:
        first = first.maximum(at - options.window + 1)
    first = (first % length).view(rows, length)

    def visible(row: Tensor, head: Tensor, asking: Tensor, seen: Tensor) -> Tensor:
        return (first[row, asking] <= seen) & (seen <= asking)

    lowest = first[:, None, ::_FLEX_BLOCK] // _FLEX_BLOCK  # (rows, 1 for all heads, blocks)
    own = torch.arange(lowest.shape[-1], dtype=torch.int32, device=device)
    listed = (lowest[..., None] + own) % lowest.shape[-1]
    return BlockMask.from_kv_blocks(
        own - lowest + 1, listed, BLOCK_SIZE=_FLEX_BLOCK, mask_mod=visible, seq_lengths=(length, length)
    )


def _capped(scores: Tensor, cap: float | None) -> Tensor:
    if cap is None:
        return scores
    return cap * torch.tanh(scores / cap)


@torch.compiler.disable  # its loop differs in every batch
def _one_by_one(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    rows, _, length, _ = query.shape
    lengths = options.documents.lengths if options.documents else [length] * rows
    pieces = (each.transpose(1, 2).flatten(0, 1).split(lengths) for each in _repeated(query, key, value))
    outputs = []
    for piece in zip(*pieces, strict=True):
        query, key, value = (each.transpose(0, 1)[None] for each in piece)
        outputs.append(_one_document(query, key, value, options)[0])
    return torch.cat(outputs).unflatten(0, (rows, length))


def _one_document(query: Tensor, key: Tensor, value: Tensor, options: Options) -> Tensor:
    """Attend within one document. A window, a cap or sinks take a block of queries at a time, with the keys it sees."""
    length = query.shape[2]
    window = options.window or length
    plain_scores = options.cap is None and options.sinks is None
    if plain_scores and window >= length:
        return _causal(query, key, value, options)
    at = torch.arange(length, device=query.device)
    blocks = []
    for start in range(0, length, QUERY_BLOCK):
        asking = slice(start, start + QUERY_BLOCK)
        seen = slice(max(0, start - window + 1), asking.stop)
        inputs = query[:, :, asking], key[:, :, seen], value[:, :, seen]
        if plain_scores:
            mask = _window_mask(at[asking], at[seen], window)
            blocks.append(F.scaled_dot_product_attention(*inputs, mask, options.dropout, scale=options.scale))
        else:  # The scores are computed again for the backward pass, so only one block's ever exist.
            where = at[asking], at[seen], window
            blocks.append(checkpoint(_written_out, *inputs, *where, options, use_reentrant=False))
    return torch.cat(blocks, 2).transpose(1, 2)


def _window_mask(asking: Tensor, seen: Tensor, window: int) -> Tensor:
    return (seen <= asking[:, None]) & (seen > asking[:, None] - window)


def _written_out(
    query: Tensor, key: Tensor, value: Tensor, asking: Tensor, seen: Tensor, window: int, options: Options
) -> Tensor:
    """Attention with its scores in memory. `asking` and `seen` are the positions of the queries and the keys."""
    scores = _capped((query @ key.mT).float() * options.scale, options.cap)
    scores = scores.masked_fill(~_window_mask(asking, seen, window), -torch.inf)
    log_sums = scores.logsumexp(-1, keepdim=True)
    if options.sinks is not None:
        log_sums = log_sums.logaddexp(options.sinks.float()[:, None, None])
    weights = (scores - log_sums).exp().to(value.dtype)
    return F.dropout(weights, options.dropout) @ value


# For whole rows. SDPA works everywhere.
SDPA = Kernel("sdpa", _sdpa)
SDPA_FLASH = Kernel("SDPA's flash kernel", _sdpa_flash)
CUDNN = Kernel("cuDNN", _cudnn, any_length=False)
FLASH_ATTN = Kernel("flash-attn", _flash_attn)

# For documents, sliding windows, capped scores and sinks. ONE_BY_ONE works everywhere, and does all four.
ONE_BY_ONE = Kernel("sdpa on one document at a time", _one_by_one)
TORCH_VARLEN = Kernel("torch's varlen flash kernel", _torch_varlen)
FLASH_ATTN_VARLEN = Kernel("flash-attn's varlen kernel", _flash_attn_varlen)
FLEX = Kernel("FlexAttention", _flex, needs_compiler=True)

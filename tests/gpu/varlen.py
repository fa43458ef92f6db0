"""A CPU kernel for torch's varlen flash operator, which has one only for CUDA.

The operator's schema, its gradient's formula and its compilation stay torch's own, so they can be tested here.
"""

from contextlib import contextmanager

import torch


def _weights(query, key, edges, longest, scale, window_size_left):
    """(heads, tokens, tokens), and the keys' heads that the queries' heads read."""
    assert edges.dtype == torch.int32 and edges[-1] == len(query) and edges.diff().max() <= longest
    at = torch.arange(len(query))
    document, distance = torch.bucketize(at, edges.long(), right=True), at[:, None] - at
    seen = (document[:, None] == document) & (distance >= 0)
    if window_size_left is not None:
        seen &= distance <= window_size_left
    shared = torch.arange(query.shape[1]) // (query.shape[1] // key.shape[1])
    scores = scale * torch.einsum("qhd,khd->hqk", query.float(), key[:, shared].float())
    return scores.masked_fill(~seen, -torch.inf).softmax(-1), shared


@torch.autocast("cpu", enabled=False)
def _forward(query, key, value, edges, _, longest, *__, scale, window_size_left=None, **___):
    assert query.dtype == key.dtype == value.dtype
    weights, shared = _weights(query, key, edges, longest, scale, window_size_left)
    output = torch.einsum("hqk,khd->qhd", weights, value[:, shared].float()).to(query.dtype).contiguous()
    states = torch.empty(2, dtype=torch.uint64), torch.empty((), dtype=torch.uint64)
    return output, torch.zeros(weights.shape[:2]), *states, query.new_empty(0)


@torch.autocast("cpu", enabled=False)
def _backward(
    grad, query, key, value, _, __, edges, ___, longest, *____, scale, window_size_left=None, **rest
):
    weights, shared = _weights(query, key, edges, longest, scale, window_size_left)
    of_weights = torch.einsum("qhd,khd->hqk", grad.float(), value[:, shared].float())
    of_scores = scale * weights * (of_weights - (weights * of_weights).sum(-1, keepdim=True))
    of_query = torch.einsum("hqk,khd->qhd", of_scores, key[:, shared].float())
    of_key, of_value = (
        torch.zeros(key.shape).index_add(1, shared, torch.einsum("hqk,qhd->khd", left, right.float()))
        for left, right in ((of_scores, query), (weights, grad))
    )
    return tuple(each.to(query.dtype).contiguous() for each in (of_query, of_key, of_value))


def register_varlen(library):
    library.impl("_flash_attention_forward", _forward, "CPU")
    library.impl("_flash_attention_backward", _backward, "CPU")


@contextmanager
def varlen_on_cpu():
    with torch.library._scoped_library("aten", "IMPL") as library:
        register_varlen(library)
        yield

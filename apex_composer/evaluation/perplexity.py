"""Held-out loss, perplexity and bits a byte, exact on any number of ranks."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch.nn.functional import cross_entropy

from apex_composer.compat.transformers.running import rope_by_document, with_fast_causal_mask
from apex_composer.data.load.batches import NO_LOSS, Batch, collate, rank_shares, targets_of
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.positions import LossByPosition
from apex_composer.parallel import Mesh

CHUNK = 512  # positions whose logits are widened to fp32 at a time


class Predictions(NamedTuple):
    """How well each position of a batch predicted its target, as (rows, length) on the model's device."""

    nats: torch.Tensor  # in fp32, and 0 where there is no target
    correct: torch.Tensor  # whether the target was the likeliest token


Predict = Callable[[Batch], Predictions]  # runs a model on a batch that is still on the host


def judged(logits: torch.Tensor, targets: torch.Tensor) -> Predictions:
    """Compare (rows, length, vocabulary) logits with the (rows, length) tokens that they should predict."""
    nats = []
    for row_logits, row_targets in zip(logits, targets, strict=True):
        for chunk, wanted in zip(row_logits.split(CHUNK), row_targets.split(CHUNK), strict=True):
            nats.append(cross_entropy(chunk.float(), wanted, ignore_index=NO_LOSS, reduction="none"))
    return Predictions(torch.cat(nats).view(targets.shape), logits.argmax(-1) == targets)


@contextmanager
def in_eval_mode(model: torch.nn.Module) -> Iterator[None]:
    """Put the model in eval mode, and afterwards give each module the mode that it had."""
    modes = [(module, module.training) for module in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for module, training in modes:
            module.training = training


@torch.no_grad()
def evaluate(
    model: torch.nn.Module,
    held_out: HeldOut,
    *,
    batch_size: int,
    max_rows: int | None = None,
    on_rows: Callable[[int], None] = lambda _: None,
    predict: Predict | None = None,
    mesh: Mesh | None = None,
    position_edges: Sequence[int] = (),
) -> dict[str, Any]:
    """`loss`, `perplexity`, `tokens`, `bits_per_byte` and `checksum`: overall, for `domains` and for `watch` sets.

    The overall figures pool the tokens of `domains`, and are None without any. Under torch.distributed
    every rank must call this, and all get the same result. Without `predict`, the model is a plain one.
    With `position_edges`, the result also has the loss of `domains` in those bins, `by_position`.
    """
    sets = [*held_out.domains.values(), *held_out.watch.values()]
    device = next(model.parameters()).device
    sums = torch.zeros(len(sets), 4, dtype=torch.float64, device=device)
    predict = predict or partial(predict_plainly, model)
    mesh = mesh or Mesh.replicated()
    by_position = LossByPosition(position_edges)
    with in_eval_mode(model):
        for number, rows in enumerate(sets):
            count = len(rows) if max_rows is None else min(len(rows), max_rows)
            for mine in rank_shares(
                count, batch_size=batch_size, rank=mesh.data_rank, world_size=mesh.data_ranks
            ):
                # A rank with no rows left still takes part in a sharded model's forward pass.
                batch = collate([rows[row] for row in mine or [0]], mask_documents=held_out.mask_documents)
                predictions = predict(batch)
                if mine and mesh.context_rank == 0:  # The ranks that share these rows all have this result.
                    _add_sums(sums[number], predictions, targets_of(batch), held_out)
                    if position_edges and number < len(held_out.domains):
                        by_position.add(batch, predictions.nats)
                    on_rows(len(mine))
    if dist.is_initialized() and sets:
        dist.all_reduce(sums)
    domains, watched = sums.cpu().split([len(held_out.domains), len(held_out.watch)])
    result = {
        **_figures(domains.sum(0)),
        "domains": dict(zip(held_out.domains, map(_figures, domains), strict=True)),
        "watch": dict(zip(held_out.watch, map(_figures, watched), strict=True)),
    }
    if position_edges:
        result["by_position"] = by_position.bins(device)
    return result


def predict_plainly(model: Any, batch: Batch) -> Predictions:
    """Run a plain transformers model on a batch from the host.

    Each of a row's documents runs alone, since many families cannot hide them from each other in one pass.
    """
    targets = targets_of(batch).to(model.device)
    inputs = {name: each for name, each in batch.items() if name != "labels"}
    if "position_ids" not in batch:
        return judged(_plain_logits(model, inputs), targets)
    ids = batch["input_ids"]
    result = Predictions(torch.zeros_like(targets, dtype=torch.float32), torch.zeros_like(targets).bool())
    for row, length in enumerate(batch.get("real_tokens", torch.ones_like(ids)).sum(1).tolist()):
        starts = (batch["position_ids"][row] == 0).nonzero()[:, 0].tolist()
        for start, end in pairwise([*starts, length]):
            at = slice(row, row + 1), slice(start, end)
            result.nats[at], result.correct[at] = judged(
                _plain_logits(model, {"input_ids": ids[at]}), targets[at]
            )
    return result


def _plain_logits(model: Any, batch: Batch) -> torch.Tensor:
    inputs = {name: each.to(model.device) for name, each in batch.items()}
    with rope_by_document(model, batch):
        return model(**with_fast_causal_mask(inputs), use_cache=False).logits


def _add_sums(sums: torch.Tensor, predictions: Predictions, targets: torch.Tensor, held_out: HeldOut) -> None:
    """Add a batch's nats, its predicted tokens, their bytes and their rows' checksums to `sums`."""
    sums[0] += predictions.nats.sum(dtype=torch.float64)
    predicted = targets[targets != NO_LOSS].numpy()
    sums[1] += len(predicted)
    if held_out.byte_lengths is not None:
        sums[2] += int(held_out.byte_lengths[predicted].sum())
    sums[3] += sum(zlib.crc32(row[row != NO_LOSS].numpy().tobytes()) for row in targets)


def _figures(sums: torch.Tensor) -> dict[str, Any]:
    nats, tokens, text_bytes, checksum = sums.tolist()
    loss = perplexity = bits_per_byte = None
    if tokens:
        loss = nats / tokens
        perplexity = math.exp(min(loss, 700))  # exp overflows a little above
    if text_bytes:
        bits_per_byte = nats / math.log(2) / text_bytes
    return {
        "loss": loss,
        "perplexity": perplexity,
        "tokens": int(tokens),
        "bits_per_byte": bits_per_byte,
        "checksum": int(checksum),
    }

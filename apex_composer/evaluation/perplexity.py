"""Held-out loss, perplexity and bits a byte, exact on any number of ranks."""

import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from apex_composer.compat.transformers.running import rope_by_document, with_fast_causal_mask
from apex_composer.data.load.batches import NO_LOSS, Batch, collate, rank_shares
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.parallel import Mesh

CHUNK = 512  # positions whose logits are widened to fp32 at a time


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
    logits_of: Callable[[Batch], torch.Tensor] | None = None,
    mesh: Mesh | None = None,
) -> dict[str, Any]:
    """`loss`, `perplexity`, `tokens`, `bits_per_byte` and `checksum`: overall, for `domains` and for `watch` sets.

    The overall figures pool the tokens of `domains`, and are None without any. Under torch.distributed
    every rank must call this, and all get the same result. `logits_of` runs the model on a batch that is
    still on the host; by default it runs a plain model on each document alone.
    """
    sets = [*held_out.domains.values(), *held_out.watch.values()]
    device = next(model.parameters()).device
    sums = torch.zeros(len(sets), 4, dtype=torch.float64, device=device)
    logits_of = logits_of or partial(_logits_by_document, model)
    mesh = mesh or Mesh.replicated()
    with in_eval_mode(model):
        for totals, rows in zip(sums, sets, strict=True):
            count = len(rows) if max_rows is None else min(len(rows), max_rows)
            for mine in rank_shares(
                count, batch_size=batch_size, rank=mesh.data_rank, world_size=mesh.data_ranks
            ):
                # A rank with no rows left still takes part in a sharded model's forward pass.
                batch = collate([rows[row] for row in mine or [0]], mask_documents=held_out.mask_documents)
                targets = batch.pop("labels")[:, 1:]
                logits = logits_of(batch)
                if mine:
                    _add_sums(totals, logits, targets, held_out)
                    on_rows(len(mine))
                del logits  # before the next batch's are made
    if dist.is_initialized() and sets:
        dist.all_reduce(sums)
    domains, watched = sums.cpu().split([len(held_out.domains), len(held_out.watch)])
    return {
        **_figures(domains.sum(0)),
        "domains": dict(zip(held_out.domains, map(_figures, domains), strict=True)),
        "watch": dict(zip(held_out.watch, map(_figures, watched), strict=True)),
    }


def _plain_logits(model: Any, batch: Batch) -> torch.Tensor:
    inputs = {name: each.to(model.device) for name, each in batch.items()}
    with rope_by_document(model, batch):
        return model(**with_fast_causal_mask(inputs), use_cache=False).logits


def _logits_by_document(model: Any, batch: Batch) -> torch.Tensor:
    """Run each of a row's documents alone, since many families cannot hide them from each other in one pass."""
    if "position_ids" not in batch:
        return _plain_logits(model, batch)
    ids = batch["input_ids"]
    lengths = batch.get("real_tokens", torch.ones_like(ids)).sum(1)
    rows = []
    for row, positions, length in zip(ids, batch["position_ids"], lengths.tolist(), strict=True):
        documents = row[:length].tensor_split((positions == 0).nonzero()[1:, 0])
        rows.append(torch.cat([_plain_logits(model, {"input_ids": each[None]})[0] for each in documents]))
    return pad_sequence(rows, batch_first=True)


def summed_loss(logits: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Return a batch's nats, in fp64. `targets` are its labels without each row's first."""
    nats = logits.new_zeros((), dtype=torch.float64)
    for row_logits, row_targets in zip(logits, targets, strict=True):
        for chunk, wanted in zip(row_logits[:-1].split(CHUNK), row_targets.split(CHUNK), strict=True):
            losses = cross_entropy(chunk.float(), wanted, ignore_index=NO_LOSS, reduction="none")
            nats += losses.sum(dtype=torch.float64)
    return nats


def _add_sums(sums: torch.Tensor, logits: torch.Tensor, targets: torch.Tensor, held_out: HeldOut) -> None:
    """Add a batch's nats, its predicted tokens, their bytes and their rows' checksums to `sums`."""
    sums[0] += summed_loss(logits, targets.to(sums.device))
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

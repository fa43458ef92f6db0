"""Turning rows of tokens into the tensors that a model takes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import torch
import torch.nn.functional as F

from apex_composer.data.shards.rows import Row

Batch = dict[str, torch.Tensor]
NO_LOSS = -100


def collate(rows: Sequence[Row], *, mask_documents: bool) -> Batch:
    """Stack rows into `input_ids` and unshifted `labels`, padded on the right: (rows, longest row).

    If documents must not attend to each other, the batch has `position_ids` that restart at each one.
    Padding is then marked by `real_tokens`, which is not passed to the model, instead of `attention_mask`.
    """
    shape = len(rows), max(len(row.tokens) for row in rows)
    ids = np.zeros(shape, np.int64)
    labels = np.full(shape, NO_LOSS, np.int64)
    real = np.zeros(shape, np.int64)
    first = np.zeros(shape, np.int64)  # where each token's document starts, once accumulated
    for index, row in enumerate(rows):
        length = len(row.tokens)
        ids[index, :length] = row.tokens
        if row.loss_mask is None:
            labels[index, :length] = row.tokens
        else:
            labels[index, :length] = np.where(row.loss_mask, row.tokens, NO_LOSS)
        real[index, :length] = 1
        if mask_documents or row.apart:
            first[index, row.starts] = row.starts
            labels[index, row.starts] = NO_LOSS  # it would be predicted from the document before
    batch = {"input_ids": ids, "labels": labels}
    mask_name = "attention_mask"
    if mask_documents or any(row.apart for row in rows):
        # transformers finds the documents in `position_ids`, but only if there is no `attention_mask`.
        # Padding on the right is invisible to the tokens before it anyway.
        batch["position_ids"] = np.arange(shape[1]) - np.maximum.accumulate(first, axis=1)
        mask_name = "real_tokens"
    if not real.all():
        batch[mask_name] = real
    return {name: torch.from_numpy(values) for name, values in batch.items()}


def real_tokens_of(batch: Mapping[str, torch.Tensor]) -> torch.Tensor | None:
    """Return a batch's mask, with 1 for real tokens and 0 for padding, or None if nothing is padded."""
    return batch.get("attention_mask", batch.get("real_tokens"))


def targets_of(batch: Mapping[str, torch.Tensor]) -> torch.Tensor:
    """Return the token that each position is to predict, or `NO_LOSS`: (rows, length)."""
    return F.pad(batch["labels"][:, 1:], (0, 1), value=NO_LOSS)


def rank_shares(count: int, *, batch_size: int, rank: int, world_size: int) -> Iterator[range]:
    """Yield a rank's indices for each batch. All ranks get equally many batches, so the last may be empty."""
    for start in range(0, count, batch_size * world_size):
        yield range(start + rank, min(count, start + batch_size * world_size), world_size)

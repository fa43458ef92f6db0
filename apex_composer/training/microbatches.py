"""Splitting a batch into microbatches on the host, where counting tokens and documents does not stall the GPU.

On the emulated device, a batch makes the host wait three times: for the tokens that weigh the microbatches, for the
gradient's norm, which decides whether the step is skipped, and for the loss. Several ranks wait once more, to agree on
saving. tests/gpu/test_waits.py holds these counts, and those of a stage's boundary. There are more waits with an
`auto` microbatch, with a family that is not in `TUNED_FAMILIES`, and with a RoPE that changes with the length.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from apex_composer.data.load.batches import NO_LOSS, Batch, real_tokens_of
from apex_composer.training.attention.documents import Documents

_LENGTH_STEP = 16  # float8 products need a multiple of this many tokens
_FILLERS = {"labels": NO_LOSS, "position_ids": 1}  # a position of 0 would begin a document


@dataclass(frozen=True)
class BatchFormat:
    """The kinds of rows that a run's batches may hold.

    Every microbatch gets a padding mask if some need one, and positions likewise. A compiled layer would
    otherwise need a graph for each combination.
    """

    seq_len: int
    padded: bool = False  # rows may be shorter than `seq_len`
    documents: bool = False  # a row may hold documents that must not see each other
    parts: int = 1  # the ranks that share each row, whose length is padded to a multiple of this

    def shared_by(self, ranks: int) -> Self:
        """Return the format of these rows once they are padded for so many ranks to share."""
        return replace(self, seq_len=self.seq_len + -self.seq_len % ranks, parts=ranks)

    def split(self, batch: Batch, size: int) -> list[dict[str, Any]]:
        """Split a batch on the host into microbatches of `size` rows, each about as long as its longest row.

        They also have their `documents`, and their counts of `tokens`. They are pinned if the batch is.
        """
        ids = batch["input_ids"]
        pinned = torch.cuda.is_initialized() and ids.is_pinned()
        batch = dict(batch)
        if self.padded and real_tokens_of(batch) is None:
            batch["attention_mask"] = torch.ones_like(ids)
        if self.documents and "position_ids" not in batch:
            batch["position_ids"] = torch.arange(ids.shape[1]).expand_as(ids)
        microbatches = []
        for start in range(0, len(ids), size):
            rows = self._repadded({name: each[start : start + size] for name, each in batch.items()})
            rows = divisible(rows, self.parts)
            rows = {name: _for_transfer(each, pinned) for name, each in rows.items()}
            microbatches.append(with_documents(rows) | {"tokens": count_tokens(rows)})
        return microbatches

    def _repadded(self, rows: Batch) -> Batch:
        """The rows with their padding cut or lengthened to the first multiple of 16 a rank that holds them."""
        real = real_tokens_of(rows)
        if real is None:
            return rows
        longest = int(real.numpy().sum(1).max())
        step = _LENGTH_STEP * self.parts
        rounded_up = math.ceil(longest / step) * step
        length = max(longest, min(self.seq_len, rounded_up))
        return _lengthened(rows, length - real.shape[1])


def divisible(rows: Batch, parts: int) -> Batch:
    """Pad rows on the right until they can be cut into so many equal parts."""
    ids = rows["input_ids"]
    missing = -ids.shape[1] % parts
    if not missing:
        return rows
    if real_tokens_of(rows) is None:
        rows = {**rows, "attention_mask": torch.ones_like(ids)}
    return _lengthened(rows, missing)


def _lengthened(rows: Batch, tokens: int) -> Batch:
    return {name: F.pad(each, (0, tokens), value=_FILLERS.get(name, 0)) for name, each in rows.items()}


def _for_transfer(tensor: Tensor, pinned: bool) -> Tensor:
    """Make a tensor contiguous and, if asked, pinned. Only then can it go to the device without blocking the host."""
    if pinned:
        return tensor.contiguous().pin_memory()
    return tensor.contiguous()


def with_documents(batch: Batch) -> dict[str, Any]:
    """Add `documents` to a batch on the host, if it has `position_ids` that mark them."""
    if "position_ids" not in batch:
        return dict(batch)
    return {**batch, "documents": Documents.of(batch["position_ids"])}


def count_tokens(batch: Mapping[str, Any]) -> dict[str, int]:
    """Count a batch's tokens on the host. A microbatch, which may be on the device, carries its counts with it.

    Composer weighs microbatches by `loss_generating`, which makes the loss a mean over the global batch.
    """
    if "tokens" in batch:
        return batch["tokens"]
    total = batch["input_ids"].numel()
    real = real_tokens_of(batch)
    if real is not None:
        total = int(np.count_nonzero(real.numpy()))
    predicted = int(np.count_nonzero(batch["labels"].numpy()[:, 1:] != NO_LOSS))
    return {"total": total, "loss_generating": predicted}

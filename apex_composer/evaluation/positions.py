"""The held-out loss by a token's position in what the model sees: its row, or its document if those are masked."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from apex_composer.data.load.batches import NO_LOSS, Batch, targets_of


def bin_edges(context: int, length: int) -> list[int]:
    """Cut rows of `length` into four bins within `context`, and four for each doubling of it."""
    edges = {context * quarter // 4 for quarter in range(4)}
    while context < length:
        edges |= {context + context * quarter // 4 for quarter in range(4)}
        context *= 2
    return [*sorted(edge for edge in edges if edge < length), length]


class LossByPosition:
    """Sums the losses of an evaluation's batches in bins. A loss counts at the position that made the prediction."""

    def __init__(self, edges: Sequence[int]) -> None:
        self._edges = edges
        self._sums = np.zeros((len(edges[1:]), 2))  # each bin's nats and tokens

    def add(self, batch: Batch, nats: torch.Tensor) -> None:
        """Add a batch. The host does the sums, since a GPU would add them in another order each time."""
        predicted = targets_of(batch) != NO_LOSS
        positions = batch.get("position_ids", torch.arange(nats.shape[1]).expand(nats.shape))
        at = positions[predicted].numpy()
        self._sums[:, 0] += np.histogram(at, self._edges, weights=nats.cpu()[predicted].double().numpy())[0]
        self._sums[:, 1] += np.histogram(at, self._edges)[0]

    def bins(self, device: torch.device) -> list[dict[str, Any]]:
        """Return the `start`, `end`, `loss` and `tokens` of each bin that has tokens. Every rank must call it."""
        sums = torch.tensor(self._sums).to(device)
        if dist.is_initialized():
            dist.all_reduce(sums)
        return [
            {"start": start, "end": end, "loss": nats / tokens, "tokens": int(tokens)}
            for (start, end), (nats, tokens) in zip(pairwise(self._edges), sums.tolist(), strict=True)
            if tokens
        ]

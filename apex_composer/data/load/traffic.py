"""What a node downloads in a run, and how much of it the cache must hold at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apex_composer.data.load.loader import FETCH_AHEAD_BATCHES
from apex_composer.data.load.order import Order

# A finished shard stays in the cache until it is the one that was read longest ago.
_SPARE = 1.1


class Traffic(NamedTuple):
    """In bytes, for the node that needs the most. `downloads` are those of the first epoch."""

    downloads: int
    working_set: int


def node_traffic(order: Order, shard_bytes: Sequence[Sequence[int]], *, batches: int, nodes: int) -> Traffic:
    """Follow the real order for `batches`. A shard that is read in place, and not cached, has 0 `shard_bytes`."""
    pairs = order.epoch(0)[:batches]
    starts = np.cumsum([0, *(sizes.sum() for sizes, _ in order.sets)])
    ends = np.concatenate([sizes for sizes, _ in order.sets]).cumsum()
    shards = np.searchsorted(ends, starts[pairs[..., 0]] + pairs[..., 1], side="right")
    weights, downloads, peak = np.concatenate(shard_bytes), 0, 0
    for own in np.array_split(shards, nodes, axis=1):
        batch = np.repeat(np.arange(len(own)), own.shape[1])
        first, last = np.full(len(ends), len(own)), np.full(len(ends), -1)
        np.minimum.at(first, own.ravel(), batch)
        np.maximum.at(last, own.ravel(), batch)
        used, change = last >= 0, np.zeros(len(own) + 1, np.int64)
        np.add.at(change, np.maximum(first[used] - FETCH_AHEAD_BATCHES, 0), weights[used])
        np.subtract.at(change, last[used] + 1, weights[used])
        downloads, peak = max(downloads, int(weights[used].sum())), max(peak, int(change.cumsum().max()))
    return Traffic(downloads, min(downloads, round(_SPARE * peak)))

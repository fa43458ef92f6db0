"""What a node downloads in a run, and how much of it the cache must hold at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from apex_composer.data.load.loader import FETCH_AHEAD_BATCHES
from apex_composer.data.load.order import Order

# A finished shard stays in the cache until it is the one that was read longest ago.
_SPARE = 1.1


class Traffic(NamedTuple):
    """The bytes that the busiest node downloads in the first epoch, and the most that its cache needs at once."""

    downloads: int
    working_set: int


def node_traffic(order: Order, shard_bytes: Sequence[Sequence[int]], *, batches: int, nodes: int) -> Traffic:
    """Work out the traffic of the order's first `batches`. A shard that is read in place has 0 `shard_bytes`."""
    pairs = next(order.epochs())[:batches]
    starts = np.cumsum([0, *(sizes.sum() for sizes, _ in order.sets)])
    ends = np.concatenate([sizes for sizes, _ in order.sets]).cumsum()
    shards = np.searchsorted(ends, starts[pairs[..., 0]] + pairs[..., 1], side="right")
    weights = np.concatenate(shard_bytes)
    downloads = 0
    peak = 0
    for own in np.array_split(shards, nodes, axis=1):
        batch = np.repeat(np.arange(len(own)), own.shape[1])
        first = np.full(len(ends), len(own))  # the first batch that reads each shard
        last = np.full(len(ends), -1)
        np.minimum.at(first, own.ravel(), batch)
        np.maximum.at(last, own.ravel(), batch)
        used = last >= 0
        change = np.zeros(len(own) + 1, np.int64)  # in the bytes that the cache holds, at each batch
        np.add.at(change, np.maximum(first[used] - FETCH_AHEAD_BATCHES, 0), weights[used])
        np.subtract.at(change, last[used] + 1, weights[used])
        downloads = max(downloads, int(weights[used].sum()))
        peak = max(peak, int(change.cumsum().max()))
    return Traffic(downloads, min(downloads, round(_SPARE * peak)))

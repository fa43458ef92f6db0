"""How far each domain has been read, so that a later phase or a branch goes on with the rows that are unread.

The rows that were read are scattered, and a list of them would be as long as the run. So a position has the few
numbers from which each earlier order follows, and the rows are found by drawing those orders again.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypedDict

import numpy as np

from apex_composer.data.load.order import Order
from apex_composer.data.shards.lengths import CutRows
from apex_composer.data.shards.rows import Numbers


class Leg(TypedDict):
    """Some batches that were read in one order."""

    batches: int
    global_batch_size: int
    seq_len: int
    seed: int
    lanes: int
    by_passes: bool
    domains: list[str]  # a hash of each one's shards
    rows: list[int]  # that an epoch draws from each


# Plain lists and dicts, which JSON and YAML can hold. It is empty before the first batch.
Position = Sequence[Leg]

_OF_THE_ORDER = ("global_batch_size", "seq_len", "seed", "lanes", "domains", "rows")


def extended(position: Position, leg: Leg) -> list[Leg]:
    """Return the position after one more leg. If it has the last one's settings, it goes on in that one's order."""
    if not position:
        return [leg]
    *earlier, last = position
    if all(last.get(key) == leg.get(key) for key in _OF_THE_ORDER):
        return [*earlier, {**last, "batches": last["batches"] + leg["batches"]}]
    return [*position, {**leg, "by_passes": True}]


def order_of(position: Position, sets: Sequence[CutRows]) -> Order:
    """Return the order of a position's last leg, whose domains are `sets`."""
    # Reads are counted in pieces of text so short that every leg's rows are made of whole ones.
    piece = math.gcd(*(leg["seq_len"] for leg in position))
    known = {rows.shards.digest: rows for rows in sets}
    times_read: dict[str, Numbers] = {}
    for number, leg in enumerate(position[:-1]):
        counts = _order(leg, number, known, times_read, piece).reads(leg["batches"])
        for digest, count in zip(leg["domains"], counts, strict=True):
            if digest in known:
                edges = _edges(known[digest], leg["seq_len"], piece)
                times_read[digest] = times_read.get(digest, 0) + np.repeat(count, np.diff(edges))
    return _order(position[-1], len(position) - 1, known, times_read, piece)


def _order(
    leg: Leg, number: int, known: dict[str, CutRows], times_read: dict[str, Numbers], piece: int
) -> Order:
    sets = []
    levels = {}
    for index, (digest, count) in enumerate(zip(leg["domains"], leg["rows"], strict=True)):
        if digest not in known:
            # The domain is not in the last leg. It still takes its places among the others' rows.
            sets.append((np.empty(0, np.int64), count))
            continue
        sets.append((replace(known[digest], seq_len=leg["seq_len"]).shard_rows, count))
        if digest in times_read:
            starts = _edges(known[digest], leg["seq_len"], piece)[:-1]
            least = np.minimum.reduceat(times_read[digest], starts)
            most = np.maximum.reduceat(times_read[digest], starts)
            levels[index] = 2 * least + (most > least)
    return Order(sets, leg["global_batch_size"], leg["seed"], leg["lanes"], leg["by_passes"], levels, number)


def _edges(rows: CutRows, seq_len: int, piece: int) -> Numbers:
    """Return the number of the piece with which each row of `seq_len` begins, and last the number of all pieces."""
    if rows.stored.seq_len is None:
        return np.arange(len(rows) + 1)
    firsts = replace(rows, seq_len=piece).first_rows
    in_shards = (np.arange(first, last, seq_len // piece) for first, last in pairwise(firsts))
    return np.concatenate([*in_shards, firsts[-1:]])

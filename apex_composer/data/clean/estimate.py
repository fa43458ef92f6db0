"""A cheap estimate of the share of a corpus that repeats its own sentences and lines."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from apex_composer.data.clean.letters import mixed, run_starts
from apex_composer.data.clean.store import Array

SAMPLE_SIZE = 1 << 15  # The estimate is exact up to this many sentences, and then within about 0.01.
FEWEST_BYTES = 24  # A shorter sentence or line counts as part of the next.

_BATCH_BYTES = 1 << 19
_LOWER_CASE = np.uint64(0x2020202020202020)


@dataclass
class Duplication:
    """A sample of the distinct sentences, drawn by hash with chances in proportion to their sizes.

    Make one for each part, `add` its texts, and `merge` them. To store one, keep its three fields (0.5 MB at most).
    """

    total: int = 0
    keys: Array = field(default_factory=lambda: np.zeros(0, np.uint64))
    sizes: Array = field(default_factory=lambda: np.zeros(0, np.int64))

    def add(self, texts: Iterable[bytes]) -> None:
        """Count texts, which are in UTF-8. A call costs some milliseconds, so give it megabytes, or a whole part."""
        found = []
        waiting = 0
        for batch in _batches(texts):
            keys, sizes = _sentences(batch)
            self.total += int(sizes.sum())
            has_chance = _ranks(keys, sizes) <= self._threshold()
            found.append((keys[has_chance], sizes[has_chance]))
            waiting += int(has_chance.sum())
            if waiting > SAMPLE_SIZE:
                self._take(found)
                found = []
                waiting = 0
        self._take(found)

    def merge(self, other: "Duplication") -> None:
        self.total += other.total
        self._take([(other.keys, other.sizes)])

    def share(self) -> float:
        """The share of the bytes that would go if each sentence were kept once. A sentence with an edit is new."""
        if not self.total:
            return 0.0
        distinct = np.maximum(self.sizes[:SAMPLE_SIZE], 1 / self._threshold()).sum()
        return max(0.0, 1 - float(distinct) / self.total)

    def _threshold(self) -> float:
        """The rank of the one sentence that is kept beyond the sample."""
        if len(self.keys) <= SAMPLE_SIZE:
            return np.inf
        return float(_ranks(self.keys[-1:], self.sizes[-1:])[0])

    def _take(self, found: list[tuple[Array, Array]]) -> None:
        keys = np.concatenate([self.keys, *(keys for keys, _ in found)])
        sizes = np.concatenate([self.sizes, *(sizes for _, sizes in found)])
        order = np.argsort(keys)
        starts = np.flatnonzero(run_starts(keys[order]))
        keys = keys[order[starts]]
        sizes = np.maximum.reduceat(sizes[order], starts)
        lowest = np.argsort(_ranks(keys, sizes))[: SAMPLE_SIZE + 1]
        self.keys = keys[lowest]
        self.sizes = sizes[lowest]


def _ranks(keys: Array, sizes: Array) -> Array:
    return keys / 2.0**64 / sizes


def _batches(texts: Iterable[bytes]) -> Iterator[list[bytes]]:
    batch = []
    size = 0
    for text in texts:
        batch.append(text)
        size += len(text) + 1
        if size >= _BATCH_BYTES:
            yield batch
            batch = []
            size = 0
    if batch:
        yield batch


def _sentences(texts: list[bytes]) -> tuple[Array, Array]:
    """The key and the size of each sentence. A key comes from its first 8 and its last 24 bytes."""
    joined = b"\n".join([b"", *texts, bytes(8)])
    data = np.frombuffer(joined, np.uint8)
    is_end = (data == ord(".")) | (data == ord("\n")) | (data == ord("\r"))
    stop = "。".encode()
    is_end[2:] |= (data[:-2] == stop[0]) & (data[1:-1] == stop[1]) & (data[2:] == stop[2])
    ends = np.flatnonzero(is_end)
    starts = ends[:-1] + 1
    starts += data[starts] == ord(" ")
    is_long = ends[1:] - starts >= FEWEST_BYTES
    starts = starts[is_long]
    ends = ends[1:][is_long]

    eights: Array = np.ndarray(len(data) - 7, "<u8", joined, strides=(1,))
    keys = mixed(eights[starts] | _LOWER_CASE)
    for back in range(8, FEWEST_BYTES + 1, 8):
        keys = mixed(keys ^ (eights[ends - back] | _LOWER_CASE))
    text_starts = np.cumsum([0, *(len(text) + 1 for text in texts)])
    since = np.maximum(np.append(0, ends)[:-1], text_starts[np.searchsorted(text_starts, starts) - 1])
    return keys, ends - since

"""The order of an epoch's rows. It depends on the seed, the data and the batch size, and never on the cluster.

A global batch is divided into lanes of neighbouring rows, and each lane reads shards of its own. A node trains
on neighbouring rows too, so it needs only its lanes' shards, whatever the number of nodes.

A set is read in passes: each row once, and only then any row again. To that end each row has a level, and the rows
of the lowest level come first. It is twice the times that the row has been read, plus 1 if a part of the row has been
read more often, as happens when an earlier phase had shorter rows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count as counting

import numpy as np
from numpy.typing import NDArray

from apex_composer.compat.streaming import SHUFFLE_WINDOW_ROWS, drawn_pieces, shuffled_rows
from apex_composer.data.shards.rows import Numbers

LANES = 16
_LEAST_WINDOW_SHARDS = 2


@dataclass(frozen=True)
class Order:
    """Which rows make each global batch of each epoch.

    Attributes:
        sets: The sizes of each set's shards, and the number of rows that an epoch draws from it. A set with no
            shards only takes up its places.
        by_passes: False for runs that began when each epoch drew its rows afresh, whatever had been read.
        levels: The rows' levels before the first epoch, by the set's number. Other sets are unread.
        leg: How many orders came before this one in a project, so that each has a shuffle of its own.
    """

    sets: Sequence[tuple[Numbers, int]]
    global_batch_size: int
    seed: int
    lanes: int = LANES
    by_passes: bool = True
    levels: Mapping[int, Numbers] = field(default_factory=dict)
    leg: int = 0

    @property
    def rows(self) -> int:
        return sum(count for _, count in self.sets)

    @property
    def batches(self) -> int:
        return self.rows // self.global_batch_size

    def epochs(self, first: int = 0) -> Iterator[Numbers]:
        """Yield for each epoch from `first` on the set and the number of each row: (batches, global_batch_size, 2)."""
        levels = [np.zeros(sizes.sum(), np.int32) for sizes, _ in self.sets]
        for number, earlier in self.levels.items():
            levels[number][:] = earlier
        for epoch in counting(0 if self.by_passes else first):
            if epoch < first:
                self._epoch(epoch, levels)
            else:
                yield self._epoch(epoch, levels)

    def reads(self, batches: int) -> list[Numbers]:
        """Return for each set how often each of its rows is read in the first `batches`."""
        counts = [np.zeros(sizes.sum(), np.int64) for sizes, _ in self.sets]
        epochs = self.epochs()
        for done in range(0, batches, max(1, self.batches)):
            pairs = next(epochs)[: batches - done].reshape(-1, 2)
            for number, each in enumerate(counts):
                if len(each):
                    each += np.bincount(pairs[pairs[:, 0] == number, 1], minlength=len(each))
        return counts

    def _epoch(self, epoch: int, levels: Sequence[NDArray[np.int32]]) -> Numbers:
        """Draw an epoch, and raise the levels of the rows that it reads.

        Each set's rows are spaced evenly over the epoch, so that any stretch of a run has the right mix.
        """
        # streaming adds the epoch to the seed, so without hashing, seed 1 would start at seed 0's second epoch.
        seed = int(np.random.SeedSequence(self.seed % 2**64).generate_state(1)[0]) + (self.leg << 96)
        phases = np.random.default_rng([seed, epoch]).random(len(self.sets))
        counts = [count for _, count in self.sets]
        times = np.concatenate([(np.arange(n) + phase) / n for n, phase in zip(counts, phases, strict=True)])
        order = np.zeros((self.rows, 2), np.int64)
        order[:, 0] = np.repeat(np.arange(len(counts)), counts)[np.argsort(times, kind="stable")]
        read = self.batches * self.global_batch_size  # The rows that fill no last batch stay unread.
        for number, (sizes, _) in enumerate(self.sets):
            places = np.flatnonzero(order[:, 0] == number)
            if not self.by_passes and len(sizes):
                order[places, 1] = self._shuffled(number, sizes, places, seed, epoch)
            elif len(sizes):
                rows = self._in_passes(number, levels[number].copy(), places, seed, epoch)
                order[places, 1] = rows
                levels[number][:] += 2 * np.bincount(rows[places < read], minlength=len(levels[number]))
        return order[:read].reshape(self.batches, self.global_batch_size, 2)

    def _in_passes(
        self, number: int, levels: NDArray[np.int32], places: Numbers, seed: int, epoch: int
    ) -> Numbers:
        """Fill a set's places with its rows of the lowest level, then with those of the next, and so on."""
        edges = np.cumsum([0, *self.sets[number][0]])
        passes: list[Numbers] = []
        while len(places):
            pool = np.flatnonzero(levels == levels.min())
            sizes = np.diff(np.searchsorted(pool, edges))
            own_seed = seed + (len(passes) << 64)
            passes.append(
                pool[self._shuffled(number, sizes[sizes > 0], places[: len(pool)], own_seed, epoch)]
            )
            levels[passes[-1]] += 2
            places = places[len(pool) :]
        return np.concatenate(passes)

    def _shuffled(self, number: int, sizes: Numbers, places: Numbers, seed: int, epoch: int) -> Numbers:
        """Draw a row for each of a set's places, from shards of the given sizes."""
        size = self.global_batch_size
        lanes = min(self.lanes, size)
        share = self.sets[number][1] / self.rows
        if lanes == 1 or len(sizes) <= LANES:  # Every node can afford the whole of so few shards.
            return shuffled_rows(sizes, len(places), share=share, seed=seed, stream=number, epoch=epoch)
        window = max(SHUFFLE_WINDOW_ROWS * share / lanes, _LEAST_WINDOW_SHARDS * sizes.max())
        pieces = drawn_pieces(sizes, len(places), seed=seed, epoch=epoch)
        random = np.random.default_rng([seed, epoch, number + 1])
        return _dealt_to_lanes(pieces, places % size * lanes // size, window, random)


def _dealt_to_lanes(
    pieces: Sequence[Numbers], lane_of: Numbers, window: float, random: np.random.Generator
) -> Numbers:
    """Fill places with the rows of `pieces`, which are shards. `lane_of` gives each place's lane, in order of time.

    The shards are put in a random line, of which each lane takes a stretch. Within its lane, a shard's rows are
    then scattered over `window` places around the shard's own, so a lane reads only a few shards at a time.
    """
    line = [random.permutation(pieces[index]) for index in random.permutation(len(pieces))]
    lengths = np.array([len(piece) for piece in line])
    middles = np.repeat(lengths.cumsum() - lengths / 2, lengths)
    times = middles + window * random.random(len(middles))
    dealt = np.empty(len(middles), np.int64)
    dealt[np.argsort(lane_of, kind="stable")] = np.concatenate(line)[np.lexsort((times, np.sort(lane_of)))]
    return dealt

"""The order of an epoch's rows. It depends on the seed, the data and the batch size, and never on the cluster.

A global batch is divided into lanes of neighbouring rows, and each lane reads shards of its own. A node trains
on neighbouring rows too, so it needs only its lanes' shards, whatever the number of nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from apex_composer.compat.streaming import SHUFFLE_WINDOW_ROWS, drawn_pieces, shuffled_rows

LANES = 16
_LEAST_WINDOW_SHARDS = 2

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Order:
    """Which rows make each global batch of each epoch.

    `sets` has the sizes of each set's shards, and the number of rows that an epoch draws from it.
    """

    sets: Sequence[tuple[Numbers, int]]
    global_batch_size: int
    seed: int
    lanes: int = LANES

    @property
    def rows(self) -> int:
        return sum(count for _, count in self.sets)

    @property
    def batches(self) -> int:
        return self.rows // self.global_batch_size

    def epoch(self, epoch: int) -> Numbers:
        """Return the set and the row number of each row: (batches, global_batch_size, 2).

        Each set's rows are spaced evenly over the epoch, so that any stretch of a run has the right mix.
        """
        # streaming adds the epoch to the seed, so without hashing, seed 1 would start at seed 0's second epoch.
        seed = int(np.random.SeedSequence(self.seed % 2**64).generate_state(1)[0])
        phases = np.random.default_rng([seed, epoch]).random(len(self.sets))
        counts = [count for _, count in self.sets]
        size = self.global_batch_size
        times = np.concatenate([(np.arange(n) + phase) / n for n, phase in zip(counts, phases, strict=True)])
        order = np.empty((self.rows, 2), np.int64)
        order[:, 0] = np.repeat(np.arange(len(counts)), counts)[np.argsort(times, kind="stable")]
        lanes = min(self.lanes, size)
        for number, (sizes, count) in enumerate(self.sets):
            places = np.flatnonzero(order[:, 0] == number)
            share = count / self.rows
            if lanes == 1 or len(sizes) <= LANES:  # Every node can afford the whole of so few shards.
                rows = shuffled_rows(sizes, count, share=share, seed=seed, stream=number, epoch=epoch)
            else:
                window = max(SHUFFLE_WINDOW_ROWS * share / lanes, _LEAST_WINDOW_SHARDS * sizes.max())
                pieces = drawn_pieces(sizes, count, seed=seed, epoch=epoch)
                random = np.random.default_rng([seed, epoch, number + 1])
                rows = _dealt_to_lanes(pieces, places % size * lanes // size, window, random)
            order[places, 1] = rows
        return order[: self.batches * size].reshape(self.batches, size, 2)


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

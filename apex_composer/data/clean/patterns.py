"""Finding many short runs of letters at once."""

import numpy as np

from apex_composer.data.clean.letters import Letters
from apex_composer.data.clean.store import Array

_SLOTS_A_PATTERN = 32


class Patterns:
    """Runs of letters, given by their lengths, their hashes and the hashes of their first `head` letters."""

    def __init__(self, head: int, heads: Array, keys: Array, lengths: Array) -> None:
        self._head = head
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]
        self._lengths = np.unique(lengths).tolist()
        # A slot has a bit for each length of the patterns whose head falls into it. Most slots are empty.
        bits = (_SLOTS_A_PATTERN * len(keys) + 1).bit_length()
        self._shift = np.uint64(64 - bits)
        self._slots = np.zeros(1 << bits, np.min_scalar_type(1 << max(0, len(self._lengths) - 1)))
        for bit, length in enumerate(self._lengths):
            self._slots[heads[lengths == length] >> self._shift] |= 1 << bit

    def find(self, letters: Letters) -> tuple[Array, Array]:
        """Give the first letter and the pattern's number for each occurrence that lies within one piece."""
        all_places = [np.zeros(0, np.int64)]
        all_keys = [np.zeros(0, np.uint64)]
        count = max(0, len(letters.codes) - self._head + 1)
        heads = letters.hashes(slice(0, count), slice(self._head, self._head + count))
        slots = self._slots.take((heads >> self._shift).view(np.int64))
        places = np.flatnonzero(slots != 0)
        slots = slots[places]
        room = letters.bounds[np.searchsorted(letters.bounds, places, "right")] - places
        for bit, length in enumerate(self._lengths):
            starts = places[((slots & (1 << bit)) > 0) & (room >= length)]
            all_places.append(starts)
            all_keys.append(letters.hashes(starts, starts + length))
        keys = np.concatenate(all_keys)
        lows = np.searchsorted(self._keys, keys)
        is_found = self._keys.take(lows, mode="clip") == keys
        lows = lows[is_found]
        counts = np.searchsorted(self._keys, keys[is_found], "right") - lows
        found = np.repeat(lows, counts) + positions_within(counts)
        return np.repeat(np.concatenate(all_places)[is_found], counts), self._order[found]


def positions_within(counts: Array) -> Array:
    """Count from 0 up to each count in turn: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)

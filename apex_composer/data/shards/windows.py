"""Finding the passages that a few held-out sequences of tokens share with a long stream of others.

A passage is a run of 32 tokens, which is about 24 words of English. It may begin anywhere. Passages are compared
by 64-bit hashes: none is missed, and a trillion tokens against a million give 0.05 false matches on average.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

PASSAGE_TOKENS = 32

# Odd numbers with no pattern. Each doubles the length of the runs that are hashed, from 1 to `PASSAGE_TOKENS`.
_MULTIPLIERS = (
    0xD1342543DE82EF95,
    0xAF251AF3B0F025B5,
    0xB564EF22EC7AECE5,
    0xF7C2EBC08F67F2B5,
    0xDA942042E4DD58B5,
)
_SCATTER = 0x9E3779B97F4A7C15
_BLOCK_TOKENS = 1 << 15  # The hashes of this many stay in the processor's cache.
_SIEVE_BITS_SPARE = 5  # The sieve lets one passage in 2**5 through by chance, at most.

Ids = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


class PassageIndex:
    """The distinct passages of some sequences. One that is shorter than a passage has none.

    `find` returns a mask over the passages, so the results of many streams or processes are joined with `|`.
    """

    def __init__(self, sequences: Sequence[Ids]) -> None:
        hashes = [_passage_hashes(each) for each in sequences]
        self._lengths = [len(each) for each in sequences]
        self._hashes, numbers = np.unique(
            np.concatenate([np.empty(0, np.uint64), *hashes]), return_inverse=True
        )
        # For each sequence, the number of the passage that begins at each token.
        self.numbers = np.split(numbers, np.cumsum([len(each) for each in hashes], dtype=np.int64))[:-1]
        # One look at a hash's first bits rules out most passages, and is far quicker than a binary search.
        bits = len(self._hashes).bit_length() + _SIEVE_BITS_SPARE
        self._shift = np.uint64(64 - bits)
        self._sieve = np.zeros(1 << bits, bool)
        self._sieve[self._hashes >> self._shift] = True

    def __len__(self) -> int:
        return len(self._hashes)

    def find(self, stream: Ids) -> Mask:
        """Return which passages occur in `stream`.

        Give it long streams. Pieces of one stream must overlap by `PASSAGE_TOKENS - 1` tokens.
        """
        found = np.zeros(len(self), bool)
        for start in range(0, len(stream), _BLOCK_TOKENS):
            hashes = _passage_hashes(stream[start : start + _BLOCK_TOKENS + PASSAGE_TOKENS - 1])
            likely = np.sort(hashes[self._sieve.take((hashes >> self._shift).view(np.int64))])
            places = np.searchsorted(self._hashes, likely).clip(max=len(self) - 1)
            found[places[self._hashes[places] == likely]] = True
        return found

    def occurrences(self, stream: Ids) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return each place at which one of the passages begins in `stream`, and that passage's number."""
        all_places = [np.empty(0, np.int64)]
        all_hashes = [np.empty(0, np.uint64)]
        for start in range(0, len(stream), _BLOCK_TOKENS):
            hashes = _passage_hashes(stream[start : start + _BLOCK_TOKENS + PASSAGE_TOKENS - 1])
            likely = np.flatnonzero(self._sieve.take((hashes >> self._shift).view(np.int64)))
            all_places.append(start + likely)
            all_hashes.append(hashes[likely])
        hashes = np.concatenate(all_hashes)
        order = np.argsort(hashes)  # The binary searches then stay in the processor's cache.
        numbers = np.searchsorted(self._hashes, hashes[order]).clip(max=len(self) - 1)
        is_found = self._hashes[numbers] == hashes[order]
        return np.concatenate(all_places)[order[is_found]], numbers[is_found]

    def sharing(self, found: Mask) -> list[bool]:
        """Return whether each sequence has one of the passages that were found."""
        return [bool(found[numbers].any()) for numbers in self.numbers]

    def shared_tokens(self, found: Mask) -> list[Mask]:
        """Return for each sequence which of its tokens lie in one of the passages that were found."""
        return [
            covered(found[each], length) for each, length in zip(self.numbers, self._lengths, strict=True)
        ]


def covered(passages: Mask, length: int) -> Mask:
    """Mark the tokens of the marked passages, in a sequence of that `length`."""
    starts = np.flatnonzero(passages)
    steps = np.zeros(length + 1, np.int64)
    steps[starts] += 1
    steps[starts + PASSAGE_TOKENS] -= 1
    return steps.cumsum()[:-1] > 0


def _passage_hashes(tokens: Ids) -> NDArray[np.uint64]:
    """Hash the passage that begins at each token, as far as whole ones fit."""
    hashes = tokens.astype(np.uint64)
    hashes *= np.uint64(_SCATTER)
    for power, multiplier in enumerate(_MULTIPLIERS):
        width = 1 << power
        longer = hashes[:-width] * np.uint64(multiplier)
        longer += hashes[width:]
        hashes = longer
    return hashes

"""Choosing a domain's held-out documents in one pass: they are those with the lowest hashes.

The corpus's size is not known in advance, so the lowest so far wait in memory, and a document goes to training when
lower ones push it out. The threshold only falls, so all copies of a document end on the same side.
"""

import hashlib
import heapq
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from apex_composer.data.tokenize.text import Tokens

DEFAULT_SHARE = 0.02
DEFAULT_MOST_TOKENS = 500_000
# A document up to this long is held out whole, unless it is more than a tenth of its domain.
WHOLE_TOKENS = 16_384
# A longer one gives only a part, so that the held-out set has text from at least this many documents.
FEWEST_SOURCES = 4


def hash_of(tokens: Tokens) -> int:
    return int.from_bytes(hashlib.blake2b(tokens.data, digest_size=8).digest(), "little")


def most_held_out(asked: int | None, total: int) -> int:
    if asked is not None:
        return asked
    return min(DEFAULT_MOST_TOKENS, max(1, int(total * DEFAULT_SHARE)))


def wanted_tokens(asked: int | None, total: int, seq_len: int) -> int:
    """Return how many tokens to hold out: whole rows, and never more than half of the domain."""
    rows = math.ceil(most_held_out(asked, total) / seq_len)
    return min(rows, total // seq_len // 2) * seq_len


@dataclass
class Candidate:
    """A document that may yet be held out."""

    tokens: Tokens
    copies: int = 1


class Holdout:
    """The documents of one domain with the lowest hashes so far, enough to fill its held-out set."""

    def __init__(self, asked: int | None, seq_len: int) -> None:
        if asked is None:
            asked = DEFAULT_MOST_TOKENS
        self.capacity = math.ceil(asked / seq_len) * seq_len
        self.candidates: dict[int, Candidate] = {}
        self.highest_first: list[int] = []
        self.filled = 0

    def keep(self, key: int, tokens: Tokens, copies: int = 1) -> None:
        if key in self.candidates:
            self.candidates[key].copies += copies
        else:
            self.candidates[key] = Candidate(tokens, copies)
            heapq.heappush(self.highest_first, -key)
            self.filled += self._weight(tokens)

    def add(self, key: int, tokens: Tokens) -> Iterator[Tokens]:
        """Add a document, and yield those that are now certain to be training data."""
        self.keep(key, tokens)
        while self.candidates:
            highest = self.candidates[-self.highest_first[0]]
            if self.filled - self._weight(highest.tokens) < self.capacity:
                return
            del self.candidates[-heapq.heappop(self.highest_first)]
            self.filled -= self._weight(highest.tokens)
            for _ in range(highest.copies):
                yield highest.tokens

    def split(
        self, wanted: int, total: int, shared: set[int], starts_word: Callable[[int], bool]
    ) -> Iterator[tuple[bool, Tokens]]:
        """Yield (is held out, tokens) for the waiting documents. Those `shared` with another domain are trained on."""
        sizes = [len(each.tokens) * each.copies for key, each in self.candidates.items() if key not in shared]
        part = max(1, math.ceil(wanted / FEWEST_SOURCES))
        while part < wanted and sum(min(size, part) for size in sizes) < wanted:
            part *= 2
        for key, each in sorted(self.candidates.items()):
            length = len(each.tokens)
            if wanted <= 0 or key in shared:
                start = end = 0
            elif length * each.copies <= max(part, min(WHOLE_TOKENS, total // 10)):
                start = 0
                end = length
            else:
                size = math.ceil(min(part, wanted) / each.copies)
                start, end = _middle_span(each.tokens, size, starts_word)
            wanted -= (end - start) * each.copies
            spans = [(False, 0, start), (True, start, end), (False, end, length)]
            for held_out, first, last in spans * each.copies:
                if first < last:
                    yield held_out, each.tokens[first:last]

    def split_conversations(self, wanted: int, total: int, shared: set[int]) -> Iterator[tuple[bool, Tokens]]:
        """Yield (is held out, tokens) for whole conversations, leaving at least half of the domain to train on."""
        held = 0
        for key, each in sorted(self.candidates.items()):
            size = len(each.tokens) * each.copies
            held_out = held < wanted and key not in shared and held + size <= total // 2
            if held_out:
                held += size
            for _ in range(each.copies):
                yield held_out, each.tokens

    def _weight(self, tokens: Tokens) -> int:
        return min(len(tokens), math.ceil(self.capacity / FEWEST_SOURCES))


def _middle_span(tokens: Tokens, size: int, starts_word: Callable[[int], bool]) -> tuple[int, int]:
    """Choose a span of about `size` tokens in the middle, as a book's ends have licences that others share."""

    def between_words(place: int) -> int:
        nearby = range(place, min(place + 16, len(tokens)))
        return next((each for each in nearby if starts_word(int(tokens[each]))), place)

    start = between_words((len(tokens) - size) // 2)
    return start, min(len(tokens), between_words(start + size))

"""Counting how often the passages of a few spans occur in all blocks, and finding what of them is unseen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apex_composer.data.convert.blocks import NO_MARK, Segment, edges_of
from apex_composer.data.convert.packing import ids_of, sequences_of
from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.convert.workers import Workers
from apex_composer.data.shards.windows import PASSAGE_TOKENS, Mask, PassageIndex, covered
from apex_composer.data.tokenize.text import Tokens

# A passage or a sentence that occurs more often is boilerplate or a template, and says nothing of who is whose copy.
MOST_RARE = 32
MOST_COPIES = 100
PASSAGES_A_PLACE = 8  # Only one passage in this many has its places listed.

Numbers = NDArray[np.int64]

# Where the passage or the mark with a `number` occurs. `length` and `key` are those of the document.
_PLACE = np.dtype(
    [
        ("number", "i8"),
        ("domain", "i2"),
        ("document", "i8"),
        ("offset", "i4"),
        ("length", "i4"),
        ("key", "u8"),
    ]
)


@dataclass
class Sought:
    """The passages of some sequences and then some documents' `marks`, numbered together. The marks are sorted."""

    sequences: Sequence[Tokens]
    marks: NDArray[np.uint64]

    def __reduce__(self) -> tuple[Any, ...]:
        return Sought, (self.sequences, self.marks)  # The index is many times as large.

    @cached_property
    def index(self) -> PassageIndex:
        return PassageIndex([ids_of(each) for each in self.sequences])

    def __len__(self) -> int:
        return len(self.index) + len(self.marks)

    def numbers_of(self, marks: NDArray[np.uint64]) -> Numbers:
        return len(self.index) + np.searchsorted(self.marks, marks[marks != NO_MARK])


class Found:
    """The `totals` of all that is sought, and the `places` of what is rare, in order."""

    def __init__(self, sought: Sought) -> None:
        self.passages = len(sought.index)
        self.totals = np.zeros(len(sought), np.int64)
        self.places: NDArray[Any] = np.zeros(0, _PLACE)

    def add(self, numbers: Numbers, counts: Numbers | int, places: NDArray[Any]) -> None:
        np.add.at(self.totals, numbers, counts)
        places = np.concatenate([self.places, places])
        most = np.where(places["number"] < self.passages, MOST_RARE, MOST_COPIES)
        self.places = places[self.totals[places["number"]] <= most]

    def places_of(self, numbers: Numbers) -> NDArray[Any]:
        firsts = np.searchsorted(self._numbers, numbers)
        counts = np.searchsorted(self._numbers, numbers, "right") - firsts
        return self.places[np.arange(counts.sum()) + np.repeat(firsts + counts - counts.cumsum(), counts)]

    @cached_property
    def _numbers(self) -> Numbers:
        self.places = self.places[np.lexsort([self.places[key] for key in ("offset", "document", "number")])]
        return self.places["number"].copy()


def search(
    scratch: Scratch, sought: Sought, segments: Sequence[Segment], domains: Sequence[str], workers: Workers
) -> Found:
    """Look through all segments. A place gives its domain as an index into `domains`."""
    found = Found(sought)
    for sighted in workers.map(partial(_search, scratch, sought, domains), workers.batches(segments)):
        found.add(*sighted)
    return found


def _search(
    scratch: Scratch, sought: Sought, domains: Sequence[str], segments: Sequence[Segment]
) -> tuple[Numbers, Numbers, NDArray[Any]]:
    found = Found(sought)
    for segment in segments:
        table = segment.read_table(scratch)
        edges = edges_of(table)
        tokens = segment.read_tokens(scratch, 0, segment.tokens)
        if tokens.min() < 0:
            tokens = ids_of(tokens)
        starts, passages = sought.index.occurrences(tokens)
        rows = np.searchsorted(edges, starts, "right") - 1
        is_within = starts + PASSAGE_TOKENS <= edges[rows + 1]
        is_listed = is_within & (passages % PASSAGES_A_PLACE == 0)
        is_marked = np.isin(table["marks"], sought.marks)
        marks = sought.numbers_of(table["marks"][is_marked])

        listed_rows = np.concatenate([rows[is_listed], np.nonzero(is_marked)[0]])
        places = np.zeros(len(listed_rows), _PLACE)
        places["number"] = np.concatenate([passages[is_listed], marks])
        places["domain"] = domains.index(segment.domain)
        places["document"] = segment.first + listed_rows
        places["offset"][: is_listed.sum()] = starts[is_listed] - edges[rows[is_listed]]
        places["length"] = np.diff(edges)[listed_rows]
        places["key"] = table["marks"][listed_rows, 0]
        found.add(np.concatenate([passages[is_within], marks]), 1, places)
    numbers = np.flatnonzero(found.totals)
    return numbers, found.totals[numbers], found.places


class Counted(NamedTuple):
    """Tokens, with the number of times that the passage which begins at each occurs in the whole corpus."""

    tokens: Tokens
    totals: Numbers

    def between(self, start: int, end: int) -> "Counted":
        return Counted(self.tokens[start:end], self.totals[start : max(start, end - PASSAGE_TOKENS + 1)])


class Unseen(NamedTuple):
    """Which `tokens` of a sequence can be `held` out, and how many lie in rare passages that are trained on."""

    tokens: Tokens
    held: Mask
    rarely_seen: int


def unseen_parts(group: Sequence[Counted], is_chat: bool) -> list[Unseen]:
    """Find what can be held out of some sequences together, if all else in the corpus is trained on.

    Text loses the passages that occur elsewhere. A conversation stays whole, but what it repeats loses its loss.
    What is not held out is trained on, which may expose more, so this repeats until nothing changes.
    """
    held = [np.ones(len(each.tokens), bool) for each in group]
    if all(each.totals.max(initial=1) == 1 for each in group):
        return [Unseen(each.tokens, mask, 0) for each, mask in zip(group, held, strict=True)]
    index = PassageIndex([ids_of(each.tokens) for each in group])
    while True:
        untrained = np.zeros(len(index), np.int64)
        for numbers, mask in zip(index.numbers, held, strict=True):
            np.add.at(untrained, numbers[_in_each_passage(mask) > 0], 1)
        parts = []
        for each, numbers in zip(group, index.numbers, strict=True):
            parts.append(_unseen(each, each.totals > untrained[numbers], is_chat))
        if all(np.array_equal(part.held, mask) for part, mask in zip(parts, held, strict=True)):
            return parts
        held = [part.held for part in parts]


def _unseen(sequence: Counted, is_seen: Mask, is_chat: bool) -> Unseen:
    tokens = sequence.tokens
    length = len(tokens)
    if not is_seen.any():
        return Unseen(tokens, np.ones(length, bool), 0)
    rarely_seen = int(covered(is_seen & (sequence.totals <= MOST_RARE), length).sum())
    if not is_chat:
        is_new = ~covered(is_seen, length)
        # A shorter run between two seen passages is an edit of a near-copy, or a field of a form.
        return Unseen(tokens, covered(_in_each_passage(is_new) == PASSAGE_TOKENS, length), rarely_seen)
    # A short answer after a template's words is known only if all before it is.
    is_known = np.logical_and.accumulate(is_seen)
    is_known |= is_seen & (_in_each_passage(tokens < 0) == PASSAGE_TOKENS)
    tokens = np.where(covered(is_known, length), ids_of(tokens), tokens)
    has_answers = all((each < 0).any() for each in sequences_of(tokens))
    return Unseen(tokens, np.full(length, has_answers), rarely_seen)


def _in_each_passage(tokens: Mask) -> Numbers:
    """Count the marked tokens in the passage that begins at each token."""
    sums = np.append(0, tokens.cumsum())
    return sums[PASSAGE_TOKENS:] - sums[:-PASSAGE_TOKENS]

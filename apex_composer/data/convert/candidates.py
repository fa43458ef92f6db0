"""How much each domain holds out, and the spans to choose that from: those of the documents with the lowest keys."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apex_composer.data.convert.blocks import Segment, edges_of
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.convert.workers import Workers
from apex_composer.data.shards.windows import PASSAGE_TOKENS

DEFAULT_SHARE = 0.02
DEFAULT_MOST_TOKENS = 500_000
# A document up to this long is held out whole, unless it is more than a tenth of its domain.
WHOLE_TOKENS = 16_384
# A longer one gives only a part, so that the held-out set has text from at least this many documents.
FEWEST_SOURCES = 4
# Some candidates turn out to be seen, so there are this many times as many as are needed.
SPARE = 3
FEWEST_CANDIDATE_TOKENS = 1 << 16
WORD_TOKENS = 16  # how far a cut may move, to fall between words
_MOST_SHIFTS = 8

_DOCUMENT = np.dtype([("marks", "u8", 3), ("number", "i8"), ("length", "i8")])


class Span(NamedTuple):
    """The tokens from `start` to `end` of a domain's document, which has `length` in all."""

    document: int
    start: int
    end: int
    length: int

    @property
    def size(self) -> int:
        return self.end - self.start

    @property
    def is_whole(self) -> bool:
        return self.size == self.length


class Candidate(NamedTuple):
    span: Span
    marks: NDArray[np.uint64]


@dataclass(frozen=True)
class Target:
    """A domain's `total` tokens and those `wanted` of it. A document longer than `whole` gives only a `part`."""

    total: int
    wanted: int
    whole: int
    part: int

    @property
    def candidate_tokens(self) -> int:
        return max(SPARE * self.wanted, FEWEST_CANDIDATE_TOKENS)


def most_held_out(asked: int | None, total: int) -> int:
    if asked is not None:
        return asked
    return min(DEFAULT_MOST_TOKENS, max(1, int(total * DEFAULT_SHARE)))


def target_of(job: Job, total: int) -> Target:
    """Text holds out whole rows, and never more than half of a domain."""
    wanted = most_held_out(job.val_tokens, total)
    if job.is_chat:
        return Target(total, wanted, whole=2**62, part=wanted)
    wanted = min(math.ceil(wanted / job.seq_len), total // job.seq_len // 2) * job.seq_len
    part = math.ceil(wanted / FEWEST_SOURCES)
    return Target(total, wanted, max(part, min(WHOLE_TOKENS, total // 10)), part)


def find(
    scratch: Scratch, segments: Sequence[Segment], targets: Mapping[str, Target], workers: Workers
) -> Iterator[tuple[str, Target, list[Candidate]]]:
    """Yield each domain's candidates, the best first. A domain of few documents gets a larger `part`."""
    lowest = dict.fromkeys(targets, np.zeros(0, _DOCUMENT))
    wanted = [each for each in segments if each.domain in targets]
    for found in workers.map(partial(_lowest_of_each, scratch, targets), workers.batches(wanted)):
        for name, documents in found.items():
            lowest[name] = _lowest(lowest[name], documents, targets[name])
    for name, documents in lowest.items():
        target = _with_parts_that_suffice(targets[name], documents["length"])
        yield name, target, _candidates(documents, target)


def _lowest_of_each(
    scratch: Scratch, targets: Mapping[str, Target], segments: Sequence[Segment]
) -> dict[str, NDArray[Any]]:
    lowest: dict[str, NDArray[Any]] = {}
    for segment in segments:
        table = segment.read_table(scratch)
        documents = np.zeros(len(table), _DOCUMENT)
        documents["marks"] = table["marks"]
        documents["number"] = segment.first + np.arange(len(table))
        documents["length"] = np.diff(edges_of(table))
        earlier = lowest.get(segment.domain, documents[:0])
        lowest[segment.domain] = _lowest(earlier, documents, targets[segment.domain])
    return lowest


def _lowest(some: NDArray[Any], others: NDArray[Any], target: Target) -> NDArray[Any]:
    """Keep a document for each of the lowest keys, until they give enough.

    Of copies it keeps the one that gives most. So no batch drops a key that the whole domain would keep.
    """
    documents = np.concatenate([some, others])
    lengths = documents["length"]
    gives = np.where(lengths <= target.whole, lengths, max(target.part, PASSAGE_TOKENS))
    keys = documents["marks"][:, 0]
    order = np.lexsort((documents["number"], -gives, keys))
    order = order[np.unique(keys[order], return_index=True)[1]]
    before = gives[order].cumsum() - gives[order]
    return documents[order[before < target.candidate_tokens]]


def _with_parts_that_suffice(target: Target, lengths: NDArray[Any]) -> Target:
    def suffices(part: int) -> bool:
        return np.where(lengths <= target.whole, lengths, np.minimum(lengths, part)).sum() >= target.wanted

    part = bisect_left(range(target.wanted), True, lo=target.part, key=suffices)
    return replace(target, part=part, whole=max(part, target.whole))


def _candidates(documents: NDArray[Any], target: Target) -> list[Candidate]:
    """Take a long document's middle, as a book's ends have licences that others share, and then the spans by it."""
    found = []
    room = target.candidate_tokens
    step = target.part + 2 * WORD_TOKENS
    for shift in sorted(range(-_MOST_SHIFTS, _MOST_SHIFTS + 1), key=abs):
        for marks, number, length in documents.tolist():
            if shift and (room <= 0 or length <= target.whole):
                continue
            span = Span(number, 0, length, length)
            if length > target.whole:
                start = (length - step) // 2 + shift * step
                span = Span(number, max(0, start), min(length, start + step), length)
            if not shift or span.size >= 2 * WORD_TOKENS:
                found.append(Candidate(span, marks))
                room -= span.size
    return found

"""Choosing each domain's held-out text, so that no passage of it is trained on.

A candidate is held out in a group with its copies and near-copies, which one search of all blocks finds. A second
search counts the passages of those too. What a group then shares with any other document is trained on with the
rest, so nothing is lost.
"""

import math
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from apex_composer.data.convert import candidates, overlap
from apex_composer.data.convert.blocks import NO_MARK, Block, Encoded, Segment, edges_of, write_block
from apex_composer.data.convert.candidates import WORD_TOKENS, Candidate, Span, Target
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.overlap import MOST_COPIES, MOST_RARE, Counted, Found, Sought
from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.convert.workers import Workers
from apex_composer.data.tokenize.text import Tokens

MOST_SOUGHT_TOKENS = 1 << 23  # Further domains get searches of their own, which bounds the memory.
# A text that shares this much of a candidate's rare passages is its relative. For chat, one passage is enough.
RELATED_SHARE = 0.05
# A text with more than this share in rare passages that are trained on may be a near-copy, whose other words are too.
MOST_SEEN_SHARE = 0.1
_FEW = 4


@dataclass
class HeldOut:
    """The held-out documents, and for each domain the spans that they were cut from, in order."""

    blocks: list[Block] = field(default_factory=list)
    cuts: dict[str, list[Span]] = field(default_factory=dict)


class _Group(NamedTuple):
    """A candidate's span and then those that go with it. A doubtful group has a relative that could not."""

    spans: list[Span]
    is_doubtful: bool


def choose(job: Job, segments: Sequence[Segment], totals: Mapping[str, int], workers: Workers) -> HeldOut:
    """`totals` has each domain's tokens. Their order must not depend on the workers."""
    targets = {name: candidates.target_of(job, total) for name, total in totals.items()}
    targets = {name: target for name, target in targets.items() if target.wanted and target.total}
    search = _Search(job, segments, list(totals), workers)
    held_out = HeldOut()
    for batch in _batches(targets):
        documents = []
        for name, pieces in search.held_out_of(batch):
            held_out.cuts[name] = sorted(span for span, _ in pieces)
            documents += [Encoded(name, (NO_MARK, NO_MARK, NO_MARK), tokens) for _, tokens in pieces]
        held_out.blocks.append(write_block(job.scratch, f"held-out/{len(held_out.blocks)}", documents))
    return held_out


def _batches(targets: Mapping[str, Target]) -> Iterator[dict[str, Target]]:
    batch: dict[str, Target] = {}
    for name, target in targets.items():
        if batch and sum(each.candidate_tokens for each in (*batch.values(), target)) > MOST_SOUGHT_TOKENS:
            yield batch
            batch = {}
        batch[name] = target
    if batch:
        yield batch


@dataclass
class _Search:
    job: Job
    segments: Sequence[Segment]
    domains: Sequence[str]
    workers: Workers

    def held_out_of(self, targets: Mapping[str, Target]) -> Iterator[tuple[str, list[tuple[Span, Tokens]]]]:
        chosen = list(candidates.find(self.job.scratch, self.segments, targets, self.workers))
        spans = [(name, each.span) for name, _, own in chosen for each in own]
        marks = np.unique([each.marks for _, _, own in chosen for each in own])
        counted, sought, found = self._count(spans, marks[marks != NO_MARK])
        passages = dict(zip(spans, sought.index.numbers, strict=True))
        groups = {}
        for name, target, own in chosen:
            grouping = _Grouping(target, self.domains.index(name), sought, found, self.job.is_chat)
            groups[name] = grouping.groups([(each, passages[name, each.span]) for each in own])
        del sought, found, passages, grouping

        members = [(name, span) for name, own in groups.items() for group in own for span in group.spans]
        if uncounted := [each for each in members if each not in counted]:
            counted |= self._count(uncounted, np.zeros(0, np.uint64))[0]
        for name, target, _ in chosen:
            own_counts = {span: each for (domain, span), each in counted.items() if domain == name}
            yield name, _take(self.job, target, groups[name], own_counts)

    def _count(
        self, spans: Sequence[tuple[str, Span]], marks: NDArray[np.uint64]
    ) -> tuple[dict[tuple[str, Span], Counted], Sought, Found]:
        sequences = self._fetch(spans)
        sought = Sought(sequences, marks)
        found = overlap.search(self.job.scratch, sought, self.segments, self.domains, self.workers)
        counted = (
            Counted(each, found.totals[numbers])
            for each, numbers in zip(sequences, sought.index.numbers, strict=True)
        )
        return dict(zip(spans, counted, strict=True)), sought, found

    def _fetch(self, spans: Sequence[tuple[str, Span]]) -> list[Tokens]:
        of_domain = defaultdict(list)
        for segment in self.segments:
            of_domain[segment.domain].append(segment)
        of_segment = defaultdict(list)
        for name, span in spans:
            index = bisect_right(of_domain[name], span.document, key=lambda segment: segment.first) - 1
            of_segment[of_domain[name][index]].append(span)
        tokens = {}
        batches = self.workers.batches(list(of_segment.items()))
        for found in self.workers.map(partial(_read_spans, self.job.scratch), batches):
            tokens.update(found)
        return [tokens[each] for each in spans]


def _read_spans(
    scratch: Scratch, tasks: Sequence[tuple[Segment, list[Span]]]
) -> dict[tuple[str, Span], Tokens]:
    found = {}
    for segment, spans in tasks:
        edges = edges_of(segment.read_table(scratch))
        starts = [int(edges[span.document - segment.first]) + span.start for span in spans]
        first = min(starts)
        last = max(start + span.size for start, span in zip(starts, spans, strict=True))
        tokens = segment.read_tokens(scratch, first, last)
        for start, span in zip(starts, spans, strict=True):
            found[segment.domain, span] = tokens[start - first :][: span.size].copy()
    return found


@dataclass
class _Grouping:
    """Joins one domain's candidates with the documents that must be on the same side."""

    target: Target
    domain: int
    sought: Sought
    found: Found
    is_chat: bool
    claimed: dict[int, list[Span]] = field(default_factory=lambda: defaultdict(list))

    def groups(self, ordered: Sequence[tuple[Candidate, NDArray[np.int64]]]) -> list[_Group]:
        """Make groups that share no span. Each candidate comes with the numbers of its passages."""
        groups = []
        room = self.target.candidate_tokens
        for candidate, passages in ordered:
            if room > 0 and self._is_free(candidate.span) and (group := self._group(candidate, passages)):
                groups.append(group)
                room -= min(sum(span.size for span in group.spans), self.target.whole)
                for span in group.spans:
                    self.claimed[span.document].append(span)
        return groups

    def _group(self, candidate: Candidate, passages: NDArray[np.int64]) -> _Group | None:
        span = candidate.span
        totals = self.found.totals
        marks = self.sought.numbers_of(candidate.marks)
        if totals[marks].max() == 1 and totals[passages].max(initial=1) == 1:
            return _Group([span], False)
        copies = self.found.places_of(marks[:1])
        copies = copies[copies["document"] != span.document]
        if totals[marks[0]] != len(copies) + 1 or totals[marks[0]] > MOST_COPIES:
            return None
        spans = [span, *(self._counterpart(span, each) for each in copies)]
        if (copies["domain"] != self.domain).any() or not all(map(self._is_free, spans)):
            return None

        # A footer that a few documents share also makes them relatives. If they are too many, try the closest.
        most_tokens = min(self.target.total // 4, max(self.target.wanted // 4, 8 * span.size))
        for most in (MOST_RARE, _FEW):
            relatives = list(filter(self._is_free, self._relatives(candidate, passages, most)))
            if sum(each.size for each in (*spans, *relatives)) <= most_tokens:
                spans += relatives
                break
        alike = self.found.places_of(marks[totals[marks] <= MOST_RARE])
        is_inside = (alike["domain"] == self.domain) & np.isin(
            alike["document"], [each.document for each in spans]
        )
        return _Group(spans, not is_inside.all())

    def _relatives(self, candidate: Candidate, passages: NDArray[np.int64], most: int) -> Iterator[Span]:
        """The domain's documents that share a mark or enough passages, counting those that occur at `most` times."""
        span = candidate.span
        distinct, offsets = np.unique(passages, return_index=True)
        numbers = np.append(distinct, self.sought.numbers_of(candidate.marks)[1:])
        places = self.found.places_of(numbers[self.found.totals[numbers] <= most])
        places = places[(places["domain"] == self.domain) & (places["key"] != candidate.marks[0])]
        enough = RELATED_SHARE * len(distinct) / overlap.PASSAGES_A_PLACE
        for document in np.unique(places["document"]):
            own = places[places["document"] == document]
            shared = own[own["number"] < self.found.passages]
            if len(shared) == len(own) and len(shared) < enough and not self.is_chat:
                continue
            length = int(own["length"][0])
            if length <= self.target.whole:
                yield Span(int(document), 0, length, length)
            elif span.is_whole and length > 2 * span.length:
                continue  # It only quotes the candidate, and is worth more in one piece.
            elif len(shared) and not span.is_whole:
                shifts = shared["offset"] - offsets[np.searchsorted(distinct, shared["number"])]
                start = int(np.sort(shifts)[len(shifts) // 2])
                yield Span(int(document), max(0, start), min(length, start + span.size), length)
            else:
                yield self._counterpart(span, own[0])

    @staticmethod
    def _counterpart(span: Span, place: Any) -> Span:
        """The same stretch of another document, in proportion to its length."""
        length = int(place["length"])
        start = span.start * length // span.length
        return Span(int(place["document"]), start, max(start + 1, span.end * length // span.length), length)

    def _is_free(self, span: Span) -> bool:
        return all(each.end <= span.start or span.end <= each.start for each in self.claimed[span.document])


def _take(
    job: Job, target: Target, groups: Sequence[_Group], counted: Mapping[Span, Counted]
) -> list[tuple[Span, Tokens]]:
    """Hold out groups until there is enough. Those that look like near-copies of other text are the last resort."""
    pieces: list[tuple[Span, Tokens]] = []
    held = 0
    for is_strict in (True, False):
        passed_over = []
        for group in groups:
            if held >= target.wanted:
                break
            spans = group.spans
            members = [counted[span] for span in spans]
            size = sum(span.size for span in spans)
            if size > target.whole or spans[0].length > target.whole:
                share = min(target.part, target.wanted - held) / size
                spans, members = _middles(spans, members, share, job.encoder.starts_word)
            if job.is_chat and held + size > target.total // 2:
                continue
            parts = overlap.unseen_parts(members, job.is_chat)
            tolerated = 0.0
            if not job.is_chat:
                tolerated = MOST_SEEN_SHARE * sum(span.size for span in spans)
            if is_strict and (group.is_doubtful or sum(part.rarely_seen for part in parts) > tolerated):
                passed_over.append(group)
                continue
            for span, part in zip(spans, parts, strict=True):
                edges = np.flatnonzero(np.diff(part.held, prepend=False, append=False)).reshape(-1, 2)
                for start, end in edges.tolist():
                    cut = span._replace(start=span.start + start, end=span.start + end)
                    pieces.append((cut, part.tokens[start:end]))
                    held += end - start
        if 2 * held >= target.wanted:
            break
        groups = passed_over
    return pieces


def _middles(
    spans: Sequence[Span], members: Sequence[Counted], share: float, starts_word: Callable[[int], bool]
) -> tuple[list[Span], list[Counted]]:
    """Cut each span down to that share of it, about its middle and between words."""
    shorter_spans = []
    shorter_members = []
    for span, member in zip(spans, members, strict=True):
        size = math.ceil(share * span.size)
        start = _between_words(member.tokens, max(0, (span.size - size) // 2), starts_word)
        end = min(span.size, _between_words(member.tokens, start + size, starts_word))
        shorter_spans.append(span._replace(start=span.start + start, end=span.start + end))
        shorter_members.append(member.between(start, end))
    return shorter_spans, shorter_members


def _between_words(tokens: Tokens, place: int, starts_word: Callable[[int], bool]) -> int:
    nearby = range(place, min(place + WORD_TOKENS, len(tokens)))
    return next((each for each in nearby if starts_word(int(tokens[each]))), place)

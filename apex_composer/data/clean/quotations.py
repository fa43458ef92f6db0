"""Leaving out what quotes a benchmark. Only letters and digits are compared, without case or accents.

A text quotes an item if it has one of these:
- All of a question of 30 letters or more, or all of another of the item's texts of 50 letters or more.
- 60% of such a text and at least 48 letters, not counting the wording that many items share.
- A shorter question or a stock one, with one of its answers nearby.
- A shorter question as a line of its own, or with its very symbols, as a sum has them.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from apex_composer.data.clean.letters import BATCH_CHARS, Letters, Piece, batches, pieces_of, run_starts
from apex_composer.data.clean.patterns import Patterns, positions_within
from apex_composer.data.clean.removals import Cleaned, Removal, excerpt_of, without
from apex_composer.data.clean.store import Array
from apex_composer.files.storage import digest_of

MARGIN_CHARS = 1000  # goes on each side of a quotation, since the answer is usually there

# These count letters.
_CHUNK = 16
_SHORTEST_CUE = 8
_SHORTEST_LINE = 14
_SHORTEST_WITH_SYMBOLS = 21
_SHORTEST_WITH_ANSWER = 20
_SHORTEST_QUESTION = 30
_SHORTEST_ANSWER = 50
_SHORTEST_WITH_LABEL = 10
_LONGEST_STOCK_PHRASE = 80
_NEARBY = 300

_FEWEST_CHUNKS = 3
_SHARE_OF_CHUNKS = 0.6
_ITEMS_OF_A_STOCK_PHRASE = 3
_TEXTS_OF_A_TEMPLATE = 10
_TARGET_CHARS = 4000  # A longer text of an item is sought in pieces.
_LABEL = re.compile(r"\W*(\w+ ?\d*[:.)]\s)?\W*")


class Item(NamedTuple):
    """One problem of a benchmark. `others` are its choices, answers and passages."""

    benchmark: str
    question: str
    others: tuple[str, ...] = ()


class _Cue(NamedTuple):
    """Letters that are too few to show a quotation without one of their `companions`, or without their form."""

    benchmark: str
    letters: str
    companions: tuple[str, ...] | None  # None: it needs none
    as_written: str = ""  # without spaces; empty for a stock phrase


class _Quotation(NamedTuple):
    start: int
    end: int
    benchmark: str


class Decontaminator:
    """Finds the items in documents. Make it once and pickle it for the workers.

    `unfindable` counts, for each benchmark, the items that are too short to tell from ordinary text.
    """

    def __init__(self, items: Sequence[Item]) -> None:
        self.benchmarks = list(dict.fromkeys(item.benchmark for item in items))
        self.digest = digest_of(items)
        folded = _folded(text for item in items for text in (item.question, *item.others))
        uses = Counter(
            text for item in set(items) for text in {folded[item.question], *map(folded.get, item.others)}
        )
        targets: dict[str, str] = {}  # a text that is a quotation by itself, and its benchmark
        for item in items:
            for text in _long_texts(item, folded):
                if uses[text] < _ITEMS_OF_A_STOCK_PHRASE or (
                    len(text) >= _LONGEST_STOCK_PHRASE and uses[text] < _TEXTS_OF_A_TEMPLATE
                ):
                    targets.setdefault(text, item.benchmark)
        self._targets = _Targets(targets)
        self.unfindable: Counter[str] = Counter()
        cues: dict[_Cue, None] = {}
        for item in items:
            if folded[item.question] in self._targets.sought:
                continue
            found = list(
                _cues(item, folded, is_stock=uses[folded[item.question]] >= _ITEMS_OF_A_STOCK_PHRASE)
            )
            cues.update(dict.fromkeys(found))
            if not found and self._targets.sought.isdisjoint(_long_texts(item, folded)):
                self.unfindable[item.benchmark] += 1
        self._targets.sought.clear()
        self._cues = list(cues)
        self._cue_patterns = _whole_patterns([cue.letters for cue in cues])

    def clean(self, texts: Sequence[str], *, whole: bool = False) -> list[Cleaned]:
        """Cut each quotation out, with a margin. A document that would lose half goes whole, as any does with `whole`.

        Use `whole` for conversations, and give the text of all their turns. Batches of 100 kB or more are fastest.
        """
        found: list[list[_Quotation]] = [[] for _ in texts]
        for letters in batches(_overlapping_pieces(texts)):
            for first, last, benchmark in (*self._targets.find(letters), *self._cued(letters)):
                index = np.searchsorted(letters.bounds, first, "right") - 1
                piece = letters.pieces[index]
                start, end = letters.places[[first, last - 1]] - letters.piece_places[index] + piece.offset
                found[piece.owner].append(_Quotation(int(start), int(end) + 1, benchmark))
        return [_cut(text, sorted(each), whole) for text, each in zip(texts, found, strict=True)]

    def _cued(self, letters: Letters) -> Iterator[_Quotation]:
        for start, number in zip(*self._cue_patterns.find(letters), strict=True):
            cue = self._cues[number]
            end = start + len(cue.letters)
            if _has_companion(cue, letters, start, end) or _has_form(cue, letters, start, end):
                yield _Quotation(start, end, cue.benchmark)


class _Targets:
    """Long texts, which are sought as chunks. A chunk that many of the texts have is part of a template."""

    def __init__(self, benchmarks: dict[str, str]) -> None:
        texts = list(benchmarks)
        pieces = [each for owner, text in enumerate(texts) for each in pieces_of(owner, text, _TARGET_CHARS)]
        pieces = [each for each in pieces if len(each.text) >= _SHORTEST_QUESTION]
        self._benchmarks = [benchmarks[texts[each.owner]] for each in pieces]
        lengths = np.array([len(each.text) for each in pieces], np.int64)
        self._chunks = -(-lengths // _CHUNK)
        self._owners = np.repeat(np.arange(len(pieces)), self._chunks)
        keys = np.concatenate([np.zeros(0, np.uint64), *map(_chunk_keys, batches(pieces))])
        self._patterns = Patterns(_CHUNK, keys, keys, np.full(len(keys), _CHUNK))
        self._is_telling = _texts_with(keys, pieces) < _TEXTS_OF_A_TEMPLATE
        self._telling = np.bincount(self._owners, self._is_telling, len(pieces))
        self._is_sought = (self._telling > 0) | (lengths >= _LONGEST_STOCK_PHRASE)
        self.sought = {texts[pieces[index].owner] for index in np.flatnonzero(self._is_sought)}

    def find(self, letters: Letters) -> Iterator[_Quotation]:
        places, chunks = self._patterns.find(letters)
        order = np.lexsort((places, self._owners[chunks]))
        places = places[order]
        chunks = chunks[order]
        # A group is the chunks of one target that stand near each other in one piece.
        opens = run_starts(self._owners[chunks]) | run_starts(
            np.searchsorted(letters.bounds, places, "right")
        )
        opens[1:] |= np.diff(places) > _NEARBY
        starts = np.flatnonzero(opens)
        targets = self._owners[chunks[starts]]
        groups = np.cumsum(opens) - 1
        _, distinct = np.unique(groups * len(self._owners) + chunks, return_index=True)
        is_whole = np.bincount(groups[distinct]) == self._chunks[targets]
        telling = np.bincount(groups[distinct], self._is_telling[chunks[distinct]])
        is_most = telling >= np.maximum(_FEWEST_CHUNKS, _SHARE_OF_CHUNKS * self._telling[targets])
        ends = np.maximum.reduceat(places, starts) + _CHUNK
        for group in np.flatnonzero((is_whole | is_most) & self._is_sought[targets]):
            yield _Quotation(places[starts[group]], ends[group], self._benchmarks[targets[group]])


def _folded(texts: Iterable[str]) -> dict[str, str]:
    """Each text's letters."""
    distinct = list(dict.fromkeys(texts))
    folded = dict.fromkeys(distinct, "")
    for letters in batches(piece for each in enumerate(distinct) for piece in pieces_of(*each)):
        for piece, (start, end) in zip(letters.pieces, pairwise(letters.bounds), strict=True):
            folded[distinct[piece.owner]] += letters.folded(start, end)
    return folded


def _long_texts(item: Item, folded: dict[str, str]) -> Iterator[str]:
    if len(folded[item.question]) >= _SHORTEST_QUESTION:
        yield folded[item.question]
    for other in item.others:
        if len(folded[other]) >= _SHORTEST_ANSWER:
            yield folded[other]


def _cues(item: Item, folded: dict[str, str], is_stock: bool) -> Iterator[_Cue]:
    """The ways to find an item whose question is not enough by its letters alone."""
    longest = _SHORTEST_QUESTION - 1
    question = folded[item.question]
    if not question:
        return
    answers = [folded[other][:longest] for other in item.others if len(folded[other]) > 2]
    enough = tuple(each for each in answers if len(question + each) >= _SHORTEST_WITH_ANSWER)
    as_written = _without_spaces(item.question)
    if len(question) < _SHORTEST_CUE:
        yield from (_Cue(item.benchmark, each, (question,)) for each in enough)
    elif is_stock or len(question) > longest:
        if enough:
            yield _Cue(item.benchmark, question[:longest], enough)
    elif enough or len(question) >= _SHORTEST_LINE or _has_many_symbols(as_written):
        yield _Cue(item.benchmark, question, enough, as_written)
    for answer in answers:
        if _SHORTEST_WITH_LABEL <= len(question + answer) < _SHORTEST_WITH_ANSWER:
            # Together they are still an ordinary phrase, but for a label, another choice or a line of their own.
            rivals = tuple(each for each in answers if len(each) >= _SHORTEST_CUE and each not in answer)
            yield _Cue(item.benchmark, question + answer, rivals, question + answer)
            yield _Cue(item.benchmark, f"{question}answer{answer}", None)


def _has_companion(cue: _Cue, letters: Letters, start: int, end: int) -> bool:
    if cue.companions is None:
        return True
    piece = np.searchsorted(letters.bounds, start, "right") - 1
    before = letters.folded(max(letters.bounds[piece], start - _NEARBY), start)
    after = letters.folded(end, min(letters.bounds[piece + 1], end + _NEARBY))
    return any(each in before or each in after for each in cue.companions)


def _has_form(cue: _Cue, letters: Letters, start: int, end: int) -> bool:
    """Whether a short question is a line of its own, or has the same symbols as the item's."""
    if not cue.as_written:
        return False
    text = letters.text
    first = letters.places[start]
    last = letters.places[end - 1] + 1
    before = text[max(0, first - 40) : first]
    after = text[last : last + 40]
    is_line = _LABEL.fullmatch(before.rpartition("\n")[2]) and not re.search(r"\w", after.partition("\n")[0])
    if is_line and len(cue.letters) >= _SHORTEST_LINE:
        return True
    if not _has_many_symbols(cue.as_written):
        return False
    piece = np.searchsorted(letters.piece_places, first, "right") - 1
    low, high = np.clip([first - 40, last + 40], *letters.piece_places[piece : piece + 2])
    return cue.as_written in _without_spaces(text[low:high])


def _has_many_symbols(as_written: str) -> bool:
    """Whether a question as it is written is unlike ordinary text. A symbol tells twice as much as a letter."""
    symbols = sum(not each.isalnum() for each in as_written)
    return symbols > 0 and len(as_written) + symbols >= _SHORTEST_WITH_SYMBOLS


def _without_spaces(text: str) -> str:
    return "".join(text.casefold().split()).removesuffix(".")


def _whole_patterns(texts: list[str]) -> Patterns:
    heads = [np.zeros(0, np.uint64)]
    keys = [np.zeros(0, np.uint64)]
    for letters in batches(Piece(0, 0, text) for text in texts):
        starts = letters.bounds[:-1]
        heads.append(letters.hashes(starts, starts + _SHORTEST_CUE))
        keys.append(letters.hashes(starts, letters.bounds[1:]))
    lengths = np.array([len(text) for text in texts], np.int64)
    return Patterns(_SHORTEST_CUE, np.concatenate(heads), np.concatenate(keys), lengths)


def _chunk_keys(letters: Letters) -> Array:
    """The hashes of each piece's chunks. Its last one overlaps the one before."""
    counts = -(-np.diff(letters.bounds) // _CHUNK)
    starts = np.repeat(letters.bounds[:-1], counts) + _CHUNK * positions_within(counts)
    starts = np.minimum(starts, np.repeat(letters.bounds[1:], counts) - _CHUNK)
    return letters.hashes(starts, starts + _CHUNK)


def _texts_with(keys: Array, pieces: list[Piece]) -> Array:
    """How many of the pieces have each chunk, at any place."""
    distinct, numbers = np.unique(keys, return_inverse=True)
    patterns = Patterns(_CHUNK, distinct, distinct, np.full(len(distinct), _CHUNK))
    counts = np.zeros(len(distinct), np.int64)
    for letters in batches(pieces):
        places, chunks = patterns.find(letters)
        owners = np.searchsorted(letters.bounds, places, "right")
        np.add.at(counts, np.unique(owners * len(distinct) + chunks) % len(distinct), 1)
    return counts[numbers]


def _overlapping_pieces(texts: Sequence[str]) -> Iterator[Piece]:
    for owner, text in enumerate(texts):
        for start in range(0, len(text), BATCH_CHARS):
            yield Piece(owner, start, text[start : start + BATCH_CHARS + 2 * _TARGET_CHARS])


def _cut(text: str, quotations: list[_Quotation], whole: bool) -> Cleaned:
    """Remove the quotations, which are in order. Those whose margins meet are one removal, named after the first."""
    if not quotations:
        return Cleaned(text)
    spans: list[tuple[int, int]] = []
    firsts = []
    for quotation in quotations:
        start = _break_near(text, quotation.start - MARGIN_CHARS)
        end = _break_near(text, quotation.end + MARGIN_CHARS)
        if spans and start <= spans[-1][1]:
            spans[-1] = spans[-1][0], max(end, spans[-1][1])
        else:
            spans.append((start, end))
            firsts.append(quotation)
    left = without(text, spans)
    if whole or 2 * len(left) < len(text):
        return Cleaned(None, (_removal(text, firsts[0], len(text)),))
    removals = (_removal(text, each, end - start) for each, (start, end) in zip(firsts, spans, strict=True))
    return Cleaned(left, tuple(removals))


def _break_near(text: str, place: int) -> int:
    """The start of a line near a place, or else of a sentence or a word."""
    if not 0 < place < len(text):
        return min(max(place, 0), len(text))
    for mark in ("\n", ". ", " "):
        found = text.find(mark, place, place + MARGIN_CHARS // 4)
        if found >= 0:
            return found + len(mark)
    return place


def _removal(text: str, quotation: _Quotation, characters: int) -> Removal:
    return Removal(
        "benchmark", characters, excerpt_of(text[quotation.start : quotation.end]), quotation.benchmark
    )

"""Keeping the first of each set of near-copies, and the first of each passage that many documents repeat.

survey(store, part, documents)          # for each part, in any order and in any process
decide(store, parts, run)               # once
decisions = Decisions(store, part)      # for each part
text, removals = decisions.apply(number, text)
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from apex_composer.data.clean import bands, boilerplate, prose
from apex_composer.data.clean.likeness import RELATED, likeness
from apex_composer.data.clean.removals import Cleaned, Removal, excerpt_of, without
from apex_composer.data.clean.store import Array, Corpus, Store
from apex_composer.data.clean.survey import Chat, survey

__all__ = ["Chat", "Decisions", "decide", "survey"]

NEAR_COPY = 0.8
# This many related documents are taken for a form that was filled in, whose few differing words are its content.
FEWEST_OF_A_FORM = 10
NEAR_COPY_OF_A_FORM = 0.99

_PAIR = np.dtype([("later", "i8"), ("earlier", "i8"), ("likeness", "f8")])
_KEPT, _COPY, _NEAR_COPY = range(3)

# Like `map`: it calls a function with each argument, anywhere, and gives the results in order.
Run = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def decide(store: Store, parts: int, run: Run = map) -> None:
    """Join the surveys of all parts, and store each part's decisions. It reads no text.

    `run` gets picklable tasks, each of which may be run again: one for a part, a band or a range of hashes. This
    process and a band's task hold 14 bytes a document, and this one about 100 for each pair of related documents.
    The store gains 2 bytes a word and 480 a document.
    """
    corpus = Corpus.open(store, parts)
    firsts = bands.firsts_with_key(corpus, "identities", 0)
    fates = np.full(corpus.size, _KEPT, np.uint8)
    fates[firsts != np.arange(corpus.size, dtype=firsts.dtype)] = _COPY
    del firsts
    store.save("copies", fates != _KEPT)

    _store_repeated(corpus, "repeated", "copies", run)
    list(run(partial(bands.store_bands, corpus, "repeated", "copies"), corpus.parts))
    list(run(partial(bands.store_firsts, corpus), range(bands.BANDS)))
    pairs = np.concatenate([np.zeros(0, _PAIR), *run(partial(_related_pairs, corpus), corpus.parts)])
    _mark_near_copies(pairs, fates)
    store.save("gone", fates != _KEPT)

    # Counting again, among the documents that stay, makes sure that one of those keeps each passage.
    _store_repeated(corpus, "boilerplate", "gone", run)
    list(run(partial(boilerplate.store_passages, corpus, "boilerplate"), corpus.parts))
    for part in corpus.parts:
        store.save(f"fates-{part}", fates[corpus.starts[part] : corpus.starts[part + 1]])


class Decisions:
    """What `decide` found for one part. Its documents are numbered from 0, in the order that `survey` got them."""

    def __init__(self, store: Store, part: int) -> None:
        self._fates = store.load(f"fates-{part}")
        self._passages = store.load(f"passages-{part}")
        self._bounds = np.searchsorted(self._passages["document"], np.arange(len(self._fates) + 1))

    def apply(self, number: int, text: str, *, keep_whole: bool = False) -> Cleaned:
        """Clean the text that was surveyed. `keep_whole` spares its passages, as for a file known to be source code.

        A conversation stays or goes whole, so its `text` only gives the excerpt and the size.
        """
        if self._fates[number] == _COPY:
            return Cleaned(None, (Removal("copy", len(text), excerpt_of(text)),))
        if self._fates[number] == _NEAR_COPY:
            return Cleaned(None, (Removal("near-copy", len(text), excerpt_of(text)),))
        passages = self._passages[self._bounds[number] : self._bounds[number + 1]]
        if keep_whole or not len(passages):
            return Cleaned(text)
        spans = prose.removable(text, passages[["start", "end", "words"]].tolist())
        if not spans:
            return Cleaned(text)
        removals = (Removal("boilerplate", end - start, excerpt_of(text[start:end])) for start, end in spans)
        return Cleaned(without(text, spans).strip("\r\n") or None, tuple(removals))


def _store_repeated(corpus: Corpus, name: str, gone: str, run: Run) -> None:
    tables = run(partial(boilerplate.repeated_in, corpus, gone), boilerplate.key_ranges(corpus))
    corpus.store.save(name, np.concatenate(list(tables)))


def _related_pairs(corpus: Corpus, part: int) -> Array:
    """Measure the likeness of a part's documents to their candidates, and give the pairs that are related."""
    load = lru_cache(maxsize=4)(corpus.store.load)

    def words_and_answer(number: int) -> tuple[Array, int]:
        home = bisect_right(corpus.starts, number) - 1
        word, words, answer, _ = load(f"documents-{home}")[number - corpus.starts[home]].item()
        return load(f"marked-words-{home}")[word : word + words], answer

    later, earlier = bands.candidates(corpus, part)
    pairs: Array = np.zeros(len(later), _PAIR)
    pairs["later"] = later
    pairs["earlier"] = earlier
    for index in np.argsort(earlier):  # so that each other part is opened once
        later_words, later_answer = words_and_answer(int(later[index]))
        earlier_words, earlier_answer = words_and_answer(int(earlier[index]))
        pairs["likeness"][index] = likeness(later_words, earlier_words, (later_answer, earlier_answer))
    return pairs[pairs["likeness"] >= RELATED]


def _mark_near_copies(pairs: Array, fates: Array) -> None:
    """Mark each document that is a near-copy of one that stays. So a chain of edits joins no unlike documents."""
    documents, ends = np.unique(np.concatenate([pairs["later"], pairs["earlier"]]), return_inverse=True)
    later, earlier = np.split(ends, 2)
    graph = coo_array((np.ones(len(pairs), bool), (later, earlier)), shape=(len(documents), len(documents)))
    _, families = connected_components(graph, directed=False)
    is_form = np.bincount(families)[families[later]] >= FEWEST_OF_A_FORM
    alike = pairs[pairs["likeness"] >= np.where(is_form, NEAR_COPY_OF_A_FORM, NEAR_COPY)]
    for copy, original in zip(alike["later"], alike["earlier"], strict=True):  # in the order of `later`
        if fates[original] == _KEPT:
            fates[copy] = _NEAR_COPY

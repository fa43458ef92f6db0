"""MinHash in bands, which names for each document the few earlier ones that it may be a near-copy of.

Most bands have pairs of words as shingles, since 70% of those survive when 15% of the words change, wherever these
stand. They leave out the sentences that many documents repeat. The other bands have longer shingles of all words, for
a text with many copies or with a small vocabulary.

A shingle is hashed once, into one of the signature's slots ("one permutation hashing").
"""

from itertools import pairwise

import numpy as np

from apex_composer.data.clean import boilerplate
from apex_composer.data.clean.letters import mixed, run_starts
from apex_composer.data.clean.likeness import FEWEST_WORDS, REPEATED
from apex_composer.data.clean.store import Array, Corpus

BANDS = 40
BANDS_OF_PAIRS = 32
ROWS = 3
MOST_CANDIDATES = 4
NO_KEY = 0
KEYS_A_SORT = 1 << 24

_LONG_SHINGLE = 6
_SLOT_BITS = 7
_SLOTS = 1 << _SLOT_BITS
_EMPTY = np.iinfo(np.uint64).max
_WORDS_A_BATCH = 1 << 15
# A short document fills neighbouring slots with the same shingle, so a band's rows are scattered.
_SLOTS_OF_BANDS = np.argsort(mixed(np.arange(_SLOTS)))[: BANDS * ROWS].reshape(BANDS, ROWS)


def store_bands(corpus: Corpus, table: str, gone: str, part: int) -> None:
    """Store a part's words with those of repeated sentences marked, and each document's key in each band."""
    store = corpus.store
    documents = store.load(f"documents-{part}")
    words = store.load(f"words-{part}")
    sentences, _ = boilerplate.occurrences(corpus, table, part)
    steps = np.zeros(len(words) + 1, np.int8)
    steps[sentences["word"]] += 1
    steps[sentences["word"] + sentences["words"]] -= 1
    words = words | np.cumsum(steps[:-1], dtype=np.uint16) * np.uint16(REPEATED)
    store.save(f"marked-words-{part}", words)

    keys = np.zeros((BANDS, len(documents)), np.uint64)
    edges = [*np.flatnonzero(run_starts(documents["word"] // _WORDS_A_BATCH)), len(documents)]
    for first, last in pairwise(edges):
        batch = documents[first:last]
        owners = np.repeat(np.arange(len(batch)), batch["words"])
        batch_words = words[batch["word"][0] :][: len(owners)]
        is_own = batch_words < REPEATED
        keys[:BANDS_OF_PAIRS, first:last] = _keys(
            batch_words[is_own], owners[is_own], batch["setting"], 2, _SLOTS_OF_BANDS[:BANDS_OF_PAIRS]
        )
        keys[BANDS_OF_PAIRS:, first:last] = _keys(
            batch_words % REPEATED, owners, batch["setting"], _LONG_SHINGLE, _SLOTS_OF_BANDS[BANDS_OF_PAIRS:]
        )
    keys[:, corpus.share(gone, part)] = NO_KEY
    store.save(f"bands-{part}", keys)


def _keys(words: Array, owners: Array, settings: Array, size: int, bands: Array) -> Array:
    """The key of each band for each document, from shingles of `size` words. `owners` gives each word's document."""
    is_long = np.bincount(owners, minlength=len(settings)) >= FEWEST_WORDS
    count = max(0, len(words) - size + 1)
    shingles = np.zeros(count, np.uint64)
    for step in range(size):
        shingles *= np.uint64(REPEATED + 3)
        shingles += words[step : step + count]
    shingles = mixed(shingles)
    shingles[owners[:count] != owners[size - 1 :]] = _EMPTY
    slots = (shingles >> np.uint64(64 - _SLOT_BITS)).astype(np.int64)
    least = np.full(len(settings) * _SLOTS, _EMPTY, np.uint64)
    np.minimum.at(least, owners[:count] * _SLOTS + slots, shingles)
    # The slot is a hash's high bits, so this gives an empty slot the next one's value, and the last ones the first.
    signatures = np.minimum.accumulate(least.reshape(-1, _SLOTS)[is_long, ::-1], axis=1)
    signatures = np.where(signatures == _EMPTY, signatures[:, -1:], signatures)
    long_keys = settings[is_long, None]
    for row in bands.T:
        long_keys = mixed(long_keys ^ signatures[:, row])
    keys = np.full((len(settings), len(bands)), NO_KEY, np.uint64)
    keys[is_long] = long_keys
    return keys.T


def firsts_with_key(corpus: Corpus, name: str, row: int) -> Array:
    """For each document, the first one with its key in a row of the parts' arrays `name`. It holds 14 bytes each."""
    keys = np.zeros(corpus.size, np.uint64)
    ranges = np.zeros(corpus.size, np.uint8)
    count = min(255, 1 + corpus.size // KEYS_A_SORT)
    for part in corpus.parts:
        share = slice(corpus.starts[part], corpus.starts[part + 1])
        keys[share] = corpus.store.load(f"{name}-{part}")[row]
        ranges[share] = np.where(keys[share] == NO_KEY, count, keys[share] % np.uint64(count))
    firsts = np.arange(corpus.size, dtype=np.min_scalar_type(corpus.size))
    for each in range(count):
        documents = np.flatnonzero(ranges == each)
        documents = documents[np.argsort(keys[documents])]
        opens = run_starts(keys[documents])
        firsts[documents] = np.minimum.reduceat(documents, np.flatnonzero(opens))[np.cumsum(opens) - 1]
    return firsts


def store_firsts(corpus: Corpus, band: int) -> None:
    corpus.store.save(f"firsts-{band}", firsts_with_key(corpus, "bands", band))


def candidates(corpus: Corpus, part: int) -> tuple[Array, Array]:
    """Pairs of a part's document and an earlier one: for each, those few that are its first in the most bands."""
    firsts = np.stack([corpus.share(f"firsts-{band}", part) for band in range(BANDS)], axis=1)
    firsts.sort(axis=1)
    numbers = np.arange(corpus.starts[part], corpus.starts[part + 1])
    rows, columns = np.nonzero(firsts < numbers[:, None])
    earlier = firsts[rows, columns].astype(np.int64)
    starts = np.flatnonzero(run_starts(rows) | run_starts(earlier))
    shared_bands = np.diff(starts, append=len(rows))
    best_first = starts[np.lexsort((-shared_bands, rows[starts]))]
    rows = rows[best_first]
    is_best = np.arange(len(rows)) - np.searchsorted(rows, rows) < MOST_CANDIDATES
    return numbers[rows[is_best]], earlier[best_first[is_best]]

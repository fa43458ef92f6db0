"""Generated documents with a large vocabulary, edits of them, and deduplication in one call."""

import random
import tempfile
from functools import cache
from itertools import accumulate, pairwise

from apex_composer.data.clean.dedup import Decisions, decide, survey
from apex_composer.data.clean.store import Store


@cache
def _lexicon():
    chance = random.Random(0)
    words = ["".join(chance.choices("abcdefghiklmnoprstuvwy", k=chance.randint(3, 8))) for _ in range(5000)]
    return words, list(accumulate(1 / rank for rank in range(3, 5003)))


def words_of(seed, count):
    lexicon, weights = _lexicon()
    return random.Random(seed).choices(lexicon, cum_weights=weights, k=count)


def as_prose(words):
    """Sentences of 15 words, in paragraphs of 60."""
    sentences = [" ".join(words[at : at + 15]).capitalize() + "." for at in range(0, len(words), 15)]
    return "\n\n".join(" ".join(sentences[at : at + 4]) for at in range(0, len(sentences), 4))


def prose(seed, count):
    return as_prose(words_of(seed, count))


def edited(words, share, kind, seed):
    """A copy that has all but `share` of the words, in their order."""
    chance = random.Random(seed)
    count = int(len(words) * share)
    start = chance.randrange(len(words) - count + 1)
    if kind == "cut":
        return words[:start] + words[start + count :]
    places = {
        "scattered": chance.sample(range(len(words)), count),
        "evenly": [int(index / share) for index in range(count)],
        "block": range(start, start + count),
    }[kind]
    copy = list(words)
    for place, word in zip(places, words_of(f"new {seed}", count), strict=True):
        copy[place] = word
    return copy


def deduplicated(documents, cuts=(), run=map):
    """What is left of each document, with parts that start at `cuts`."""
    parts = [documents[start:end] for start, end in pairwise([0, *cuts, len(documents)])]
    with tempfile.TemporaryDirectory() as folder:
        store = Store(folder)
        for number, part in reversed(list(enumerate(parts))):
            survey(store, number, iter(part))
        decide(store, len(parts), run)
        cleaned = []
        for number, part in enumerate(parts):
            decisions = Decisions(store, number)
            cleaned += [decisions.apply(index, str(each)) for index, each in enumerate(part)]
    return cleaned


def left_of(documents):
    return [each.text for each in deduplicated(documents)]


def gone_from(documents):
    return [number for number, text in enumerate(left_of(documents)) if text is None]

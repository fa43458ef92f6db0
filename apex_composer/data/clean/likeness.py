"""How alike two documents are: the share of the longer one's words that the other has too, in the same order.

Words are compared without case, accents and punctuation. Sentences that many documents repeat are left aside.
"""

import numpy as np
from rapidfuzz.distance import LCSseq

from apex_composer.data.clean.store import Array
from apex_composer.data.clean.survey import NO_CHAT, WORD_BITS

REPEATED = 1 << WORD_BITS  # marks a word of a sentence that many documents repeat
FEWEST_WORDS = 20  # In a shorter text, one word makes another statement.
RELATED = 0.6  # Any likeness under this is given only roughly.

_WORDS_A_COMPARISON = 20_000  # Its time grows with the square of the length.
_SHORT_WORDS = 200


def likeness(later: Array, earlier: Array, answers: tuple[int, int]) -> float:
    """The likeness of two documents' marked words. For conversations, the last `answers` words must be alike too."""
    whole = _likeness(later, earlier)
    if NO_CHAT in answers or whole < RELATED:
        return whole
    return min(whole, _shared(later[len(later) - answers[0] :], earlier[len(earlier) - answers[1] :]))


def _likeness(later: Array, earlier: Array) -> float:
    own_later = later[later < REPEATED]
    own_earlier = earlier[earlier < REPEATED]
    own = _shared(own_later, own_earlier)
    if len(own_earlier) == len(earlier) and len(own_later) == len(later):
        return own
    whole = _shared(later, earlier)
    if whole < RELATED or whole <= own:
        return own
    if _edits_repeated_text(later, earlier):
        return whole
    # An edit makes a repeated sentence the copy's own, so only as many words as both have marked are left aside.
    aside = min(len(later) - len(own_later), len(earlier) - len(own_earlier))
    longer = max(len(later), len(earlier))
    if longer - aside < FEWEST_WORDS:
        return own
    return max(own, (whole * longer - aside) / (longer - aside))


def _edits_repeated_text(later: Array, earlier: Array) -> bool:
    """Whether the later document's own sentences are edits of repeated ones, and not a page above a footer.

    A text with many near-copies consists of repeated sentences, and each copy's own are those that it changed.
    """
    later_pairs, later_is_own = _pairs(later)
    earlier_pairs, earlier_is_own = _pairs(earlier)
    new = set(later_pairs[later_is_own].tolist()).difference(earlier_pairs[earlier_is_own].tolist())
    return 3 * len(new.intersection(earlier_pairs[~earlier_is_own].tolist())) >= len(new)


def _pairs(words: Array) -> tuple[Array, Array]:
    """Each pair of neighbouring words, and whether one of the two is outside the repeated sentences."""
    plain = (words % REPEATED).astype(np.uint32)
    return plain[:-1] * REPEATED + plain[1:], (words[:-1] & words[1:]) < REPEATED


def _shared(one: Array, other: Array) -> float:
    shorter, longer = sorted((len(one), len(other)))
    if shorter < max(FEWEST_WORDS, RELATED * longer):
        return 0.0
    if longer <= _SHORT_WORDS:
        return LCSseq.similarity(_as_characters(one), _as_characters(other)) / longer
    # A byte a word is the fastest to compare, and hides only one change in 256.
    left = one.astype(np.uint8).tobytes()
    right = other.astype(np.uint8).tobytes()
    count = 1 + longer // _WORDS_A_COMPARISON
    shared = sum(LCSseq.similarity(_slice(left, at, count), _slice(right, at, count)) for at in range(count))
    if shared < 0.9 * longer:
        # Runs of eight words count in any order, as paragraphs may have moved.
        shared = max(shared, len(np.intersect1d(_runs_of_eight(left), _runs_of_eight(right))))
    return shared / longer


def _as_characters(words: Array) -> str:
    return (words % REPEATED).astype("<u2").tobytes().decode("utf-16-le")


def _slice(words: bytes, index: int, count: int) -> bytes:
    return words[len(words) * index // count : len(words) * (index + 1) // count]


def _runs_of_eight(words: bytes) -> Array:
    return np.ndarray(len(words) - 7, "<u8", words, strides=(1,))

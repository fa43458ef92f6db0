"""Text as its letters and digits alone, without case or accents, and hashes of any run of them."""

import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from apex_composer.data.clean.store import Array

BATCH_CHARS = 1 << 16  # small enough for the arrays to stay in the processor's cache

# The kinds of character, as bits.
GAP = 1  # It stands between words.
ALONE = 2  # It is a word by itself, in a script without spaces.
SPACE = 4
STOP = 8  # It ends a sentence, if a space follows.
BREAK = 16  # It ends a sentence.

_LONGEST_FOLDING = 3  # letters for one character, as for the ligature ffi
_BASE = 0x9E3779B97F4A7C15
_IDEOGRAPHS = (range(0x3400, 0xA000), range(0x20000, 0x40000))
_KANA = range(0x3040, 0x3100)
_ALPHABETS_WITHOUT_SPACES = (range(0xE00, 0x10A0), range(0x1780, 0x1800))  # Thai to Burmese, and Khmer
_ACCENTS = range(0x300, 0x370)


class Piece(NamedTuple):
    """A stretch of a text, which starts `offset` characters into text number `owner`."""

    owner: int
    offset: int
    text: str


class Letters:
    """The letters of a batch of pieces, each of which stands between line breaks in `text`.

    `codes` are the folded letters and `places` their positions in `text`. Piece i starts at the character
    `piece_places[i]`, and has the letters from `bounds[i]` to `bounds[i + 1]`.
    """

    def __init__(self, pieces: list[Piece]) -> None:
        counts, foldings, _ = _tables()
        self.pieces = pieces
        self.text = "\n".join(["", *(piece.text for piece in pieces), ""])
        self.characters = np.frombuffer(self.text.encode("utf-32-le", "surrogatepass"), "<u4")
        sizes = counts.take(self.characters)
        longest = int(sizes.max())
        if longest > 1:
            self.places = np.repeat(np.arange(len(sizes)), sizes)
        else:
            self.places = np.flatnonzero(sizes.view(bool))
        characters = self.characters.take(self.places)
        self.codes = foldings[0].take(characters)
        for step in range(1, longest):
            later = np.flatnonzero(self.places[step:] == self.places[:-step]) + step
            self.codes[later] = foldings[step].take(characters[later])
        self.piece_places = np.cumsum([1, *(len(piece.text) + 1 for piece in pieces)])
        self.bounds = np.searchsorted(self.places, self.piece_places)
        powers, self._inverses = _powers(len(self.codes).bit_length())
        self._sums = np.zeros(len(self.codes) + 1, np.uint64)
        np.cumsum(self.codes * powers[: len(self.codes)], out=self._sums[1:])

    def hashes(self, starts: Array | slice, ends: Array | slice) -> Array:
        """A polynomial hash of the letters from each start to its end. Its high bits are the best."""
        return (self._sums[ends] - self._sums[starts]) * self._inverses[starts]

    def kinds(self) -> Array:
        """The kind of each character of `text`."""
        return _tables()[2].take(self.characters)

    def folded(self, start: int, end: int) -> str:
        """The letters from `start` to `end`, as a string."""
        return self.codes[start:end].tobytes().decode("utf-32-le")


def batches(pieces: Iterable[Piece]) -> Iterator[Letters]:
    batch = []
    size = 0
    for piece in pieces:
        batch.append(piece)
        size += len(piece.text) + 1
        if size >= BATCH_CHARS:
            yield Letters(batch)
            batch = []
            size = 0
    if batch:
        yield Letters(batch)


def pieces_of(owner: int, text: str, most: int = BATCH_CHARS) -> Iterator[Piece]:
    """Cut a text into pieces of at most `most` characters, after a line or else a word where that is possible."""
    start = 0
    while len(text) - start > most:
        middle = start + most // 2
        end = start + most
        end = text.rfind("\n", middle, end) + 1 or text.rfind(" ", middle, end) + 1 or end
        yield Piece(owner, start, text[start:end])
        start = end
    yield Piece(owner, start, text[start:])


def mixed(values: Array) -> Array:
    """Scramble whole numbers into 64 bits that look random."""
    values = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(_BASE)
    values ^= values >> np.uint64(32)
    values *= np.uint64(_BASE)
    return values ^ (values >> np.uint64(29))


def run_starts(values: Array) -> Array:
    """Whether each value differs from the one before it."""
    differs = np.ones(len(values), bool)
    differs[1:] = values[1:] != values[:-1]
    return differs


@cache
def _powers(bits: int) -> tuple[Array, Array]:
    """The powers of the hash's base and of its inverse, modulo 2^64."""
    powers = np.cumprod(np.full(1 << bits, _BASE, np.uint64))
    inverses = np.cumprod(np.full(1 << bits, pow(_BASE, -1, 1 << 64), np.uint64))
    return powers, inverses * np.uint64(_BASE)


@cache
def _tables() -> tuple[Array, Array, Array]:
    """For each code point: how many letters it folds to, those letters, and its kind."""
    counts = np.zeros(0x110000, np.uint8)
    foldings = np.zeros((_LONGEST_FOLDING, len(counts)), "<u4")
    kinds = np.full(len(counts), GAP, np.uint8)
    for code in chain(range(_IDEOGRAPHS[0].start), range(_IDEOGRAPHS[0].stop, _IDEOGRAPHS[1].start)):
        character = chr(code)
        category = unicodedata.category(character)
        if category[0] in "LMN":
            plain = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", character).upper().casefold())
            letters = [ord(each) for each in plain if _is_letter(each)][:_LONGEST_FOLDING]
            counts[code] = len(letters)
            for step, letter in enumerate(letters):
                foldings[step, code] = letter
            kinds[code] = 0
        elif character.isspace():
            kinds[code] |= SPACE
    kinds[0xAD] = 0  # a soft hyphen
    for block in _IDEOGRAPHS:
        counts[block] = 1
        foldings[0, block] = block
        kinds[block] = ALONE
    kinds[_KANA] |= ALONE
    for block in _ALPHABETS_WITHOUT_SPACES:
        kinds[block[::8]] |= ALONE  # Cutting at some of their letters gives pieces about as long as words.
    kinds[[ord(each) for each in ".!?"]] |= STOP
    kinds[[ord(each) for each in "\n。！？।"]] |= BREAK
    return counts, foldings, kinds


def _is_letter(character: str) -> bool:
    return unicodedata.category(character)[0] in "LMN" and ord(character) not in _ACCENTS

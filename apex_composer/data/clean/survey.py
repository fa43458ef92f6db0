"""The first pass of deduplication: a part's documents as arrays of their words and sentences."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xxhash

from apex_composer.data.clean import letters as kind
from apex_composer.data.clean.letters import Letters, Piece, batches, pieces_of, run_starts
from apex_composer.data.clean.store import Array, Store

WORD_BITS = 15
_SHORT_CHARS = 1000

# `word` is where its words start among those of the part. The last `answer` of them are a conversation's answers.
DOCUMENT = np.dtype([("word", "i8"), ("words", "u4"), ("answer", "i4"), ("setting", "u8")])
# `start` and `end` count the document's characters.
SENTENCE = np.dtype([("document", "u4"), ("start", "u4"), ("end", "u4"), ("word", "u4"), ("words", "u4")])
NO_CHAT = -1


class Chat(NamedTuple):
    """A conversation, as the texts of its turns without any template.

    `setting` is the system prompt and the tools. Conversations are copies only if theirs is the same, and it does
    not count towards their likeness. `answers` are the assistant's turns and calls, and `prompts` all the others.
    """

    setting: str
    prompts: str
    answers: str


def survey(store: Store, part: int, documents: Iterable[str | Chat]) -> None:
    """Store what `decide` needs of a part: 2 bytes a word, 28 a sentence and 32 a document.

    Parts are numbered from 0 in the corpus's order, and may be empty. The texts are not held, but the arrays are.
    """
    identities: list[int] = []
    settings: list[int] = []
    answers: dict[int, int] = {}  # the character at which a conversation's answers start

    def pieces() -> Iterator[Piece]:
        for number, document in enumerate(documents):
            setting = 0
            if isinstance(document, Chat):
                setting = _identity(document.setting)
                answers[number] = len(document.prompts) + 3
                document = f"{document.prompts}\n\0\n{document.answers}"
            settings.append(setting)
            identities.append(_identity(document) ^ setting)
            yield from pieces_of(number, document)

    all_words = [np.zeros(0, np.uint16)]
    all_keys = [np.zeros(0, np.uint64)]
    all_sentences = [np.zeros(0, SENTENCE)]
    count = 0
    for letters in batches(pieces()):
        words, keys, sentences = _words_and_sentences(letters)
        sentences["word"] += count
        count += len(words)
        all_words.append(words)
        all_keys.append(keys)
        all_sentences.append(sentences)
    keys = np.concatenate(all_keys)
    sentences = np.concatenate(all_sentences)
    order = np.argsort(keys, kind="stable")  # so that a range of hashes is a slice
    store.save(f"words-{part}", np.concatenate(all_words))
    store.save(f"sentence-keys-{part}", keys[order])
    store.save(f"sentences-{part}", sentences.take(order))
    store.save(f"identities-{part}", np.array([identities], np.uint64))
    store.save(f"documents-{part}", _documents(sentences, settings, answers))


def _identity(text: str) -> int:
    """A hash that ignores case and the kind and amount of whitespace. Symbols count, since 2 + 2 is not 2 - 2."""
    if len(text) <= _SHORT_CHARS:
        return xxhash.xxh3_64_intdigest(" ".join(text.casefold().split()).encode(errors="surrogatepass"))
    # This is ten times as fast, and knows only ASCII's case and spaces. Other copies are found as near-copies.
    return xxhash.xxh3_64_intdigest(text.encode(errors="surrogatepass").lower().translate(None, b" \t\r\n"))


def _words_and_sentences(letters: Letters) -> tuple[Array, Array, Array]:
    """A batch's words as short hashes, and its sentences' keys and places. The end of a line ends a sentence."""
    kinds = letters.kinds()
    before = kinds[:-1]
    after = kinds[1:]
    opens_word = np.zeros(len(kinds), bool)
    opens_word[1:] = (before & (kind.GAP | kind.ALONE)) | (after & kind.ALONE)
    is_edge = np.append(opens_word.take(letters.places) & run_starts(letters.places), True)
    is_edge[letters.bounds] = True  # A piece may start with a stray accent.
    edges = np.flatnonzero(is_edge)
    words = letters.hashes(edges[:-1], edges[1:]) >> np.uint64(64 - WORD_BITS)

    closes = (kinds & kind.BREAK) > 0
    closes[:-1] |= ((before & kind.STOP) > 0) & ((after & kind.SPACE) > 0)
    places = np.flatnonzero(closes) + 1
    firsts = np.searchsorted(letters.places.take(edges[:-1]), places)
    filled = np.flatnonzero(np.diff(firsts))
    keys = letters.hashes(edges[firsts[filled]], edges[firsts[filled + 1]])

    piece = np.searchsorted(letters.piece_places, places[filled], "right") - 1
    shift = np.array([each.offset for each in letters.pieces]) - letters.piece_places[:-1]
    sentences = np.zeros(len(filled), SENTENCE)
    sentences["document"] = np.array([each.owner for each in letters.pieces])[piece]
    sentences["start"] = places[filled] + shift[piece]
    sentences["end"] = np.minimum(places[filled + 1], letters.piece_places[piece + 1] - 1) + shift[piece]
    sentences["word"] = firsts[filled]
    sentences["words"] = np.diff(firsts)[filled]
    return words.astype(np.uint16), keys, sentences


def _documents(sentences: Array, settings: list[int], answers: dict[int, int]) -> Array:
    documents = np.zeros(len(settings), DOCUMENT)
    owners = sentences["document"]
    documents["setting"] = np.array(settings, np.uint64)
    documents["words"] = np.bincount(owners, sentences["words"], len(documents))
    documents["word"] = np.cumsum(documents["words"]) - documents["words"]
    answer_starts = np.full(len(documents), NO_CHAT)
    answer_starts[list(answers)] = list(answers.values())
    in_answer = sentences["start"] >= answer_starts[owners]
    documents["answer"] = np.bincount(owners, sentences["words"] * in_answer, len(documents))
    documents["answer"][answer_starts == NO_CHAT] = NO_CHAT
    return documents

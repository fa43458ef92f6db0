"""New tokens for a BPE tokenizer, by going on with its merges where they stopped.

The new merges rank after all the old ones. So a text is first split as it always was, and then some neighbours are
joined. To learn which, each old token is written as one character, and `tokenizers`' trainer runs on the result.
"""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tokenizers import Encoding, Tokenizer, models, pre_tokenizers, trainers

from apex_composer.compat.llama_cpp import PROBE
from apex_composer.errors import UserError

SPACE = "\u2581"  # as SentencePiece writes it
_BYTE_LEVEL_SPACE = "\u0120"
_BYTE = re.compile("<0x[0-9A-Fa-f]{2}>")
_FIRST_SYMBOL = 0x10000  # from here on a million code points follow, with no space or surrogate among them
_MOST_PIECES = 32
_RARE_SHARE = 0.0005  # of the text, whose characters stay bytes; SentencePiece's default
_BATCH = 256

# Two neighbours may be joined if the end of one and the start of the other are of the same kind.
_NEVER, _ANY, _LETTER, _SIGN = range(4)


@dataclass(frozen=True)
class NewToken:
    text: str  # as the vocabulary spells it
    merge: tuple[str, str] | None  # None for a character that was spelt in bytes
    pieces: tuple[int, ...]  # the old ids that it stands for


@dataclass(frozen=True)
class Learnt:
    """The tokens that were learnt from a text."""

    tokens: list[NewToken]
    kept_apart: float  # the share of the text's tokens that were barred from merging, to suit llama.cpp


def require_bpe(backend: Tokenizer, name: str) -> None:
    model = backend.model
    if not isinstance(model, models.BPE):
        raise UserError(
            f"{name} has a {type(model).__name__} tokenizer, which has no merges to continue. "
            "Use a model with a BPE tokenizer, such as a Llama, Mistral, Qwen or Gemma model."
        )
    if model.continuing_subword_prefix or model.end_of_word_suffix:
        raise UserError(
            f"{name} has a BPE tokenizer that marks the insides or ends of words, which cannot be extended. "
            "Use a model with a byte-level or SentencePiece one, such as a Llama, Mistral, Qwen or Gemma model."
        )


def is_byte_level(backend: Tokenizer) -> bool:
    saved = json.loads(backend.to_str())
    return '"ByteLevel"' in json.dumps([saved["normalizer"], saved["pre_tokenizer"]])


def first_free_id(backend: Tokenizer) -> int:
    return int(max(backend.get_vocab().values())) + 1


def with_tokens(backend: Tokenizer, tokens: Sequence[NewToken]) -> Tokenizer:
    """Return a copy of a tokenizer with `tokens` after all that it has, special tokens included."""
    saved = json.loads(backend.to_str())
    model = saved["model"]
    # Unless the BPE vocabulary lists them, added tokens are numbered from its end each time they are loaded.
    model["vocab"] |= {each["content"]: each["id"] for each in saved["added_tokens"]}
    model["vocab"] |= {each.text: index for index, each in enumerate(tokens, first_free_id(backend))}
    model["merges"] += [each.merge for each in tokens if each.merge]
    extended = Tokenizer.from_str(json.dumps(saved))
    extended.encode_special_tokens = backend.encode_special_tokens
    return extended


def count_tokens(backend: Tokenizer, texts: Sequence[str]) -> int:
    return sum(len(each) for each in _encoded(backend, texts))


def learn_tokens(
    backend: Tokenizer,
    texts: Sequence[str],
    count: int,
    *,
    llama_cpp: bool = True,
    pieces: Collection[str] = (),
    reserved: Collection[str] = (),
) -> Learnt:
    """Learn `count` tokens, or fewer if no more pairs occur twice. `pieces` are those of a tokenizer.model.

    With `llama_cpp`, the text by which its converter knows a byte-level tokenizer keeps its ids. No token is spelt as
    one of `reserved`.
    """
    byte_level = is_byte_level(backend)
    tokens = _new_characters(backend, texts, (count + 1) // 2)
    tokens = [each for each in tokens if each.text not in reserved]
    pieces_of = {each.text: each.pieces for each in tokens}
    if tokens:
        backend = with_tokens(backend, tokens)
    vocabulary = backend.get_vocab()
    spelling = {index: text for text, index in vocabulary.items()}

    probed = []
    if byte_level and llama_cpp:
        probed = _pairs_in(backend.encode(PROBE, add_special_tokens=False))
    words = _Words(backend, byte_level, [*probed, *_pairs_in_unreachable(backend, pieces)])
    lines = [words.line(each) for each in _encoded(backend, texts)]
    # A merge must not spell an existing token, or some text would get that id in place of its old ones.
    taken = {*vocabulary, *pieces, *reserved}

    wanted = count - len(tokens)
    asked = wanted + wanted // 8 + 16  # a few will be left out
    while True:
        found = _train(lines, asked)
        usable = list(_usable(found, spelling, taken))
        if len(usable) >= wanted or len(found) < asked:
            break
        asked *= 2
    for left, right in usable[:wanted]:
        left_pieces = pieces_of.get(left) or (vocabulary[left],)
        right_pieces = pieces_of.get(right) or (vocabulary[right],)
        pieces_of[left + right] = left_pieces + right_pieces
        tokens.append(NewToken(left + right, (left, right), left_pieces + right_pieces))
    if not probed:
        return Learnt(tokens, kept_apart=0.0)
    return Learnt(tokens, kept_apart=words.kept_apart / max(1, words.tokens))


def _encoded(backend: Tokenizer, texts: Sequence[str]) -> Iterator[Encoding]:
    for start in range(0, len(texts), _BATCH):
        yield from backend.encode_batch(texts[start : start + _BATCH], add_special_tokens=False)


def _new_characters(backend: Tokenizer, texts: Sequence[str], most: int) -> list[NewToken]:
    """Make tokens of the commonest characters that the tokenizer spells in bytes, which no merge can join."""
    if not backend.model.byte_fallback or is_byte_level(backend):
        return []
    vocabulary = backend.get_vocab()
    counts = Counter[str]()
    for text in texts:
        if backend.normalizer:
            text = backend.normalizer.normalize_str(text)
        counts.update(text)
    missing = [(char, n) for char, n in counts.most_common() if char not in vocabulary and not char.isascii()]
    left = sum(n for _, n in missing)
    tokens: list[NewToken] = []
    for char, n in missing:
        if len(tokens) == most or n < 2 or left <= _RARE_SHARE * counts.total():
            break
        left -= n
        if pieces := tuple(each.id for each in backend.model.tokenize(char)):
            tokens.append(NewToken(char, None, pieces))
    return tokens


def _pairs_in(encoding: Encoding) -> list[tuple[int, int]]:
    """List the pairs of neighbouring ids that lie within one word."""
    ids = encoding.ids
    words = encoding.word_ids
    return [(ids[n - 1], ids[n]) for n in range(1, len(ids)) if words[n - 1] == words[n]]


def _pairs_in_unreachable(backend: Tokenizer, pieces: Collection[str]) -> Iterator[tuple[int, int]]:
    """Yield the pairs of ids that spell a SentencePiece piece for which tokenizer.json has no merge.

    SentencePiece joins any two neighbours that spell a piece. If a new token joined such a pair, it could reach
    that piece and `tokenizers` could not.
    """
    added = {each.content for each in backend.get_added_tokens_decoder().values()}
    for piece in pieces:
        if piece not in added and not _BYTE.fullmatch(piece):
            yield from pairwise(each.id for each in backend.model.tokenize(piece))


class _Words:
    """Writes tokenised text with one character for each token, and a space wherever no merge may reach across."""

    def __init__(self, backend: Tokenizer, byte_level: bool, apart: Sequence[tuple[int, int]]) -> None:
        self.size = first_free_id(backend)
        self.apart = np.array([left * self.size + right for left, right in apart], np.int64)
        self.starts = np.full(self.size, _NEVER, np.int8)
        self.ends = np.full(self.size, _NEVER, np.int8)
        added = backend.get_added_tokens_decoder()
        unknown = backend.model.unk_token
        for text, index in backend.get_vocab().items():
            if text and index not in added and text != unknown and not _BYTE.fullmatch(text):
                self.starts[index], self.ends[index] = _edges(text, byte_level)
        self.tokens = 0
        self.kept_apart = 0

    def line(self, encoding: Encoding) -> str:
        ids = np.array(encoding.ids, np.int64)
        words = np.array(encoding.word_ids)
        end = self.ends[ids[:-1]]
        start = self.starts[ids[1:]]
        joins = (words[:-1] == words[1:]) & (start != _NEVER) & ((end == start) | (end == _ANY))
        apart = joins & np.isin(ids[:-1] * self.size + ids[1:], self.apart)
        self.tokens += len(ids)
        self.kept_apart += int(apart.sum())
        symbols: NDArray[Any] = np.insert(ids + _FIRST_SYMBOL, np.flatnonzero(~joins | apart) + 1, ord(" "))
        return symbols.astype("<u4").tobytes().decode("utf-32-le")


def _edges(token: str, byte_level: bool) -> tuple[int, int]:
    """Return the kinds of a token's start and end.

    A byte-level tokenizer has rules that split text into words. A SentencePiece one sees a text whole, so its
    trainer's rules are followed: a space only begins a token, digits stay single, and letters do not join signs.
    """
    if byte_level and token.startswith(_BYTE_LEVEL_SPACE):
        return _NEVER, _ANY
    if byte_level:
        return _ANY, _ANY
    if token == SPACE:
        return _NEVER, _ANY
    return _kind(token[0]), _kind(token[-1])


def _kind(char: str) -> int:
    category = unicodedata.category(char)[0]
    if char == SPACE or char.isspace() or category == "N":
        return _NEVER
    if category in "LM" or char in "\u200c\u200d":  # Joiners are part of words.
        return _LETTER
    return _SIGN


def _train(lines: Sequence[str], merges: int) -> list[list[str]]:
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    symbols = set[str]().union(*lines) - {" "}
    # No text has more merges than symbols, and the trainer sets aside memory for all that are asked for.
    size = len(symbols) + min(merges, sum(map(len, lines)))
    trainer = trainers.BpeTrainer(
        vocab_size=size, min_frequency=2, max_token_length=_MOST_PIECES, show_progress=False
    )
    learner.train_from_iterator(lines, trainer)
    return list(json.loads(learner.to_str())["model"]["merges"])


def _usable(
    merges: Sequence[Sequence[str]], spelling: dict[int, str], taken: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Yield the merges in the vocabulary's spelling, except any that spell a known token or build on one that does."""
    texts = {chr(_FIRST_SYMBOL + index): text for index, text in spelling.items()}
    known = set(taken)
    for left, right in merges:
        if left not in texts or right not in texts:
            continue
        text = texts[left] + texts[right]
        if text not in known:
            texts[left + right] = text
            known.add(text)
            yield texts[left], texts[right]

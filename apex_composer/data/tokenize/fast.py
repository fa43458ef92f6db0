"""Texts to arrays of ids, through fastokens where it gives the ids of the model's own tokenizer."""

import os
import threading
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any

import fastokens
import numpy as np
from numpy.typing import NDArray
from tokenizers import Tokenizer

Tokens = NDArray[np.int32]

SAMPLE_CHARS = 1 << 17

# What the start of a corpus may lack, and two libraries may read differently.
_RARE_TEXTS = (
    "I'LL it'\u017f 'd\r\n\r\n \t x \x00\x04\x1c\x7f\x85 a\xa0\xa0b c\u2028\u3000\u200b\ufeff  ",
    "1234567 \u0663\u0664 \u00b2\u00bd\u2167 e\u0301\u0323 \u212b\ufb01 \u0130\u03a3 \u1112\u1161\u11ab",
    "\u4f60\u597d\u3002\u304b\u3099 \u0915\u093f\u0924 \U0001f469\u200d\U0001f4bb \u2581 \U0010ffff",
)
# The Mongolian vowel separator is a space to PCRE2, with which fastokens runs the rarer splitting rules.
_MISREAD = "\u180e"
_ONE_THREAD = {"TOKENIZERS_PARALLELISM": "false", "FASTOKENS_BPE_THREADS": "1", "RAYON_NUM_THREADS": "1"}


class CheckedTokenizer:
    """Encodes with the model's `own` tokenizer, and with fastokens once the two have agreed on a sample.

    The sample is the first text that it is given, so a small input never waits for fastokens to load.
    """

    def __init__(self, own: Tokenizer) -> None:
        self.own = own
        self.fast: fastokens.Tokenizer | None = None
        self._sample: list[str] = []
        self._sample_chars = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        # A tokenizer's own pickle forgets `encode_special_tokens`.
        return _unpickled, (self._json, self.own.encode_special_tokens)

    def encode(self, texts: list[str]) -> list[Tokens]:
        """Return each text's ids, with no BOS or EOS. The arrays may share memory. Threads may call this at once."""
        with self._lock:
            if self._sample_chars < SAMPLE_CHARS:
                self._add_to_sample(texts)
        if self.fast is None:
            return self._own_ids(texts)
        try:
            return self._fast_ids(self.fast, texts)
        except ValueError:
            if len(texts) == 1:
                return self._own_ids(texts)
            return [self.encode([text])[0] for text in texts]

    @cached_property
    def _json(self) -> str:
        return self.own.to_str()

    def _add_to_sample(self, texts: Sequence[str]) -> None:
        for text in filter(None, texts):
            self._sample.append(text)
            self._sample_chars += len(text)
            if self._sample_chars >= SAMPLE_CHARS:
                self.fast = self._agreeing()
                self._sample = []
                return

    def _agreeing(self) -> fastokens.Tokenizer | None:
        """Return fastokens' form of the tokenizer, unless it has none or that gives other ids for the sample."""
        # With a SentencePiece vocabulary it may read the text "<0x0A>" as that token, which a sample would miss.
        if "ByteLevel" not in repr(self.own.pre_tokenizer):
            return None
        fast = _load_fast(self._json)
        if fast is None:
            return None
        added = [each.content for each in self.own.get_added_tokens_decoder().values()]
        spelled = [f"{each}a{each}{each}b {each} \n" for each in added]
        for text in [*_RARE_TEXTS, *spelled, *self._sample]:
            try:
                [ids] = self._fast_ids(fast, [text])
            except ValueError:
                continue  # A refusal gives no wrong id.
            if not np.array_equal(ids, self._own_ids([text])[0]):
                return None
        return fast

    def _own_ids(self, texts: list[str]) -> list[Tokens]:
        encodings = self.own.encode_batch_fast(texts, add_special_tokens=False)
        return [np.frombuffer(array("I", each.ids), np.int32) for each in encodings]

    def _fast_ids(self, fast: fastokens.Tokenizer, texts: list[str]) -> list[Tokens]:
        """Raise ValueError if any of the texts needs the model's own tokenizer."""
        if any(_MISREAD in text for text in texts):
            raise ValueError("fastokens may split this text differently")
        data, edges = fast.encode_batch_flat(texts, split_special_tokens=self.own.encode_special_tokens)
        ids = np.frombuffer(data, np.int32)
        return [ids[start:end] for start, end in pairwise(np.frombuffer(edges, np.uint64).tolist())]


@contextmanager
def without_library_threads() -> Iterator[None]:
    """Make both libraries encode on the thread that calls them."""
    before = {name: os.environ[name] for name in _ONE_THREAD if name in os.environ}
    os.environ.update(_ONE_THREAD)
    try:
        yield
    finally:
        for name in _ONE_THREAD:
            os.environ.pop(name, None)
        os.environ.update(before)


def _unpickled(json: str, encode_special_tokens: bool) -> CheckedTokenizer:
    return CheckedTokenizer(_load_own(json, encode_special_tokens))


# A worker may be sent the same tokenizer with every task, and loads it once.
@lru_cache(maxsize=1)
def _load_own(json: str, encode_special_tokens: bool) -> Tokenizer:
    own = Tokenizer.from_str(json)
    own.encode_special_tokens = encode_special_tokens
    return own


@lru_cache(maxsize=1)
def _load_fast(json: str) -> fastokens.Tokenizer | None:
    try:
        return fastokens.Tokenizer.from_json_str(json)
    except ValueError:
        return None

"""A tokenizer as conversion uses it: text to ids, a fingerprint, and each token's size in bytes."""

import json
import os
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import chain, islice, takewhile
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray
from tokenizers import AddedToken, Tokenizer

from apex_composer.data.shards.manifest import TokenizerRecord
from apex_composer.data.tokenize.fast import CheckedTokenizer, Tokens, without_library_threads
from apex_composer.errors import UserError
from apex_composer.files.storage import digest_of

Item = TypeVar("Item")

# The remark on a record that spells a special token, which follows it.
SPELLED = "spelled:"

# The tokenizer needs about a hundred times a text's size in memory, so long texts go in pieces.
PIECE_CHARS = 1 << 16
TASK_CHARS = 1 << 18
TASK_ITEMS = 4096
_CONTEXT_CHARS = 128
_LIKELY_CUT = re.compile(r"(?<=[^\W\d])(?= [^\W\d])|(?<=\S\n)(?=\S)")

# Part of the stored format: a change would make every existing folder look like another tokenizer's.
_PROBES = (
    "The quick brown fox doesn't jump; it's 1234567890.25, or 3 + 4.",
    " leading space,  two spaces\tand a tab\n\n\nthree newlines \r\n",
    "def f(x_1):\n        return {'A': x_1 ** 2}  # CamelCase",
    "Gr\u00fc\u00dfe, e\u0301, \ufb01, \u041f\u0440\u0438\u0432\u0435\u0442, \u4f60\u597d\u3002\U0001f642",
    "a  12 b\n\n34\n 5.67 x86_64 \u00b2\u00bd",
)


class Piece(NamedTuple, Generic[Item]):
    """All or part of an item's text. Its first `overlap` ids repeat the end of the piece before."""

    item: Item
    text: str
    overlap: int
    is_last: bool


class Encoder:
    """Tokenises documents with its own copy of a `transformers` tokenizer, which is left unchanged.

    A special token's spelling in a document is ordinary text, unless `special_tokens` is set.
    It can be pickled for a worker, which then needs neither torch nor transformers.
    """

    def __init__(self, tokenizer: Any, special_tokens: bool = False) -> None:
        self.name = str(tokenizer.name_or_path)
        if not tokenizer.is_fast:
            raise UserError(f"{self.name}: this tokenizer has no fast form. Use one with a tokenizer.json.")
        if tokenizer.eos_token_id is None:
            raise UserError(
                f"{self.name}: the tokenizer has no EOS token to end documents with. "
                "Set `eos_token` in its tokenizer_config.json."
            )
        backend = Tokenizer.from_str(tokenizer.backend_tokenizer.to_str())
        # A tokenizer.json keeps the truncation that it was last used with.
        backend.no_truncation()
        backend.no_padding()
        # Otherwise "</s>" in a user's text would become a real EOS.
        added = backend.get_added_tokens_decoder()
        backend.add_special_tokens([added[each] for each in tokenizer.all_special_ids if each in added])
        if special_tokens:
            match_specials_as_written(backend)
            backend = Tokenizer.from_str(backend.to_str())
        self.special_tokens = special_tokens
        backend.encode_special_tokens = not special_tokens
        self.tokenizer = CheckedTokenizer(backend)
        self.special = _special_token_pattern(self.backend)
        self.named_tokens = named_tokens(tokenizer)
        self.eos: int = tokenizer.eos_token_id
        self.vocab_size = max(self.vocab.values()) + 1
        marked = self.backend.encode("a")
        leading = list(takewhile(bool, marked.special_tokens_mask))
        self.bos: list[int] = marked.ids[: len(leading)]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "vocab"}

    @property
    def backend(self) -> Tokenizer:
        """The model's own tokenizer, which also gives offsets and decodes."""
        return self.tokenizer.own

    @cached_property
    def vocab(self) -> dict[str, int]:
        return self.backend.get_vocab()

    def record(self) -> TokenizerRecord:
        """Describe the tokenizer for a manifest. The fingerprint hashes its behaviour, as saving changes its bytes."""
        described = [sorted(self.vocab.items()), [self._ids(text) for text in _PROBES]]
        return TokenizerRecord(
            name=self.name,
            fingerprint=digest_of([*described, self.bos, self.eos]),
            vocabulary=digest_of(described),
            named_tokens=self.named_tokens,
            vocab_size=self.vocab_size,
            bos=self.bos,
            eos=self.eos,
        )

    def encode_each(
        self, items: Iterable[Item], text_of: Callable[[Item], str], workers: int
    ) -> Iterator[tuple[Item, Tokens]]:
        """Yield each item with its text's ids, in order. No BOS or EOS is added, and a blank text has no ids.

        `workers` counts threads. With 1, all the work is done on the caller's.
        """
        parts: list[Tokens] = []
        with without_library_threads():
            for pieces, encoded in self._encode_tasks(self._tasks(items, text_of), workers):
                for piece, ids in zip(pieces, encoded, strict=True):
                    parts.append(ids)
                    if piece.is_last:
                        # This copies, so that a document that is kept does not keep its whole task in memory.
                        yield piece.item, np.concatenate(parts)
                        parts = []

    def spelled_in(self, text: str) -> Counter[str]:
        """Count the spellings of special tokens that stay ordinary text, as remarks."""
        if self.special_tokens:
            return Counter()
        return Counter(SPELLED + each for each in self.special.findall(text))

    def without_own_marks(self, tokens: Tokens) -> Tokens:
        """Drop a BOS and an EOS that a document spells itself, since it is given them like every other."""
        if not self.special_tokens:
            return tokens
        if tokens[: len(self.bos)].tolist() == self.bos:
            tokens = tokens[len(self.bos) :]
        if tokens[-1:].tolist() == [self.eos]:
            tokens = tokens[:-1]
        return tokens

    def text_bytes(self, data: bytes) -> int:
        return len(data)

    def starts_word(self, token: int) -> bool:
        return (self.backend.id_to_token(token) or "").startswith(("\u0120", "\u010a", "\u2581", " "))

    def byte_lengths(self) -> NDArray[np.int64] | None:
        """Return each id's size in UTF-8 bytes, with 0 for special ones. None if the vocabulary does not show it."""
        config = json.loads(self.backend.to_str())
        steps = json.dumps([config["normalizer"], config["pre_tokenizer"], config["decoder"]])
        byte_level = '"ByteLevel"' in steps
        if not byte_level and "\\u2581" not in steps:
            return None
        lengths = np.zeros(self.vocab_size, np.int64)
        for token, index in self.vocab.items():
            if byte_level:
                lengths[index] = len(token)
            elif re.fullmatch("<0x[0-9A-F]{2}>", token):
                lengths[index] = 1
            else:
                lengths[index] = len(token.replace("\u2581", " ").encode())
        for index, added in self.backend.get_added_tokens_decoder().items():
            lengths[index] = 0 if added.special else len(added.content.encode())
        return lengths

    def _ids(self, text: str) -> list[int]:
        return self.backend.encode(text, add_special_tokens=False).ids

    def _tasks(self, items: Iterable[Item], text_of: Callable[[Item], str]) -> Iterator[list[Piece[Item]]]:
        """Group the pieces of the items' texts into tasks for one thread each."""
        pieces: list[Piece[Item]] = []
        size = 0
        for item in items:
            text = text_of(item)
            if text.isspace():
                text = ""
            for part, overlap, is_last in self._pieces(text):
                pieces.append(Piece(item, part, overlap, is_last))
                size += len(part)
                if size >= TASK_CHARS or len(pieces) >= TASK_ITEMS:
                    yield pieces
                    pieces = []
                    size = 0
        if pieces:
            yield pieces

    def _pieces(self, text: str) -> Iterator[tuple[str, int, bool]]:
        """Cut a long text, and yield (piece, how many of its first ids to drop, whether it is the last).

        The kept ids join up to those of the whole text. Each piece repeats a little of the one before, because many
        tokenizers treat the start of a text specially.
        """
        start = 0
        overlap = 0
        while len(text) - start > 2 * PIECE_CHARS:
            cut, next_start, next_overlap = self._cut(text, start + PIECE_CHARS)
            yield text[start:cut], overlap, False
            start = next_start
            overlap = next_overlap
        yield text[start:], overlap, True

    def _cut(self, text: str, near: int) -> tuple[int, int, int]:
        """Find an offset that no token spans. Return it, where the overlap before it starts, and its tokens."""
        likely = (match.start() for match in _LIKELY_CUT.finditer(text, near, near + PIECE_CHARS // 2))
        for cut in chain(islice(likely, 16), range(near, near + _CONTEXT_CHARS)):
            start = cut - _CONTEXT_CHARS
            before = self._ids(text[start:cut])
            if self._ids(text[start : cut + _CONTEXT_CHARS])[: len(before)] == before:
                return cut, start, len(before)
        return near, near, 0

    def _encode_tasks(
        self, tasks: Iterator[list[Piece[Item]]], workers: int
    ) -> Iterator[tuple[list[Piece[Item]], list[Tokens]]]:
        """Yield each task with its pieces' ids, in order. Encoding releases the GIL."""
        if workers == 1:
            for pieces in tasks:
                yield pieces, self._encode_pieces(pieces)
            return
        pending: deque[tuple[list[Piece[Item]], Future[list[Tokens]]]] = deque()
        pool = ThreadPoolExecutor(workers)
        try:
            while True:
                for pieces in islice(tasks, 2 * workers + 1 - len(pending)):
                    pending.append((pieces, pool.submit(self._encode_pieces, pieces)))
                if not pending:
                    return
                pieces, future = pending.popleft()
                yield pieces, future.result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _encode_pieces(self, pieces: Sequence[Piece[Any]]) -> list[Tokens]:
        encoded = self.tokenizer.encode([piece.text for piece in pieces])
        return [ids[piece.overlap :] for ids, piece in zip(encoded, pieces, strict=True)]


def named_tokens(tokenizer: Any) -> dict[str, str]:
    """Return the spellings that a chat template knows by names such as `eos_token`."""
    return {
        name: each for name, each in sorted(tokenizer.special_tokens_map.items()) if isinstance(each, str)
    }


def match_specials_as_written(backend: Tokenizer) -> None:
    """Make the tokenizer look for special tokens before it normalises, from when it is next saved and loaded.

    Older Llama tokenizers look for "</s>" after normalising, and so find it only after a space.
    """
    specials = [each for each in backend.get_added_tokens_decoder().values() if each.special]
    backend.add_special_tokens(
        [
            AddedToken(each.content, lstrip=each.lstrip, rstrip=each.rstrip, normalized=False)
            for each in specials
        ]
    )


def _special_token_pattern(backend: Tokenizer) -> re.Pattern[str]:
    """Return a pattern that matches the spelling of any special token, the longest first."""
    spellings = [each.content for each in backend.get_added_tokens_decoder().values() if each.special]
    if not spellings:
        return re.compile("(?!)")  # It matches nothing.
    spellings.sort(key=len, reverse=True)
    return re.compile("|".join(map(re.escape, spellings)))


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def largest_id(tokenizer: Any) -> int:
    """Return the largest id that text can give. Special tokens that no template writes, as for images, give none."""
    written = f"{tokenizer.chat_template} {tokenizer.bos_token} {tokenizer.eos_token}"
    added = tokenizer.added_tokens_decoder.items()
    unused = {number for number, token in added if token.special and token.content not in written}
    return max(set(tokenizer.get_vocab().values()) - unused)

"""The text that `extend-vocab` reads: passages to learn tokens from, and others to measure the saving on."""

import hashlib
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from apex_composer.data.read.conversations import ChatOptions, conversation_of
from apex_composer.data.read.documents import Fault, ReadOptions, read_documents
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.sampling import files_to_read, parts_of, shuffled, spread_of
from apex_composer.data.read.selection import LeftOut
from apex_composer.errors import UserError

PASSAGE_CHARS = 2000
HELD_OUT_ONE_IN = 20
# A file that can be entered in the middle is read at this many places, for several times the text that is wanted.
PLACES = 256
ENOUGH_TIMES = 4
ENOUGH_CHARS = 1 << 20


@dataclass(frozen=True)
class Sample:
    """Passages to learn tokens from, and held-out ones."""

    learn: list[str]
    held_out: list[str]
    capped: bool  # whether the inputs have more text
    bad_records: int


def draw_sample(
    sources: Sequence[Source], options: ReadOptions, chat: ChatOptions | None, max_chars: int, skip_bad: bool
) -> Sample:
    """Take up to `max_chars` characters: an equal part from each domain, and in it from all over each file.

    Small domains and files come first, so that the large ones make up for what those lack.
    """
    domains: dict[str, list[Source]] = {}
    for source in sources:
        domains.setdefault(source.domain, []).append(source)
    passages: list[str] = []
    chars = 0
    reader = _Reader(options, chat, skip_bad)
    smallest_first = sorted(domains.values(), key=lambda files: sum(map(_size, files)))
    for done, files in enumerate(smallest_first):
        domain_end = chars + (max_chars - chars) // (len(domains) - done)
        files.sort(key=_size)
        sharing = min(files_to_read(files), (domain_end - chars) // PASSAGE_CHARS)
        if sharing < len(files):
            random.Random(0).shuffle(files)  # only some of the files will be read
        for number, source in enumerate(files):
            wanted = (domain_end - chars) // max(1, sharing - number)
            taken = reader.take(source, wanted, seed=number)
            passages += (passage for passage in taken if not passage.isspace())
            chars += sum(map(len, taken))

    # Passages are held out by their hash, so that one that occurs twice is not on both sides.
    distinct = sorted(set(passages), key=lambda text: hashlib.sha256(text.encode()).digest())
    if len(distinct) < 2:
        remedy = "Raise --max-chars" if reader.capped else "Give more text"
        raise UserError(
            f"{chars:,} characters were read, with too little variety to learn tokens from and to "
            f"measure them on. {remedy}."
        )
    held_out = distinct[: max(1, len(distinct) // HELD_OUT_ONE_IN)]
    kept_back = set(held_out)
    learn = [text for text in passages if text not in kept_back]
    return Sample(learn, held_out, reader.capped, len(reader.bad_records))


@dataclass
class _Reader:
    """Takes passages from sources, and remembers what it passed over."""

    options: ReadOptions
    chat: ChatOptions | None
    skip_bad: bool
    capped: bool = False
    bad_records: set[int] = field(default_factory=set)  # as hashes, since a file may be read twice

    def take(self, source: Source, wanted: int, seed: int) -> list[str]:
        """Return passages from all over the source, with `wanted` characters if it has that many."""
        taken: list[str] = []
        if not wanted:
            self.capped = True
            return taken
        for part in parts_of(source):
            for passage in shuffled(partial(self._passages_of, part, wanted), wanted, seed):
                if len(passage) > wanted:
                    self.capped = True
                    if wanted:
                        taken.append(passage[:wanted])
                    return taken
                taken.append(passage)
                wanted -= len(passage)
        return taken

    def _passages_of(self, source: Source, wanted: int) -> Iterator[str]:
        """Yield all of a source's passages, or of plain JSON Lines an even sample with `ENOUGH_TIMES` the text."""
        chat = None
        if self.chat:
            chat = partial(_text_of_messages, options=self.chat), self.chat.keys
        enough = max(wanted * ENOUGH_TIMES, ENOUGH_CHARS)
        spread = None
        if _size(source) > enough:
            spread = spread_of(source, self.options, enough // PLACES)
        for each in read_documents(source, self.options, chat=chat, spread=spread):
            if isinstance(each, LeftOut):
                continue
            if isinstance(each, Fault):
                if not (each.skippable and self.skip_bad):
                    raise each.error()
                self.bad_records.add(hash(each.message))
                continue
            yield from _passages(each.text)
            enough -= len(each.text)
            if spread and enough < 0:
                return


def _size(source: Source) -> float:
    if source.file.size is None:
        return math.inf
    return source.file.size


def _text_of_messages(record: Any, options: ChatOptions) -> tuple[str, dict[str, int]]:
    texts = []
    for turn in conversation_of(record, options).turns:
        if turn.reasoning:
            texts.append(turn.reasoning)
        texts.append(turn.content)
    return "\n\n".join(texts), {}


def _passages(text: str) -> Iterator[str]:
    """Cut a text into passages, at a space or a line break where possible, so that words stay whole."""
    start = 0
    while start < len(text):
        end = start + PASSAGE_CHARS
        if end < len(text):
            cut = max(text.rfind(mark, start + PASSAGE_CHARS // 2, end) for mark in " \n")
            if cut > 0:
                end = cut
        yield text[start:end]
        start = end

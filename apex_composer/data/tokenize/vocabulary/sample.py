"""A limited amount of text, drawn across the inputs, in passages to learn from and passages to measure on."""

import hashlib
import random
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from apex_composer.data.read.conversations import BadRow, ChatOptions, messages_of
from apex_composer.data.read.documents import Fault, ReadOptions, read_documents
from apex_composer.data.read.formats import Broken
from apex_composer.data.read.inputs import Source
from apex_composer.errors import UserError

PASSAGE_CHARS = 2000
HELD_OUT_ONE_IN = 20


@dataclass(frozen=True)
class Sample:
    learn: list[str]
    held_out: list[str]
    capped: bool  # whether the inputs have more text
    bad_records: int


class _Messages:
    """Reads a conversation as the text of its messages. A template's own words are left out."""

    def __init__(self, options: ChatOptions) -> None:
        self.options, self.keys = options, options.keys

    def read(self, record: Any) -> str | Broken:
        try:
            return "\n\n".join(each["content"] for each in messages_of(record, self.options))
        except BadRow as error:
            return Broken(str(error))


def draw_sample(
    sources: Sequence[Source], options: ReadOptions, chat: ChatOptions | None, max_chars: int, skip_bad: bool
) -> Sample:
    """Read up to `max_chars` characters: an equal part from each domain, and in it from the start of each file.

    Small domains and files come first, so that the large ones make up for what those lack.
    """
    domains: dict[str, list[Source]] = {}
    for source in sources:
        domains.setdefault(source.domain, []).append(source)
    reading = _Reading(options, chat, skip_bad)
    for done, files in enumerate(sorted(domains.values(), key=lambda files: sum(map(_size, files)))):
        end = reading.chars + (max_chars - reading.chars) // (len(domains) - done)
        files.sort(key=_size)
        if len(files) * PASSAGE_CHARS > end - reading.chars:
            random.Random(0).shuffle(files)  # not every file will have its turn
        for number, source in enumerate(files):
            left = end - reading.chars
            reading.take(source, min(left, max(PASSAGE_CHARS, left // (len(files) - number))))

    # Chosen by content, so that a passage that occurs twice is not on both sides.
    distinct = sorted(set(reading.passages), key=lambda text: hashlib.sha256(text.encode()).digest())
    if len(distinct) < 2:
        raise UserError(
            f"{reading.chars:,} characters were read, with too little variety to learn tokens from and to "
            f"measure them on. {'Raise --max-chars' if reading.capped else 'Give more text'}."
        )
    held_out = distinct[: max(1, len(distinct) // HELD_OUT_ONE_IN)]
    kept_back = set(held_out)
    learn = [text for text in reading.passages if text not in kept_back]
    return Sample(learn, held_out, reading.capped, reading.bad_records)


def _size(source: Source) -> float:
    return float("inf") if source.file.size is None else source.file.size


class _Reading:
    def __init__(self, options: ReadOptions, chat: ChatOptions | None, skip_bad: bool) -> None:
        self.options, self.reader, self.skip_bad = options, _Messages(chat) if chat else None, skip_bad
        self.passages: list[str] = []
        self.chars = self.bad_records = 0
        self.capped = False

    def take(self, source: Source, allowance: int) -> None:
        if not allowance:
            self.capped = True
            return
        with closing(read_documents(source, self.options, reader=self.reader)) as documents:
            for each in documents:
                if not isinstance(each, Fault):
                    text = each.text[:allowance]
                    self.passages += (passage for passage in _passages(text) if not passage.isspace())
                    self.chars += len(text)
                    allowance -= len(text)
                    if len(text) < len(each.text):
                        self.capped = True
                        return
                elif each.skippable and self.skip_bad:
                    self.bad_records += 1
                else:
                    hint = " --skip-bad leaves out such records and counts them." if each.skippable else ""
                    raise UserError(each.message + hint)


def _passages(text: str) -> Iterator[str]:
    """Cut before a space or a line break, where there is one, so that words stay whole."""
    start = 0
    while start < len(text):
        end = start + PASSAGE_CHARS
        if end < len(text):
            cut = max(text.rfind(mark, start + PASSAGE_CHARS // 2, end) for mark in " \n")
            end = cut if cut > 0 else end
        yield text[start:end]
        start = end

"""The text that `extend-vocab` reads: passages to learn tokens from, and others to measure the saving on."""

import hashlib
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from apex_composer.data.read.conversations import ChatOptions, conversation_of
from apex_composer.data.read.documents import Fault, ReadOptions, read_documents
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


def draw_sample(
    sources: Sequence[Source], options: ReadOptions, chat: ChatOptions | None, max_chars: int, skip_bad: bool
) -> Sample:
    """Read up to `max_chars` characters: an equal part from each domain, and in it from the start of each file.

    Small domains and files come first, so that the large ones make up for what those lack.
    """
    domains: dict[str, list[Source]] = {}
    for source in sources:
        domains.setdefault(source.domain, []).append(source)
    passages: list[str] = []
    chars, bad_records, capped = 0, 0, False
    reader = (partial(_text_of_messages, options=chat), chat.keys) if chat else None
    for done, files in enumerate(sorted(domains.values(), key=lambda files: sum(map(_size, files)))):
        domain_end = chars + (max_chars - chars) // (len(domains) - done)
        files.sort(key=_size)
        if len(files) * PASSAGE_CHARS > domain_end - chars:
            random.Random(0).shuffle(files)  # only some of the files will be read
        for number, source in enumerate(files):
            file_end = min(
                domain_end, chars + max(PASSAGE_CHARS, (domain_end - chars) // (len(files) - number))
            )
            capped |= file_end == chars
            for each in read_documents(source, options, chat=reader) if file_end > chars else ():
                if isinstance(each, Fault):
                    if not (each.skippable and skip_bad):
                        raise each.error()
                    bad_records += 1
                    continue
                text = each.text[: file_end - chars]
                passages += (passage for passage in _passages(text) if not passage.isspace())
                chars += len(text)
                if len(text) < len(each.text):
                    capped = True
                    break

    # Passages are held out by their hash, so that one that occurs twice is not on both sides.
    distinct = sorted(set(passages), key=lambda text: hashlib.sha256(text.encode()).digest())
    if len(distinct) < 2:
        raise UserError(
            f"{chars:,} characters were read, with too little variety to learn tokens from and to "
            f"measure them on. {'Raise --max-chars' if capped else 'Give more text'}."
        )
    held_out = distinct[: max(1, len(distinct) // HELD_OUT_ONE_IN)]
    kept_back = set(held_out)
    learn = [text for text in passages if text not in kept_back]
    return Sample(learn, held_out, capped, bad_records)


def _size(source: Source) -> float:
    return float("inf") if source.file.size is None else source.file.size


def _text_of_messages(record: Any, options: ChatOptions) -> tuple[str, dict[str, int]]:
    turns = conversation_of(record, options).turns
    return "\n\n".join(turn.reasoning + "\n\n" * bool(turn.reasoning) + turn.content for turn in turns), {}


def _passages(text: str) -> Iterator[str]:
    """Cut a text into passages, at a space or a line break where possible, so that words stay whole."""
    start = 0
    while start < len(text):
        end = start + PASSAGE_CHARS
        if end < len(text):
            cut = max(text.rfind(mark, start + PASSAGE_CHARS // 2, end) for mark in " \n")
            end = cut if cut > 0 else end
        yield text[start:end]
        start = end

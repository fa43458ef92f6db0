"""Reading the sources into a journal, in an order that does not depend on the number of workers.

Reading runs ahead of the tokenizer. So faults are queued with the documents, and take effect only when the
documents before them have been added.
"""

import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from apex_composer.data.convert.journal import Journal
from apex_composer.data.read.documents import Document, Fault, ReadOptions, read_documents
from apex_composer.data.read.inputs import Source
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.errors import UserError

# At the end of each file's part of a budget, the text that was read ahead is wasted: tens of megabytes with many
# workers. SlimPajama has tens of thousands of files, and is shuffled, so a draw uses only the first ones.
MOST_MIXED_FILES = 256


class InputChangedError(UserError):
    """The part of the input that a snapshot covers is no longer the same."""


class _Item(NamedTuple):
    source: int
    records: int
    checksum: int
    data: bytes
    content: Document | Fault


class Budget:
    """How many tokens each domain may have after each source, so that all of its files give equal parts."""

    def __init__(self, tokens: Mapping[str, float], sources: Sequence[Source], mixed_files: bool) -> None:
        files, seen = Counter(source.domain for source in sources), Counter[str]()
        self.allowances: list[dict[str, float]] = []
        for number, source in enumerate(sources, 1):
            seen[source.domain] += 1
            if mixed_files:
                part = min(1, number / min(len(sources), MOST_MIXED_FILES))
                self.allowances.append({name: each * part for name, each in tokens.items()})
            else:
                part = seen[source.domain] / files[source.domain]
                self.allowances.append({source.domain: tokens.get(source.domain, 0) * part})

    def is_met(self, journal: Journal, source: int, domain: str | None = None) -> bool:
        """Whether a source has given its part. This never turns false again, so reading ahead may rely on it."""
        allowed = self.allowances[source]
        return all(
            (journal.domains[name].tokens if name in journal.domains else 0) >= allowed.get(name, 0)
            for name in ([domain] if domain else allowed)
        )


@dataclass
class Intake:
    """Reads and tokenises the sources, from where the journal stands, and adds each document to the journal."""

    sources: Sequence[Source]
    options: ReadOptions
    journal: Journal
    budget: Budget | None
    renames: Mapping[str, str]
    skip_bad: bool
    reading: tuple[int, int] = (0, 0)  # a source's number and an offset in it, for the progress bar

    def run(self, workers: int, after_record: Callable[[], None]) -> None:
        position, encoder = self.journal.position, self.journal.encoder
        for item, tokens in encoder.encode_each(self._items(), _text_of, workers):
            content = item.content
            if self._is_met(item.source, content):
                continue
            if isinstance(content, Fault):
                if self._stops(content):
                    raise content.error()
                position.bad_records += 1
                position.first_bad = position.first_bad or content.message
            elif not len(tokens):
                position.empty_records += 1
            else:
                self.journal.domain(content.domain).add(tokens, encoder.text_bytes(item.data))
            position.source, position.records, position.checksum = item[:3]
            after_record()

    def _stops(self, content: Document | Fault) -> bool:
        return isinstance(content, Fault) and not (content.skippable and self.skip_bad)

    def _is_met(self, source: int, content: Document | Fault | None = None) -> bool:
        domain = content.domain if isinstance(content, Document) else None
        return self.budget is not None and self.budget.is_met(self.journal, source, domain)

    def _items(self) -> Iterator[_Item]:
        start, encoder = self.journal.position.model_copy(), self.journal.encoder
        chat = (encoder.read, encoder.options.keys) if isinstance(encoder, ChatEncoder) else None
        for number in range(start.source, len(self.sources)):
            taken = start.records if number == start.source else 0
            if not taken and self._is_met(number):
                continue

            def on_position(offset: int, number: int = number) -> None:
                self.reading = number, offset

            on_position(0)
            records = checksum = 0
            documents = read_documents(self.sources[number], self.options, on_position, chat)
            for records, content in enumerate(documents, 1):
                data = content.text.encode() if isinstance(content, Document) else b""
                if isinstance(content, Document):
                    checksum = zlib.crc32(data, zlib.crc32(content.domain.encode(), checksum))
                    if content.domain in self.renames:
                        content = Document(content.text, self.renames[content.domain])
                elif records <= taken and not content.skippable:
                    raise UserError(content.message)
                if records == taken and checksum != start.checksum:
                    raise InputChangedError(self.sources[number].file.location)
                if records <= taken:
                    continue
                if not self._is_met(number, content):
                    yield _Item(number, records, checksum, data, content)
                    if self._stops(content):
                        break  # the rest of an enormous line is not worth waiting for
                elif self._is_met(number):
                    break
            if records < taken:
                raise InputChangedError(self.sources[number].file.location)


def _text_of(item: _Item) -> str:
    return item.content.text if isinstance(item.content, Document) else ""

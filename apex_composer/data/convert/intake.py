"""Reading the sources into a journal, in an order that does not depend on the number of workers.

Reading runs ahead of the tokenizer. So faults are queued with the documents, and take effect only when the
documents before them have been added.
"""

import hashlib
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

from apex_composer.data.convert import attrition
from apex_composer.data.convert.budget import BYTES_PER_TOKEN, Budget
from apex_composer.data.convert.journal import Journal
from apex_composer.data.read.documents import Document, Fault, ReadOptions, documents_in, read_records
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.sampling import sampled_records, spread_of
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.errors import UserError
from apex_composer.files import storage


class InputChangedError(UserError):
    """The part of the input that a snapshot covers is no longer the same."""


class _Item(NamedTuple):
    source: int
    records: int
    checksum: int
    data: bytes
    content: Document | Fault


@dataclass
class Intake:
    """Reads and tokenises the sources, from where the journal stands, and adds each document to the journal."""

    sources: Sequence[Source]
    options: ReadOptions
    journal: Journal
    draw_tokens: Mapping[str, float] | None  # for each domain
    renames: Mapping[str, str]
    skip_bad: bool
    reached: tuple[int, int] = (0, 0)  # a source's number and an offset in it, for the progress bar
    # Of each source that was opened. With None, a change is noticed by the records that were taken from it.
    identities: dict[int, str | None] = field(default_factory=dict)

    @cached_property
    def budget(self) -> Budget | None:
        """The draw's division among the files. It is made at its first use, when the journal has been restored."""
        if self.draw_tokens is None:
            return None
        return Budget(self.draw_tokens, self.sources, bool(self.options.domain_field), self.journal.reading)

    def run(self, workers: int, after_record: Callable[[], None]) -> None:
        position, encoder = self.journal.position, self.journal.encoder
        file_names = [storage.file_name(source.file.location) for source in self.sources]
        rounds = (encoder.encode_each(each, _text_of, workers) for each in self._rounds(self._items()))
        for item, tokens in chain.from_iterable(rounds):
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
                position.remark(content.remarks)
                place = f"{file_names[item.source]}, record {item.records}"
                attrition.count(self.journal, content, tokens, place)
            position.source, position.records, position.checksum = item[:3]
            if item.source in self.identities:
                identity = self.identities[item.source]
                position.contents[item.source] = identity or f"{item.records}:{item.checksum}"
            after_record()

    def first_edited(self, contents: Mapping[int, str]) -> str | None:
        """The first file that no longer matches its entry in `contents`. Of a draw, only what it took is read."""
        for number, stored in contents.items():
            records, by_records, _ = stored.partition(":")
            if by_records:
                found = ""
                for item in islice(self._read(number), int(records) + (not self.is_draw)):
                    found = f"{item.records}:{item.checksum}"
            else:
                found = self._identity(number) or ""
            if found != stored:
                return self.sources[number].file.location
        return None

    @property
    def is_draw(self) -> bool:
        return self.budget is not None and self.budget.is_limited

    def _record_identity(self, number: int) -> None:
        if self.sources[number].file.location.startswith("s3://"):
            return  # An object's ETag is in its stamp.
        identity = self.identities[number] = self._identity(number)
        if identity and not self.is_draw:  # A file with no records counts too.
            self.journal.position.contents[number] = identity

    def _identity(self, number: int) -> str | None:
        source = self.sources[number]
        if storage.is_web(source.file.location):
            return storage.version_of(source.file.location)
        if source.format in ("hub", "mds") or self.is_draw:
            return None
        with storage.open_bytes(source.file.location) as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]

    def _stops(self, content: Document | Fault) -> bool:
        return isinstance(content, Fault) and not (content.skippable and self.skip_bad)

    def _is_met(self, source: int, content: Document | Fault | None = None) -> bool:
        domain = content.domain if isinstance(content, Document) else None
        return self.budget is not None and not self.budget.missing(self.journal, source, domain)

    def _rounds(self, items: Iterator[_Item]) -> Iterator[Iterator[_Item]]:
        """Cut the items into runs that are tokenised to their end, so that a draw reads little ahead in vain."""

        def one_round(first: _Item) -> Iterator[_Item]:
            room = self.budget.missing_bytes(self.journal, first.source) if self.budget else float("inf")
            for item in chain([first], items):
                yield item
                if (room := room - len(item.data)) <= 0:
                    return

        return map(one_round, items)

    def _items(self) -> Iterator[_Item]:
        position = self.journal.position
        start = position.model_copy()
        for number in range(start.source, len(self.sources)):
            taken = start.records if number == start.source else 0
            if not taken and self._is_met(number):
                continue
            self._record_identity(number)
            records = 0
            for item in self._read(number):
                records, content = item.records, item.content
                if records <= taken and isinstance(content, Fault) and not content.skippable:
                    raise UserError(content.message)
                if records == taken and item.checksum != start.checksum:
                    raise InputChangedError(self.sources[number].file.location)
                if records <= taken:
                    continue
                if not self._is_met(number, content):
                    yield item
                    if self._stops(content):
                        break  # the rest of an enormous line is not worth waiting for
                if self._is_met(number):
                    break
            if records < taken:
                raise InputChangedError(self.sources[number].file.location)

    def _read(self, number: int) -> Iterator[_Item]:
        """All of a source's records, each with the checksum of those so far."""
        source, encoder, options = self.sources[number], self.journal.encoder, self.options
        chat = None
        if isinstance(encoder, ChatEncoder):
            chat = partial(encoder.read, domain_field=options.domain_field), encoder.options.keys

        def on_position(offset: int) -> None:
            self.reached = number, offset

        on_position(0)
        reading, keys, spread = self.journal.reading, chat and chat[1], None
        options = replace(options, quoting=options.quoting or reading.quoting)
        if self.budget and self.is_draw and reading.spread:
            spread = spread_of(source, options, int(self.budget.piece_bytes[number]), not reading.shuffle)
        if self.budget and self.is_draw and reading.shuffle and not spread:
            wanted_bytes = BYTES_PER_TOKEN * self.budget.missing(self.journal, number)
            found = sampled_records(source, options, keys, wanted_bytes, seed=number)
        else:
            found = read_records(source, options, keys, on_position, spread)
        checksum = 0
        for records, content in enumerate(documents_in(found, source, options, chat), 1):
            data = b""
            if isinstance(content, Document):
                data = content.text.encode()
                checksum = zlib.crc32(data, zlib.crc32(content.domain.encode(), checksum))
                if content.domain in self.renames:
                    content = replace(content, domain=self.renames[content.domain])
                if not chat and (spelled := encoder.spelled_in(content.text)):
                    content = replace(content, remarks=spelled)
            yield _Item(number, records, checksum, data, content)


def _text_of(item: _Item) -> str:
    return item.content.text if isinstance(item.content, Document) else ""

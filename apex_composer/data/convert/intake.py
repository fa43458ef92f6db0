"""Reading the sources into a journal, in an order that does not depend on the number of workers.

Reading runs ahead of the tokenizer. So faults are queued with the documents, and take effect only when the
documents before them have been added.
"""

import hashlib
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

from apex_composer.data.convert import attrition
from apex_composer.data.convert.journal import Journal
from apex_composer.data.convert.quota import BYTES_PER_TOKEN, Quota
from apex_composer.data.read.documents import Document, Fault, ReadOptions, documents_in, read_records
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.sampling import sampled_records, spread_of
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.errors import UserError
from apex_composer.files import storage


class InputChangedError(UserError):
    """The part of the input that a snapshot covers is no longer the same."""


class _Item(NamedTuple):
    """A record of a source, with the count and the checksum of that source's records up to it."""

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
    def quota(self) -> Quota | None:
        """Divide a draw among the files. That waits for the first use, when the journal has been restored."""
        if self.draw_tokens is None:
            return None
        return Quota(self.draw_tokens, self.sources, bool(self.options.domain_field), self.journal.reading)

    def run(self, workers: int, after_record: Callable[[], None]) -> None:
        position = self.journal.position
        encoder = self.journal.encoder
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
            position.source = item.source
            position.records = item.records
            position.checksum = item.checksum
            if item.source in self.identities:
                identity = self.identities[item.source]
                position.contents[item.source] = identity or f"{item.records}:{item.checksum}"
            after_record()

    def first_edited(self, contents: Mapping[int, str]) -> str | None:
        """Find the first file that differs from its entry in `contents`. Of a draw, only what it took is read."""
        for number, stored in contents.items():
            records, by_records, _ = stored.partition(":")
            if by_records:
                found = ""
                count = int(records)
                if not self.is_draw:
                    count += 1  # to notice a record that was added
                for item in islice(self._read(number), count):
                    found = f"{item.records}:{item.checksum}"
            else:
                found = self._identity(number) or ""
            if found != stored:
                return self.sources[number].file.location
        return None

    @property
    def is_draw(self) -> bool:
        return self.quota is not None and self.quota.is_limited

    def _record_identity(self, number: int) -> None:
        if storage.in_bucket(self.sources[number].file.location):
            return  # An object's ETag is in its stamp.
        identity = self._identity(number)
        self.identities[number] = identity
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
        """Whether a source has given all that a draw asks of it, in the domain of `content` or else in any."""
        if self.quota is None:
            return False
        if isinstance(content, Document):
            return not self.quota.missing(self.journal, source, content.domain)
        return not self.quota.missing(self.journal, source)

    def _rounds(self, items: Iterator[_Item]) -> Iterator[Iterator[_Item]]:
        """Cut the items into runs that are tokenised to their end, so that a draw reads little ahead in vain."""

        def one_round(first: _Item) -> Iterator[_Item]:
            room = math.inf
            if self.quota:
                room = self.quota.missing_bytes(self.journal, first.source)
            for item in chain([first], items):
                yield item
                room -= len(item.data)
                if room <= 0:
                    return

        return map(one_round, items)

    def _items(self) -> Iterator[_Item]:
        """Yield the records that the journal still needs, after checking those that it has of its last source."""
        start = self.journal.position.model_copy()
        for number in range(start.source, len(self.sources)):
            taken = start.records if number == start.source else 0
            if not taken and self._is_met(number):
                continue
            self._record_identity(number)
            records = 0
            for item in self._read(number):
                records = item.records
                content = item.content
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
        """Yield all of a source's records, each with the checksum of those so far."""
        source = self.sources[number]
        encoder = self.journal.encoder
        reading = self.journal.reading
        options = replace(self.options, quoting=self.options.quoting or reading.quoting)
        keys = None
        chat = None
        if isinstance(encoder, ChatEncoder):
            keys = encoder.options.keys
            chat = partial(encoder.read, domain_field=options.domain_field), keys

        def on_position(offset: int) -> None:
            self.reached = number, offset

        on_position(0)
        spread = None
        if self.quota and self.is_draw and reading.spread:
            piece_bytes = int(self.quota.piece_bytes[number])
            spread = spread_of(source, options, piece_bytes, wrapped=not reading.shuffle)
        if self.quota and self.is_draw and reading.shuffle and not spread:
            wanted_bytes = BYTES_PER_TOKEN * self.quota.missing(self.journal, number)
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
    if isinstance(item.content, Document):
        return item.content.text
    return ""

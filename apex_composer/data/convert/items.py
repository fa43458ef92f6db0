"""A slice's records, as the items that a conversion counts, and what shows whether they have changed."""

import hashlib
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import xxhash

from apex_composer.data.clean.survey import Chat
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.parts import Slice
from apex_composer.data.convert.quota import BYTES_PER_TOKEN
from apex_composer.data.convert.tally import Tally
from apex_composer.data.read.conversations import Conversation, conversation_of
from apex_composer.data.read.documents import Document, Fault, documents_in, read_records
from apex_composer.data.read.sampling import sampled_records, spread_of
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.read.spread import Lines
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.files import storage


class Item(NamedTuple):
    """A record, with the count and the checksum of its slice's records up to it."""

    records: int
    checksum: int
    content: Document | Fault | LeftOut
    data: bytes = b""  # a document's text, in UTF-8
    chat: Chat | None = None  # a conversation's texts, without the template


@dataclass
class OpenSlice:
    """Reads a slice. A range is held in memory, so that it is fetched once."""

    job: Job
    slice: Slice

    @cached_property
    def lines(self) -> Lines | None:
        if self.slice.spread is None:
            return None
        return self.slice.spread.lines(self.slice.start, self.slice.stop)

    def identity(self) -> str | None:
        """A value that changes with the content and with a range's domain, or None if only the records show that."""
        source = self.slice.source
        if self.lines:
            return xxhash.xxh3_64_hexdigest(b"".join([source.domain.encode(), *self.lines.each]))
        if storage.in_bucket(source.file.location):
            return storage.digest_of(source.file.stamp, 16)
        if storage.is_web(source.file.location):
            return storage.version_of(source.file.location)
        if source.format in ("hub", "mds") or self.slice.is_drawn:
            return None
        with storage.open_bytes(source.file.location) as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]

    def items(self, tally: Tally, on_position: Callable[[int], None] = lambda _: None) -> Iterator[Item]:
        """Yield all the records. What `tally` lacks of a draw decides the number of passes, and never the order."""
        job = self.job
        encoder = job.encoder
        source = self.slice.source
        options = replace(job.options, quoting=job.options.quoting or job.reading.quoting)
        keys = job.chat_keys
        reader = None
        chat = None
        if isinstance(encoder, ChatEncoder):

            def rendered(record: Any) -> Any:
                nonlocal chat
                result = encoder.read(record, options.domain_field)
                chat = _texts_of(conversation_of(record, encoder.options, options.domain_field))
                return result

            reader = rendered, encoder.options.keys

        records = read_records(source, options, keys, on_position, self.lines)
        allowance = self.slice.allowance
        if allowance and allowance.is_limited:
            spread = None
            if job.reading.spread:
                spread = spread_of(source, options, int(allowance.piece_bytes), not job.reading.shuffle)
            if spread:
                records = read_records(source, options, keys, spread=spread)
            elif job.reading.shuffle:
                wanted_bytes = BYTES_PER_TOKEN * allowance.missing(tally)
                records = sampled_records(source, options, keys, wanted_bytes, seed=self.slice.number)

        checksum = 0
        for count, content in enumerate(documents_in(records, source, options, reader), 1):
            if not isinstance(content, Document):
                yield Item(count, checksum, content)
                continue
            data = content.text.encode()
            checksum = zlib.crc32(data, zlib.crc32(content.domain.encode(), checksum))
            if content.domain in job.renames:
                content = replace(content, domain=job.renames[content.domain])
            if not reader and (spelled := encoder.spelled_in(content.text)):
                content = replace(content, remarks={**content.remarks, **spelled})
            yield Item(count, checksum, content, data, chat)


def _texts_of(conversation: Conversation) -> Chat:
    setting = [repr(conversation.variables)]
    prompts = []
    answers = []
    for turn in conversation.turns:
        if turn.role == "system":
            setting.append(turn.content)
        elif turn.role == "assistant":
            extras = [repr(turn.other_keys[key]) for key in turn.extras]
            calls = [repr(call.get("function")) for call in turn.calls]
            answers += [turn.reasoning, turn.content, *calls, *extras]
        else:
            prompts.append(turn.content)
    return Chat(*("\n".join(filter(None, texts)) for texts in (setting, prompts, answers)))

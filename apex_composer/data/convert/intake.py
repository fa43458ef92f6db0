"""Reading and tokenising one part, into blocks in the scratch folder.

Reading runs ahead of the tokenizer. So faults are queued with the documents, and take effect only when the
documents before them have been added.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate, chain
from typing import NamedTuple

from apex_composer.data.clean.survey import Chat
from apex_composer.data.convert import attrition, cleaning, fates, output
from apex_composer.data.convert.blocks import Block, Encoded, marks_of, marks_of_conversation, write_block
from apex_composer.data.convert.items import Item, OpenSlice
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.parts import Part, Slice
from apex_composer.data.convert.tally import Tally
from apex_composer.data.read.documents import Document, Fault
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.tokenize.text import Tokens
from apex_composer.errors import redacted
from apex_composer.files import storage

_RECORD_TOKENS = 16  # what a record counts for in a block, besides its tokens


@dataclass
class Taken:
    """How much of a slice has been read. `identity` is that of `OpenSlice`, and `checksum` covers the `records`."""

    stamp: str
    identity: str | None
    lines: int  # of a range
    records: int = 0
    checksum: int = 0

    @property
    def content(self) -> str:
        """What the manifest keeps, to notice an edit."""
        return self.identity or f"{self.records}:{self.checksum}"


@dataclass
class PartState:
    """What has been stored of a part. It is saved with each block, and reading resumes from it."""

    slice: int = 0  # the index of the first that has not been read to its end
    taken: dict[int, Taken] = field(default_factory=dict)  # by index
    done_bytes: int = 0
    tally: Tally = field(default_factory=Tally)
    blocks: list[Block] = field(default_factory=list)


def state_name(part: Part) -> str:
    return f"parts/{part.number}.json"


def read_part(
    job: Job, part: Part, after_record: Callable[[PartState], None] = lambda _: None
) -> tuple[PartState, Fault | None]:
    """Go on with a part, up to its end or to the fault that stops the conversion."""
    state = job.scratch.get(state_name(part), PartState) or PartState()
    if state.slice == len(part.slices):
        return state, None
    output.require_begun(job)
    return state, _Intake(job, part, state).run(after_record)


class _Queued(NamedTuple):
    """An item of the slice with that index, or without one the slice's end."""

    slice: int
    opened: Taken
    item: Item | None


@dataclass
class _Intake:
    job: Job
    part: Part
    state: PartState
    # What has been added since the last block.
    documents: list[Encoded] = field(default_factory=list)
    texts: list[bytes | Chat] = field(default_factory=list)
    rows: list[fates.Row] = field(default_factory=list)
    weight: int = 0

    def run(self, after_record: Callable[[PartState], None]) -> Fault | None:
        encoder = self.job.encoder
        rounds = (encoder.encode_each(each, _text_of, self.part.threads) for each in self._rounds())
        for (index, opened, item), tokens in chain.from_iterable(rounds):
            piece = self.part.slices[index]
            if item is None:
                self.state.slice = index + 1
                if not piece.is_drawn:  # A file with no records counts too.
                    self.state.taken.setdefault(index, opened)
                continue
            if self._is_met(piece, item):
                continue
            if isinstance(item.content, Fault) and self._stops(item):
                self._store()
                return item.content
            self._add(piece, item, tokens)
            opened.records = item.records
            opened.checksum = item.checksum
            self.state.taken[index] = opened
            self.weight += len(tokens) + _RECORD_TOKENS
            if self.weight >= self.job.shard_tokens:
                self._store()
            after_record(self.state)
        self.state.slice = len(self.part.slices)
        self._store()
        return None

    def _add(self, piece: Slice, item: Item, tokens: Tokens) -> None:
        tally = self.state.tally
        content = item.content
        if isinstance(content, LeftOut):
            left_out = LeftOut(redacted(content.location), content.reason)
            tally.left_out += 1
            tally.first_left_out = tally.first_left_out or left_out
            self.rows.append(fates.Row(piece.number, left_out.location, reason=left_out.reason))
        elif isinstance(content, Fault):
            tally.bad_records += 1
            tally.first_bad = tally.first_bad or content.message
            row = self._row(piece, None)
            row.skipped += 1
            if not piece.start:  # A later range does not know its lines' numbers.
                row.reason = row.reason or content.message
        else:
            self._add_document(piece, item, content, self.job.encoder.without_own_marks(tokens))

    def _add_document(self, piece: Slice, item: Item, document: Document, tokens: Tokens) -> None:
        job = self.job
        tally = self.state.tally
        row = self._row(piece, document.member)
        if not len(tokens):
            tally.empty_records += 1
            row.skipped += 1
            return
        counts = tally.domain(document.domain)
        counts.documents_read += 1
        counts.bytes_read += job.encoder.text_bytes(item.data)
        counts.tokens_read += len(tokens)
        tally.remark(document.remarks)
        if item.chat:
            place = f"{storage.file_name(piece.source.file.location)}, record {item.records}"
            attrition.count(job, tally, document, tokens, place)
            is_due = tally.attrition[document.domain]["conversations"] % attrition.CHECK_EVERY == 0
            if is_due and self.part.number == 0:  # Only its counts are those of all conversations so far.
                attrition.check(job, tally, [document.domain])
            kept = attrition.fitted(tokens, job.seq_len, counts)
            if kept is None:
                row.skipped += 1
                return
            tokens = kept
            marks = marks_of_conversation(tokens)
        else:
            marks = marks_of(item.data)
        row.documents += 1
        row.tokens += len(tokens)
        self.documents.append(Encoded(document.domain, marks, tokens))
        self.texts.append(item.chat or item.data)

    def _row(self, piece: Slice, member: str | None) -> fates.Row:
        """The row of the file that is being read."""
        if not self.rows or not self.rows[-1].is_of(piece.number, member):
            self.rows.append(fates.new_row(piece.number, piece.source, member))
        return self.rows[-1]

    def _store(self) -> None:
        """Store what has been added as a block, and then the state that lists it."""
        job = self.job
        output.require_begun(job)
        if self.rows:
            prefix = f"blocks/{self.part.number}-{len(self.state.blocks)}"
            block = write_block(job.scratch, prefix, self.documents)
            fates.save_rows(job.scratch, block, self.rows)
            cleaning.keep_texts(job, block, self.texts)
            self.state.blocks.append(block)
        job.scratch.save(state_name(self.part), PartState, self.state)
        self.documents = []
        self.texts = []
        self.rows = []
        self.weight = 0

    def _stops(self, item: Item) -> bool:
        return isinstance(item.content, Fault) and not (item.content.skippable and self.job.skip_bad)

    def _is_met(self, piece: Slice, item: Item | None = None) -> bool:
        """Whether a slice has given all that a draw asks of it, in the domain of `item` or else in any."""
        if piece.allowance is None:
            return False
        if item and isinstance(item.content, Document):
            return not piece.allowance.missing(self.state.tally, item.content.domain)
        return not piece.allowance.missing(self.state.tally)

    def _rounds(self) -> Iterator[Iterator[_Queued]]:
        """Cut the queue into runs that are tokenised to their end, so that a draw reads little ahead in vain."""
        queue = self._queue()

        def one_round(first: _Queued) -> Iterator[_Queued]:
            piece = self.part.slices[first.slice]
            room = math.inf
            if piece.allowance and piece.is_drawn:
                room = piece.allowance.missing_bytes(self.state.tally)
            for each in chain([first], queue):
                yield each
                if each.item:
                    room -= len(each.item.data)
                if room <= 0:
                    return

        return map(one_round, queue)

    def _queue(self) -> Iterator[_Queued]:
        """Yield the records that are still needed."""
        state = self.state
        slices = self.part.slices
        before = [0, *accumulate(each.size for each in slices)]
        for index in range(state.slice, len(slices)):
            piece = slices[index]
            if self._is_met(piece):
                continue

            def on_position(offset: int, index: int = index) -> None:
                state.done_bytes = min(before[index] + offset, before[index + 1])

            on_position(0)
            source = OpenSlice(self.job, piece)
            opened = Taken(piece.stamp, source.identity(), len(source.lines.each) if source.lines else 0)
            if earlier := state.taken.get(index):
                opened = state.taken[index] = replace(
                    opened, records=earlier.records, checksum=earlier.checksum
                )
            stored = opened.records
            for item in source.items(state.tally, on_position):
                ends_reading = isinstance(item.content, Fault) and not item.content.skippable
                if item.records <= stored and not ends_reading:
                    continue
                if not self._is_met(piece, item):
                    yield _Queued(index, opened, item)
                    if self._stops(item):
                        break  # the rest of an enormous line is not worth waiting for
                if self._is_met(piece):
                    break
            yield _Queued(index, opened, None)


def _text_of(queued: _Queued) -> str:
    if queued.item and isinstance(queued.item.content, Document):
        return queued.item.content.text
    return ""

"""Dividing the input into parts, each of which one task reads.

Small files share a part, and a large file of plain JSON Lines is cut into ranges. A draw has a part for each domain.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from apex_composer.data.convert.job import Job
from apex_composer.data.convert.quota import BYTES_PER_TOKEN, Allowance, allowances
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.records import read_records
from apex_composer.data.read.sampling import spread_of
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.read.spread import HEAD_BYTES, Spread
from apex_composer.files import storage

PART_BYTES = 32 << 20
_FILE_BYTES = 1 << 14  # Opening a file costs as much as reading this.
_MOST_PARTS_OF_UNKNOWN_SIZE = 4096


@dataclass(frozen=True)
class Slice:
    """The source with that `number`: whole, or with a `spread` only the lines that begin from `start` to `stop`."""

    number: int
    source: Source
    size: int  # an estimate of the work, in bytes
    allowance: Allowance | None = None
    spread: Spread | None = None
    start: int = 0
    stop: int = 0

    @property
    def is_drawn(self) -> bool:
        """Whether only a sample of it is taken."""
        return self.allowance is not None and self.allowance.is_limited

    @property
    def stamp(self) -> str:
        """A digest of what is known of it unread. A range's has its file's ETag or time of change."""
        source = self.source
        known: list[object] = [source.file.stamp, source.domain, source.format]
        if self.spread:
            known += [self.spread.stamp, self.spread.size, self.start]
        return storage.digest_of(known, 16)


@dataclass(frozen=True)
class Part:
    """Slices that are read one after another, with `threads` for the tokenizer."""

    number: int
    slices: list[Slice]
    threads: int = 1

    @property
    def size(self) -> int:
        return sum(each.size for each in self.slices)


def whole_slices(job: Job, sources: Sequence[Source], draw: Mapping[str, float] | None) -> list[Slice]:
    """Make a slice of each source. `draw` has the tokens to take of each domain."""
    allowed = {}
    if draw is not None:
        allowed = allowances(draw, sources, bool(job.options.domain_field), job.reading, job.added_tokens)
    unknown_size = PART_BYTES * _MOST_PARTS_OF_UNKNOWN_SIZE // max(len(sources), _MOST_PARTS_OF_UNKNOWN_SIZE)
    slices = []
    for number, source in enumerate(sources):
        size = unknown_size if source.file.size is None else source.file.size
        slices.append(Slice(number, source, size + _FILE_BYTES, allowed.get(number)))
    return slices


def ranges_of(job: Job, whole: Slice) -> list[Slice]:
    """Cut a large file of plain JSON Lines into ranges. Any other stays whole."""
    step = job.reading.range_bytes
    if step is None or whole.size - _FILE_BYTES < step:
        return [whole]
    location = whole.source.file.location
    if storage.is_web(location) and not storage.file_name(location).endswith((".jsonl", ".ndjson")):
        return [whole]
    spread = spread_of(whole.source, job.options, 0)
    if spread is None or spread.size <= step or not spread.stamp:
        return [whole]
    head = storage.read_range(location, 0, HEAD_BYTES)
    if head and re.search(rb"\r[^\n]", head.data):  # No range can begin after a carriage return alone.
        return [whole]
    # A folder's file that seems to hold no text is left out. No range may judge that by its own first records.
    if not whole.source.is_named:
        with closing(read_records(whole.source, job.options, job.chat_keys)) as records:
            first = next(records, None)
        if isinstance(first, tuple) and isinstance(first[1], LeftOut):
            return [whole]
    named = replace(whole, source=replace(whole.source, is_named=True), spread=spread)
    return [
        replace(named, size=min(step, spread.size - start), start=start, stop=min(start + step, spread.size))
        for start in range(0, spread.size, step)
    ]


def divide(job: Job, slices: Sequence[Slice]) -> list[Part]:
    if any(each.is_drawn for each in slices):
        groups = _by_domain(job, slices)
    else:
        groups = _by_size(job, slices)
    return [Part(number, group) for number, group in enumerate(groups)]


def _by_size(job: Job, slices: Sequence[Slice]) -> Iterator[list[Slice]]:
    """A part ends with the slice that fills it. So the repair of a file moves none before it, nor its own start."""
    group = []
    size = 0
    for whole in slices:
        for each in ranges_of(job, whole):
            group.append(each)
            size += each.size
            if size >= PART_BYTES:
                yield group
                group = []
                size = 0
    if group:
        yield group


def _by_domain(job: Job, slices: Sequence[Slice]) -> Iterator[list[Slice]]:
    """Each file of a draw makes up for what the earlier ones lack, so those that share a domain share a part."""
    groups: dict[str | None, list[Slice]] = defaultdict(list)
    for each in slices:
        groups[None if job.options.domain_field else each.source.domain].append(each)
    for group in groups.values():
        last = group[-1].allowance
        assert last is not None
        size = 1 + int(BYTES_PER_TOKEN * sum(last.tokens.values()) / len(group))
        yield [replace(each, size=size) for each in group]

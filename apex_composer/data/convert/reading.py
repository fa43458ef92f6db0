"""Having all parts read, and joining their results in order."""

import math
import re
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from apex_composer.data.convert import attrition, changes
from apex_composer.data.convert.blocks import Block
from apex_composer.data.convert.intake import PartState, read_part, state_name
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.parts import Part, Slice
from apex_composer.data.convert.tally import Tally
from apex_composer.data.convert.workers import Workers
from apex_composer.errors import redacted
from apex_composer.files import storage

# Called with the fraction of the work that is done, and the tokens so far.
Progress = Callable[[float, int], None]

READING_SHARE = 0.8  # of the progress bar
_REPORT_SECONDS = 0.2


@dataclass
class Read:
    """All that was read. `contents` is as in the manifest."""

    tally: Tally = field(default_factory=Tally)
    blocks: list[Block] = field(default_factory=list)
    contents: dict[int, str] = field(default_factory=dict)
    with_records: set[int] = field(default_factory=set)  # the numbers of the sources that gave any


def read_all(job: Job, parts: Sequence[Part], workers: Workers, cores: int, progress: Progress) -> Read:
    """Read the parts, and raise the input's first fault, whichever worker met one first."""
    read = Read()
    total_bytes = sum(part.size for part in parts)
    done_bytes = 0
    done_parts = 0
    reported_at = -math.inf

    def report(state: PartState | None = None) -> None:
        nonlocal reported_at
        if time.monotonic() >= reported_at + _REPORT_SECONDS:
            reported_at = time.monotonic()
            state = state or job.scratch.get(state_name(parts[done_parts]), PartState) or PartState()
            tokens = read.tally.stream_tokens(job.added_tokens) + state.tally.stream_tokens(job.added_tokens)
            progress(READING_SHARE * (done_bytes + state.done_bytes) / total_bytes, tokens)

    function = partial(read_part, job)
    # A part that is much of the input, such as one large archive, keeps its share of the cores busy with threads.
    threaded = (replace(part, threads=math.ceil(cores * part.size / total_bytes)) for part in parts)
    if workers.is_here:
        function = partial(read_part, job, after_record=report)
        threaded = (replace(part, threads=cores) for part in parts)
    files: dict[int, Slice] = {}
    contents = defaultdict(list)
    lines: Counter[int] = Counter()
    records: Counter[int] = Counter()
    for part, (state, fault) in zip(parts, workers.map(function, threaded, report), strict=True):
        # Only a part's first slice can go on with a file, and it has counted from its own start.
        first = part.slices[0]
        location = first.source.file.location
        in_file = partial(_renumbered, f"{redacted(location)}, line ", lines[first.number])
        if fault:
            raise replace(fault, message=in_file(fault.message)).error()
        tally = state.tally
        if tally.first_bad:
            tally.first_bad = in_file(tally.first_bad)
        if tally.first_markup:
            opening = f"{storage.file_name(location)}, record "
            tally.first_markup = _renumbered(opening, records[first.number], tally.first_markup)
        read.tally.merge(tally)
        read.blocks += state.blocks
        for index, taken in sorted(state.taken.items()):
            piece = part.slices[index]
            files[piece.number] = piece
            contents[piece.number].append(taken.content)
            if taken.records:
                read.with_records.add(piece.number)
            if piece.spread:
                lines[piece.number] += taken.lines
                records[piece.number] += taken.records
        attrition.check_large_domains(job, read.tally)
        done_bytes += part.size
        done_parts += 1
        report(PartState())
    for number in sorted(files):
        if content := changes.content_of(files[number], contents[number]):
            read.contents[number] = content
    return read


def _renumbered(opening: str, earlier: int, message: str) -> str:
    """Add `earlier` to the number that follows a message's `opening`, if it begins so."""
    found = re.match(rf"{re.escape(opening)}(\d+)", message)
    if not found:
        return message
    return f"{opening}{int(found[1]) + earlier}{message[found.end() :]}"

"""Noticing that an input has changed since a conversion read it."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import islice

from apex_composer.data.convert import output
from apex_composer.data.convert.intake import PartState, Taken, state_name
from apex_composer.data.convert.items import OpenSlice
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.parts import Part, Slice, ranges_of
from apex_composer.data.convert.tally import Tally
from apex_composer.data.convert.workers import Workers
from apex_composer.data.read.documents import Fault
from apex_composer.errors import UserError
from apex_composer.files import storage

_IN_RANGES = "+"


def content_of(piece: Slice, contents: Sequence[str]) -> str | None:
    """What the manifest keeps of a file, given the `Taken.content` of each of its slices."""
    location = piece.source.file.location
    if storage.in_bucket(location):
        return None  # An object's ETag is in its stamp.
    if piece.spread is None:
        return contents[0]
    if storage.is_web(location):
        return storage.version_of(location)
    return _IN_RANGES + storage.digest_of(list(contents), 16)


def first_edited(job: Job, wholes: Sequence[Slice], contents: Mapping[int, str]) -> str | None:
    """Find the first file that differs from its entry in a manifest's `contents`."""
    for number, stored in contents.items():
        whole = wholes[number]
        if stored.startswith(_IN_RANGES):
            ranges = ranges_of(job, whole)
            found = content_of(ranges[0], [OpenSlice(job, each).identity() or "" for each in ranges])
        else:
            found = _content_now(OpenSlice(job, whole), stored)
        if found != stored:
            return whole.source.file.location
    return None


def check_stored_parts(job: Job, parts: Sequence[Part], workers: Workers) -> None:
    """Refuse a change in what was read before the place where the conversion stopped.

    Beyond that place the input may have changed, as by the repair of a bad record. Such parts are read again.
    """
    stored = {each.location for each in storage.list_files(job.scratch.place("parts"))}
    begun = [part for part in parts if job.scratch.place(state_name(part)) in stored]
    finished = 0  # the number of parts at the start that are
    for part, (is_finished, change) in zip(begun, workers.map(partial(_check, job), begun), strict=True):
        if change and part.number == finished:
            raise output.occupied(job.out, f"an unfinished conversion of {change}")
        if change:
            storage.delete(job.scratch.place(state_name(part)))
        elif is_finished and part.number == finished:
            finished += 1


def _check(job: Job, part: Part) -> tuple[bool, str | None]:
    """Return whether a part is finished, and how its input has changed."""
    output.require_begun(job)
    state = job.scratch.load(state_name(part), PartState)
    if max(state.slice - 1, *state.taken, 0) >= len(part.slices):
        return False, "other inputs"
    for index, taken in state.taken.items():
        piece = part.slices[index]
        is_whole = index < state.slice
        if is_whole and piece.spread is None and taken.stamp != piece.stamp:
            return False, f"other inputs, or of an earlier state of {piece.source.file.location}"
        if not _is_unchanged(OpenSlice(job, piece), taken, is_whole):
            return False, f"an earlier state of {piece.source.file.location}"
    return state.slice == len(part.slices), None


def _is_unchanged(source: OpenSlice, taken: Taken, is_whole: bool) -> bool:
    piece = source.slice
    if piece.spread and taken.stamp == piece.stamp:
        return True
    if is_whole:
        return _content_now(source, taken.content) == taken.content
    if taken.identity and (taken.identity, taken.stamp) == (source.identity(), piece.stamp):
        return True
    return _first_records(source, taken.records) == f"{taken.records}:{taken.checksum}"


def _content_now(source: OpenSlice, stored: str) -> str | None:
    """Describe a slice in the way that `stored` does. Of a draw, only what it took is read."""
    records, by_records, _ = stored.partition(":")
    if not by_records:
        return source.identity()
    if source.slice.is_drawn:
        return _first_records(source, int(records))
    return _first_records(source, int(records) + 1)  # to notice a record that was added


def _first_records(source: OpenSlice, count: int) -> str:
    found = "0:0"
    for item in islice(source.items(Tally()), count):
        if isinstance(item.content, Fault) and not item.content.skippable:
            raise UserError(item.content.message)
        found = f"{item.records}:{item.checksum}"
    return found

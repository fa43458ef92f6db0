"""Whether an input is text or chat, judged by its first records."""

import shlex
from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from itertools import islice
from typing import Any

from apex_composer.data.read import names
from apex_composer.data.read.conversations import ChatOptions, conversation_of, layout_of
from apex_composer.data.read.fields import ABSENT, BadRecord, lookup
from apex_composer.data.read.formats import ReadOptions
from apex_composer.data.read.formats.limits import TOO_LONG
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.records import Fault, Place, read_records
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.read.structure import structure_of
from apex_composer.errors import UserError
from apex_composer.files import storage

PEEK_FILES = 4
PEEK_RECORDS = 100
PROSE_RECORDS = 20
PROSE_FILES = 100


def choose_chat(
    sources: Sequence[Source], options: ReadOptions, chat: ChatOptions | None, text_field: str | None
) -> ChatOptions | None:
    """The options with which to read the input as chat, or None to read it as text.

    The user's flags decide, or else the first records. Input that is neither gets its error when read as text.
    """
    if chat and text_field:
        raise UserError("--text-field is for plain text, and does not go with the flags for chat.")
    usual = ChatOptions()
    _require_something(sources, options, [options.text_field, *(chat or usual).keys])
    if chat or text_field:
        return chat
    with closing(_first_records(sources, options, [options.text_field, *usual.keys])) as records:
        for place, record in records:
            has_text = isinstance(record, str) or lookup(record, options.text_field) is not ABSENT
            layout = layout_of(record, usual)
            if layout and has_text:
                raise UserError(
                    f"{place}: it has both `{options.text_field}` and `{layout.messages or layout.response}`. "
                    f"Pass --text-field {options.text_field} to train on the text, or --chat-template tokenizer "
                    "(or tulu) to train on the answers."
                )
            if layout:
                _require_mostly_chat(sources, place)
                return usual
            if has_text:
                _require_prose([(place, record), *islice(records, PROSE_RECORDS - 1)], options.text_field)
                break
    tables = [each for each in sources[1:] if each.format not in (*names.WITHOUT_FIELDS, "archive")]
    on_disk = [each for each in tables if each.file.size and not storage.is_remote(each.file.location)]
    step = 1 + len(on_disk) // PROSE_FILES
    for source in on_disk[::step]:
        with closing(_first_records([source], options, None)) as records:
            _require_prose(list(islice(records, PROSE_RECORDS)), options.text_field)
    return None


def _require_something(sources: Sequence[Source], options: ReadOptions, keys: Sequence[str]) -> None:
    """Refuse an input whose every file would be left out, with the reason for the first that is not empty."""
    first = None
    for source in sources:
        if source.is_named or source.format == "archive":
            return
        if source.file.size == 0:
            continue
        with closing(read_records(source, options, keys)) as records:
            for found in records:
                if isinstance(found, Fault) or not isinstance(found[1], LeftOut):
                    return
                first = first or found[1]
    if first:
        raise UserError(f"No file of the input holds text. {first.location}: {first.reason}.")


def _require_mostly_chat(sources: Sequence[Source], place: Place) -> None:
    """Refuse to take a folder of documents or code for chat, going by one table of questions and answers in it."""
    if 2 * sum(each.format in names.AUTHORED for each in sources) > len(sources):
        raise UserError(
            f"{place}: this is chat, but most of the input's files are documents or code. To convert those, pass "
            f"--exclude {shlex.quote(storage.file_name(place.file))}. To convert the chat, name its files alone."
        )


def _require_prose(records: Sequence[tuple[Place, Any]], field: str) -> None:
    """Refuse records whose texts are mostly markup or serialised. Any corpus has a few, such as source files."""
    found = []
    for place, record in records:
        text = record
        if isinstance(record, dict):
            text = lookup(record, field)
        if isinstance(text, str) and (structure := structure_of(text)):
            found.append((place, structure.name))
    if 2 * len(found) > len(records):
        place, what = found[0]
        raise UserError(
            f"{place}: `{field}` is {what}, not prose, as in most of the first records. Extract its text first. "
            f"If it is source code, to be learnt as it is, pass --text-field {field}."
        )


def uses_tools(sources: Sequence[Source], options: ReadOptions, chat: ChatOptions) -> bool:
    """Whether any of the first conversations has a tool's call or result."""
    with closing(_first_records(sources, options, chat.keys)) as records:
        for _, record in records:
            with suppress(BadRecord):
                if conversation_of(record, chat).uses_tools:
                    return True
    return False


def _first_records(
    sources: Sequence[Source], options: ReadOptions, keys: Sequence[str] | None
) -> Generator[tuple[Place, Any], None, None]:
    """Yield the first records of the first files that have some with fields."""
    files = 0
    for source in sources:
        if source.format in names.WITHOUT_FIELDS:
            continue
        has_records = source.format == "archive"  # Opening one is costly, so it counts in any case.
        with closing(read_records(source, options, keys)) as records:
            for found in islice(records, PEEK_RECORDS):
                if isinstance(found, Fault) or found[1] is TOO_LONG:
                    has_records = True
                    break  # The rest of an enormous line is not worth waiting for.
                place, record = found
                if place.format not in names.WITHOUT_FIELDS and not isinstance(record, LeftOut):
                    has_records = True
                    yield found
        files += has_records
        if files == PEEK_FILES:
            return

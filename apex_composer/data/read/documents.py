"""The documents of an input: each record's text and domain, or its fault, in the order in which they occur."""

from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

from apex_composer.data.read.fields import NAME_THE_FIELDS, BadRecord, as_string, kind_of, lookup, text_in
from apex_composer.data.read.formats import ReadOptions, limits
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.records import Fault, Found, read_records
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.read.splits import SPLIT_FIELD, names_a_split, says_held_out
from apex_composer.data.read.spread import Spread


@dataclass(frozen=True)
class Document:
    text: str
    domain: str
    # What the user is to be told of it, as counts by name.
    remarks: Mapping[str, int] = field(default_factory=dict)
    member: str | None = None  # its path in the archive that holds it


# A function from a chat record to its text and remarks, and the fields of which such a record has at least one.
TextOf = Callable[[Any], tuple[str, Mapping[str, int]]]
ChatReader = tuple[TextOf, Sequence[str]]


def read_documents(
    source: Source, options: ReadOptions, chat: ChatReader | None = None, spread: Spread | None = None
) -> Generator[Document | Fault | LeftOut, None, None]:
    """Yield a source's documents, faults and files without text, in the file's order or that of `spread`."""
    keys = chat[1] if chat else None
    records = read_records(source, options, keys, spread=spread)
    return documents_in(records, source, options, chat)


def documents_in(
    records: Generator[Found, None, None],
    source: Source,
    options: ReadOptions,
    chat: ChatReader | None,
) -> Generator[Document | Fault | LeftOut, None, None]:
    """Yield the document or the fault of each of a source's records."""
    takes_any_split = chat or source.rules.all_splits or names_a_split(source.file.location)
    with closing(records):
        for found in records:
            if isinstance(found, Fault):
                yield found
                continue
            place, record = found
            if isinstance(record, LeftOut):
                yield record
                continue
            try:
                if not takes_any_split:
                    _check_split(record)
                yield _document(record, options, chat, source.domain, place.member)
            except BadRecord as error:
                yield Fault(f"{place}: {error}.", skippable=not error.fatal)


def _check_split(record: Any) -> None:
    split = lookup(record, SPLIT_FIELD)
    if isinstance(split, str) and says_held_out(split[:40]):
        raise BadRecord(
            f"`{SPLIT_FIELD}` is `{split[:40]}`, so the record is not for training. To learn it, remove that field"
        )


def _document(
    record: Any, options: ReadOptions, chat: ChatReader | None, domain: str, member: str | None
) -> Document:
    if isinstance(record, BadRecord):
        raise BadRecord(str(record), record.fatal)  # a copy, or a shared one would pile up tracebacks
    remarks: Mapping[str, int] = {}
    if chat:
        text_of, _ = chat
        text, remarks = text_of(record)
    else:
        text = _text(record, options.text_field)
    if len(text) > limits.RECORD_CHARS:
        raise BadRecord(str(limits.TOO_LONG))
    if options.domain_field is not None:
        domain = text_in(record, options.domain_field, ". Pass --domain-field NAME").strip()
        if not domain:
            raise BadRecord(f"`{options.domain_field}` is empty")
    return Document(text, domain, remarks, member)


def _text(record: Any, field: str) -> str:
    if isinstance(record, str):
        return as_string(record, field)
    if not isinstance(record, dict):
        raise BadRecord(f"expected an object with a `{field}` field, found {kind_of(record)}")
    return text_in(record, field, f". {NAME_THE_FIELDS}")

"""Telling a folder's spreadsheets and settings, which hold no text, from data whose text is in another field."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

from apex_composer.data.read import names
from apex_composer.data.read.conversations import ChatOptions, layout_of
from apex_composer.data.read.decoding import NoText
from apex_composer.data.read.fields import ABSENT, NAME_THE_FIELDS, BadRecord, MissingField, lookup
from apex_composer.data.read.turns import is_message

T = TypeVar("T")

JUDGED_RECORDS = 100
PASSAGE_CHARS = 300  # A shorter text is a label or a description.


def unless_textless(
    records: Iterator[tuple[T, Any]], fields: Sequence[str], kind: str | None
) -> Iterator[tuple[T, Any]]:
    """Pass a file's records on, or raise `NoText` if none of the first has one of `fields`, chat or a passage."""
    first = []
    for found in islice(records, JUDGED_RECORDS):
        first.append(found)
        if kind in names.WITHOUT_FIELDS or _may_hold_text(found[1], fields):
            yield from first
            yield from records
            return
    if not first:
        raise NoText("it holds no text")
    # The reason is stored beside the shards, so it quotes nothing: the file may be a list of logins.
    part = "column" if kind == "csv" else "field"
    raise NoText(f"it has no `{fields[0]}` {part}. {NAME_THE_FIELDS}")


def _may_hold_text(record: Any, fields: Sequence[str]) -> bool:
    if isinstance(record, MissingField):
        return any(map(_is_passage, record.cells))
    if isinstance(record, BadRecord):
        return True
    if isinstance(record, str):
        return _has_words(record)
    values = [lookup(record, field) for field in fields]
    if any(value is not ABSENT and not isinstance(value, dict) for value in values):
        return True
    if isinstance(record, list):  # a conversation, or a row of a table
        is_chat = len(fields) > 1
        return any(is_message(each) or (is_chat and isinstance(each, str | list)) for each in record)
    layout = layout_of(record, ChatOptions())
    if layout and not isinstance(
        lookup(record, layout.messages or ""), dict
    ):  # as in a program's translations
        return True
    return isinstance(record, dict) and any(map(_is_passage, record.values()))


def _is_passage(value: Any) -> bool:
    return (
        isinstance(value, str)
        and len(value) >= PASSAGE_CHARS
        and _has_words(value)
        and "-----BEGIN" not in value
    )


def _has_words(text: str) -> bool:
    """Whether a text is more than a name, a number or a key. Some scripts have no spaces."""
    return " " in text or not text.isascii()

"""Whether an input is text or chat, judged by its first records."""

from collections.abc import Generator, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

from apex_composer.data.read.conversations import ChatOptions, layout_of
from apex_composer.data.read.documents import Fault, ReadOptions, read_records
from apex_composer.data.read.fields import ABSENT, lookup
from apex_composer.data.read.inputs import Source
from apex_composer.errors import UserError

PEEK_FILES = 4
PEEK_RECORDS = 100


def detect_chat(sources: Sequence[Source], options: ReadOptions) -> ChatOptions | None:
    """None for text, and for input that is neither: reading it will say what is wrong."""
    usual = ChatOptions()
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
            if layout or has_text:
                return usual if layout else None
    return None


def unused_fields(sources: Sequence[Source], options: ReadOptions, chat: ChatOptions) -> list[str]:
    """They may matter, as a rating or a list of tools does."""
    unused = [
        name
        for _, record in _first_records(sources, options, chat.keys)
        if (layout := layout_of(record, chat))
        for name in layout.unused(record)
    ]
    return [name for name in dict.fromkeys(unused) if name != options.domain_field]


def _first_records(
    sources: Sequence[Source], options: ReadOptions, keys: Sequence[str]
) -> Generator[tuple[str, Any], None, None]:
    for source in [each for each in sources if each.format != "text"][:PEEK_FILES]:
        with closing(read_records(source, options, keys)) as records:
            yield from (each for each in islice(records, PEEK_RECORDS) if not isinstance(each, Fault))

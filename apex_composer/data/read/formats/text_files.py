"""Reading a text file as one document."""

from typing import TextIO

from apex_composer.data.read.decoding import UNDECODABLE
from apex_composer.data.read.fields import BadRecord
from apex_composer.data.read.formats.limits import BAD_BYTES, Records
from apex_composer.data.read.structure import structure_of

TEXT_PART_CHARS = 8 << 20


def prose(file: TextIO, is_page: bool) -> Records:
    """Read a text file, but give one bad record if it is markup or serialised records.

    `is_page` says that it is named as Markdown or its like, which may hold some of those.
    """
    parts = plain_text(file)
    for line, text in parts:
        if isinstance(text, BadRecord):
            yield line, text
        elif structure := structure_of(text, is_page):
            yield line, BadRecord(f"this is {structure.name}, not prose. {structure.remedy}")
            return
        else:
            yield line, text
            yield from parts


def plain_text(file: TextIO) -> Records:
    """Read a text file as one document, or a very large one as several that are cut at paragraph breaks."""
    line = 1
    text = file.read(TEXT_PART_CHARS)
    while text:
        cut = len(text)
        if cut == TEXT_PART_CHARS:
            breaks = (text.rfind(mark, cut // 2) for mark in ("\n\n", "\n", " "))
            cut = next((place for place in breaks if place > 0), cut)
        part = text[:cut]
        if (place := part.find(UNDECODABLE)) >= 0:
            yield line + part.count("\n", 0, place), BAD_BYTES
        else:
            yield line, _strip_blank_lines(part)
        line += part.count("\n")
        rest = text[cut:]
        text = rest + file.read(TEXT_PART_CHARS - len(rest))


def _strip_blank_lines(text: str) -> str:
    start = text.rfind("\n", 0, len(text) - len(text.lstrip())) + 1
    end = text.find("\n", len(text.rstrip()))
    if end < 0:
        end = len(text)
    return text[start:end]

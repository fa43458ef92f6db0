"""Reading a text file as one document."""

from typing import TextIO

from apex_composer.data.read.decoding import UNDECODABLE
from apex_composer.data.read.fields import BadRecord
from apex_composer.data.read.formats.limits import BAD_BYTES, Records
from apex_composer.data.read.structure import structure_of

TEXT_PART_CHARS = 8 << 20


def prose(file: TextIO, is_page: bool) -> Records:
    """Like `plain_text`, but a file that is markup or serialised records is one bad record."""
    parts = plain_text(file)
    for line, text in parts:
        if isinstance(text, str) and (structure := structure_of(text, is_page)):
            yield line, BadRecord(f"this is {structure.name}, not prose. {structure.remedy}")
            return
        yield line, text
        if isinstance(text, str):
            yield from parts


def plain_text(file: TextIO) -> Records:
    """Read a text file as one document, or a very large one as several that are cut at paragraph breaks."""
    line, text = 1, ""
    while text := text + file.read(TEXT_PART_CHARS - len(text)):
        cut = len(text)
        if cut == TEXT_PART_CHARS:
            breaks = (text.rfind(mark, cut // 2) for mark in ("\n\n", "\n", " "))
            cut = next((place for place in breaks if place > 0), cut)
        part, text = text[:cut], text[cut:]
        if (place := part.find(UNDECODABLE)) >= 0:
            yield line + part.count("\n", 0, place), BAD_BYTES
        else:
            yield line, _strip_blank_lines(part)
        line += part.count("\n")


def _strip_blank_lines(text: str) -> str:
    start = text.rfind("\n", 0, len(text) - len(text.lstrip())) + 1
    end = text.find("\n", len(text.rstrip()))
    return text[start : end if end >= 0 else None]

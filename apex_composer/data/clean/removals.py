"""What cleaning leaves of a document, and a record of each thing that went."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

EXCERPT_CHARS = 200

Span = tuple[int, int]


@dataclass(frozen=True)
class Removal:
    """A document or a passage that went. The excerpt is the user's text, so escape it where it is shown."""

    reason: Literal["copy", "near-copy", "boilerplate", "benchmark"]
    characters: int
    excerpt: str
    benchmark: str | None = None


class Cleaned(NamedTuple):
    """What is left of a document. `text` is None if all of it went."""

    text: str | None
    removals: tuple[Removal, ...] = ()


def excerpt_of(text: str) -> str:
    """The start of a text, on one line."""
    return " ".join(text[: 10 * EXCERPT_CHARS].split())[:EXCERPT_CHARS]


def without(text: str, spans: Iterable[Span]) -> str:
    """The text without the spans, which are in order and do not overlap."""
    kept = []
    position = 0
    for start, end in spans:
        kept.append(text[position:start])
        position = end
    kept.append(text[position:])
    return "".join(kept)

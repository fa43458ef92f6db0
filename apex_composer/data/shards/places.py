"""Places of single tokens in a set of shards, which do not depend on the length at which its rows are read."""

import re

import numpy as np

from apex_composer.data.shards.rows import Numbers

_OFFSET_BITS = 32
_MOST_SPANS = 20_000  # of a set in a stored text


def places_in(row: int, length: int) -> Numbers:
    """Return a number for each token of a stored row. These places rise through a set."""
    return (row << _OFFSET_BITS) + np.arange(length)


def rows_of(places: Numbers) -> Numbers:
    return places >> _OFFSET_BITS


def places_to_text(places: Numbers) -> str:
    """Write sorted places as spans, `ROW:START-END`. Of very many, each row's are joined into one."""
    if not len(places):
        return ""
    breaks = np.flatnonzero(np.diff(places) > 1)
    if len(breaks) >= _MOST_SPANS:
        breaks = np.flatnonzero(np.diff(rows_of(places)))
    spans = []
    for first, last in zip(places[[0, *(breaks + 1)]].tolist(), places[[*breaks, -1]].tolist(), strict=True):
        row, start = divmod(first, 1 << _OFFSET_BITS)
        spans.append(f"{row}:{start}-{start + last - first + 1}")
    return " ".join(spans)


def places_from_text(text: str) -> Numbers:
    spans = [np.empty(0, np.int64)]
    for span in text.split():
        row, start, end = map(int, re.split("[:-]", span))
        spans.append(places_in(row, end)[start:])
    return np.concatenate(spans)

"""Which of a document's repeated passages can go without harm to code, a table or the paragraph round them."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate, groupby

from apex_composer.data.clean.removals import Span

FEWEST_BYTES = 50
FEWEST_WORDS_INSIDE_A_LINE = 30  # A shorter passage there is more often a saying than boilerplate.
# A document with this share of lines of code may be a source file. It can lose only sentences that follow all of it.
SOURCE_SHARE = 0.2

_SENTENCE_END = re.compile(r"[^\W\d]{2}[.!?](\s|$)|。")
_FENCE = re.compile(r"\s*(```|~~~)")
_CODE_START = re.compile(
    r"""\ {4}|\t|\ \ \w|\s*(//|/\*|\*/|\#!|\#include|\#define|\\[a-z]|%|\"\"\"|</?\w+[\s>]|\$\ |[\w.]+\(
    |(import|def|class|package|return|export|fn|func)\ [\w.]+(\W\W|\W?$|\()|from\ \S+\ import\ )""",
    re.VERBOSE,
)
_CODE_ENDS = ("{", "}", ");", "\\")
_CODE_SIGNS = (" = ", " == ", " := ", " && ", "=>")
_COMMENT_OR_ROW = re.compile(r"\s*(#|\||-- )|.*?(\t|\S {3,}\S|\S[,;][^\s,;]+[,;]\S| --[a-z]|;\s*$)")


def removable(text: str, passages: Iterable[tuple[int, int, int]]) -> list[Span]:
    """The spans to cut, given each passage's start, end and number of words."""
    lines = text.split("\n")
    starts = list(accumulate((len(line) + 1 for line in lines), initial=0))
    fenced = list(_fenced(lines))
    outside = [line for line, inside in zip(lines, fenced, strict=True) if line.strip() and not inside]
    if text.startswith("#!"):
        return []
    is_source = sum(map(_is_code, outside)) >= max(2, SOURCE_SHARE * len(outside))

    def is_prose(number: int) -> bool:
        return not (fenced[number] or _is_code(lines[number]) or _is_comment_or_row(lines, number))

    spans: list[Span] = []
    for start, end, words in passages:
        first = bisect_right(starts, start) - 1
        last = bisect_right(starts, end - 1) - 1
        if not text[end : starts[last + 1]].strip():
            end = min(starts[last + 1], len(text))
        is_whole_lines = start == starts[first] and end >= starts[last + 1] - 1
        if not is_whole_lines and words < FEWEST_WORDS_INSIDE_A_LINE:
            continue
        for prose, group in groupby(range(first, last + 1), is_prose):
            numbers = list(group)
            low = max(start, starts[numbers[0]])
            high = min(end, starts[numbers[-1] + 1])
            if low > starts[numbers[0]] and text[high - 1] == "\n":
                high -= 1  # The line that it leaves keeps its end.
            if is_source and (text[high:].strip() or not _SENTENCE_END.search(text, low, high)):
                continue
            if prose and len(text[low:high].strip().encode(errors="replace")) >= FEWEST_BYTES:
                spans.append((low, high))
    return spans


def _fenced(lines: list[str]) -> Iterator[bool]:
    """Whether each line is in one of Markdown's fenced blocks."""
    inside = False
    for line in lines:
        is_fence = bool(_FENCE.match(line))
        yield inside or is_fence
        inside ^= is_fence


def _is_code(line: str) -> bool:
    if _CODE_START.match(line) or line.rstrip().endswith(_CODE_ENDS):
        return True
    return any(sign in line for sign in _CODE_SIGNS)


def _is_comment_or_row(lines: list[str], number: int) -> bool:
    line = lines[number]
    if _COMMENT_OR_ROW.match(line):
        return True
    # One line with bars is a menu, and two with as many are a table.
    bars = [each.count("|") for each in lines[max(0, number - 1) : number + 2]]
    return "|" in line and bars.count(line.count("|")) > 1

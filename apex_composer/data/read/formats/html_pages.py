"""The text of a web page, with its headings, lists and tables written much as Markdown does.

Extractors of a page's main content guess, and drop short pages, tables and side notes. Here only what is marked as
no text goes. A footer that many pages repeat is left to `--dedup`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from selectolax.lexbor import LexborHTMLParser, LexborNode
from w3lib.encoding import html_body_declared_encoding, http_content_type_encoding

from apex_composer.data.read import decoding

_NO_TEXT = {
    "script",
    "style",
    "template",
    "title",
    "iframe",
    "noembed",
    "object",
    "video",
    "audio",
    "datalist",
}
_BLOCKS = re.compile(
    "address|article|aside|blockquote|caption|center|details|dl|fieldset|figcaption|figure|footer|form|header|hr"
    "|main|nav|p|section|table"
)
_LINES = {"dd", "div", "dt", "legend", "option", "summary", "text"}
_NAVIGATION = "nav, [role=navigation], [role=search]"
# These are navigation if they hold little but links. A restaurant's `.menu` is not.
_LIKELY_NAVIGATION = (
    "header ul, footer ul, .nav, #nav, .navbar, #navbar, .navigation, #navigation, .menu, #menu, .breadcrumb, "
    ".breadcrumbs, .headerlink, .skip-link"
)
_MOST_NAVIGATION_CHARS = 200  # outside its links; with more, it has swallowed some of the page
_MOST_SPAN = 50
_SPACE = re.compile(r"[ \t\n\r\f\xa0]+")
# Stand-ins for the white space that is kept as it is. They are no characters, so no text has them.
_KEEP = str.maketrans(" \n\t", "\ufdd0\ufdd1\ufdd2")
_RESTORE = str.maketrans("\ufdd0\ufdd1\ufdd2", " \n\t", "\xad")
_LINE_END = "\r"  # Any number of these end one line, whereas each <br> ends another.


def text_of_page(data: bytes, encoding: str | None, content_type: str | None = None) -> str:
    """A page's text. A charset that its server or the page itself declares outranks `encoding`."""
    declared = http_content_type_encoding(content_type) or html_body_declared_encoding(data)
    return text_of_html(decoding.as_string(data, declared or encoding))


def text_of_html(html: str) -> str:
    page = LexborHTMLParser(html)
    if page.body is None:
        return ""
    navigation = {node.mem_id for node in page.css(_NAVIGATION) if _unlinked(node) < _MOST_NAVIGATION_CHARS}
    navigation |= {node.mem_id for node in page.css(_LIKELY_NAVIGATION) if _is_all_links(node)}
    text = _tidied(_rendered(page.body, navigation)).translate(_RESTORE)
    if text and (title := page.css_first("title:not(svg title)")):
        heading = _SPACE.sub(" ", title.text()).strip()
        if heading not in text:
            return f"{heading}\n\n{text}"
    return text


def _unlinked(node: LexborNode) -> int:
    """How many of an element's letters and digits are outside its links."""
    return _letters(node) - sum(map(_letters, node.css("a, script, style")))


def _letters(node: LexborNode) -> int:
    return len(re.sub(r"\W+", "", node.text()))


def _is_all_links(node: LexborNode) -> bool:
    return 4 * _unlinked(node) <= _letters(node)


@dataclass
class _Open:
    """An element whose children are being rendered."""

    node: LexborNode
    children: Iterator[LexborNode]
    parts: list[tuple[LexborNode, str]] = field(default_factory=list)
    # For a group of rows: each column's cell that reaches into later rows, once for each of them.
    spans: dict[int, list[str]] = field(default_factory=dict)


def _rendered(body: LexborNode, skipped: set[int]) -> str:
    # Unclosed tags nest deeper than Python's recursion may.
    stack = [_Open(body, body.iter(include_text=True))]
    while True:
        top = stack[-1]
        child = next(top.children, None)
        if child is None:
            stack.pop()
            if not stack:
                return "".join(text for _, text in top.parts)
            stack[-1].parts.append((top.node, _element(top, stack[-1])))
        elif child.is_text_node:
            top.parts.append((child, _SPACE.sub(" ", child.text_content or "")))
        elif child.tag == "pre":
            top.parts.append((child, _preformatted(child)))
        elif child.is_element_node and child.tag not in _NO_TEXT and child.mem_id not in skipped:
            stack.append(_Open(child, child.iter(include_text=True)))


def _preformatted(node: LexborNode) -> str:
    for each in node.css("br"):
        each.replace_with("\n")
    code = node.text().strip("\n")
    return "\n\n" + f"```\n{code}\n```".translate(_KEEP) + "\n\n"


def _element(element: _Open, parent: _Open) -> str:
    node = element.node
    tag = node.tag or ""
    text = "".join(text for _, text in element.parts)
    if tag == "br":
        return "\n"
    if tag == "img":
        return f" {_SPACE.sub(' ', node.attrs.sget('alt'))} "
    if tag == "tr":
        return _row(element, parent.spans)
    if tag == "math" and (formula := node.css_first("annotation")):
        return f"${_SPACE.sub(' ', formula.text()).strip()}$"
    if tag in ("ul", "ol"):
        gap = "\n\n"
        if parent.node.tag == "li":
            gap = _LINE_END
        return gap + _list(element) + gap
    if _BLOCKS.fullmatch(tag):
        return f"\n\n{text}\n\n"
    if tag in _LINES or tag == "li":
        return f"{_LINE_END}{text}{_LINE_END}"
    if not text.strip():
        return text
    if tag in ("h1", "h2", "h3", "h4", "h5", "h6"):
        return f"\n\n{'#' * int(tag[1])} {_tidied(text)}\n\n"
    if tag == "sup" and not re.fullmatch(r"\s*(\[.*|st|nd|rd|th|\W)\s*", text):
        return f"^{text}"  # 10³ is not 103.
    if tag in ("del", "s", "strike"):
        return f"~~{text}~~"
    if tag in ("button", "label"):
        return f" {text} "
    return text


def _list(element: _Open) -> str:
    number = _number(element.node, "start", 1)
    lines = []
    for child, part in element.parts:
        text = _tidied(part)
        if child.tag == "li":
            number = _number(child, "value", number)
            mark = "-"
            if element.node.tag == "ol":
                mark = f"{number}."
            number += 1
            if text:
                text = f"{mark} " + re.sub(r"\n+", "\n" + "  ".translate(_KEEP), text)
        if text:
            lines.append(text)
    return "\n".join(lines)


def _row(row: _Open, spans: dict[int, list[str]]) -> str:
    """A row as one line, with a cell that spans rows repeated in each. A table that lays out a page gives blocks."""
    own = [(node, _tidied(text)) for node, text in row.parts if node.tag in ("td", "th")]
    is_one_cell = len(own) == 1 and not any(spans.values()) and "rowspan" not in own[0][0].attrs
    if is_one_cell or row.node.css_first("table, pre, h1, h2"):
        return "".join(f"\n\n{text}\n\n" for _, text in own)
    cells: list[str] = []

    def fill_from_above() -> None:
        while spans.get(len(cells)):
            cells.append(spans[len(cells)].pop())

    for node, text in own:
        fill_from_above()
        padding = [""] * (min(_number(node, "colspan", 1), _MOST_SPAN) - 1)
        for cell in (re.sub(r"\n+", " ", text), *padding):
            spans[len(cells)] = [cell] * (min(_number(node, "rowspan", 1), _MOST_SPAN) - 1)
            cells.append(cell)
    fill_from_above()
    if not any(cells):
        return ""
    return f"{_LINE_END}| {' | '.join(cells)} |{_LINE_END}"


def _number(node: LexborNode, attribute: str, default: int) -> int:
    if digits := re.fullmatch(r"\s*(\d{1,9})\s*", node.attrs.sget(attribute)):
        return int(digits[1])
    return default


def _tidied(text: str) -> str:
    """Reduce each run of white space to a space, a line break or an empty line."""

    def reduced(space: re.Match[str]) -> str:
        if space[0].count("\n") > 1:
            return "\n\n"
        if space[0].strip(" "):
            return "\n"
        return " "

    return re.sub(r"[ \n\r]{2,}|\r", reduced, text).strip(" \n")

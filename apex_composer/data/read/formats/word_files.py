"""The text of a Word document, which mammoth turns into HTML.

mammoth passes over headers, footers, equations, fields and some text boxes. So those are first rewritten as plain
paragraphs, in a copy that has no pictures and no links.
"""

import io
import re
import zipfile
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import mammoth

from apex_composer.data.read.archives import MOST_RATIO
from apex_composer.data.read.decoding import BadFile, NoText
from apex_composer.data.read.formats.html_pages import text_of_html

FREE_XML_BYTES = 4 << 20
MOST_XML_BYTES = 64 << 20
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_LINK_BACK = re.compile(r'<a href="#(foot|end)note-ref-[^"]*">↑</a>')
_DROPPED = {"drawing", "pict", "object", "rt"}
_WRAPPERS = {"hyperlink", "fldSimple", "oMathPara", "dir", "bdo", "ruby", "rubyBase", "Fallback", "Choice"}
_FORMULA_PARTS = {"num": "({})", "den": "/({})", "sup": "^({})", "sub": "_({})", "rad": "√({})", "d": "({})"}


def text_of_docx(data: bytes) -> str:
    if data.startswith(_OLE_SIGNATURE):
        raise NoText("it is an encrypted Word file, or an old .doc. Save it as a .docx without a password")
    try:
        html = mammoth.convert_to_html(_plainer(data), include_embedded_style_map=False).value
    except (BadFile, MemoryError):
        raise
    except Exception as error:  # The libraries raise whatever a missing or broken part causes.
        raise BadFile(f"the Word file is cut short or damaged ({error}). Save it again") from None
    return text_of_html(_LINK_BACK.sub("", html))


def _plainer(data: bytes) -> io.BytesIO:
    package = zipfile.ZipFile(io.BytesIO(data))
    infos = [each for each in package.infolist() if each.filename.endswith((".xml", ".rels"))]
    most_bytes = min(MOST_XML_BYTES, FREE_XML_BYTES + MOST_RATIO * len(data))
    if sum(each.file_size for each in infos) > most_bytes:
        raise BadFile(
            f"the Word file unpacks to more than {most_bytes >> 20} MiB of XML. Save it as PDF or text"
        )
    parts = {each.filename: ElementTree.fromstring(package.read(each)) for each in infos}
    for root in parts.values():
        _rewritten(root, root.tag.removesuffix(_name(root)), [])
    main = next((root for root in parts.values() if _name(root) == "document"), None)
    if main is None or (body := main.find("{*}body")) is None:
        raise ValueError("it has no main part")
    # The first page, the even and the odd pages each have a header and a footer, which are often the same.
    margins = {"".join(root.itertext()): root for root in parts.values() if _name(root) in ("hdr", "ftr")}
    for margin in margins.values():
        body.extend(margin)
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as written:
        for name, root in parts.items():
            written.writestr(name, ElementTree.tostring(root))
    return copy


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _rewritten(element: Element, namespace: str, boxes: list[Element]) -> list[Element]:
    """What stands in an element's place. The content of its text boxes waits in `boxes` for the paragraph's end."""
    name = _name(element)
    if name == "oMath":
        run = Element(f"{namespace}r")
        ElementTree.SubElement(run, f"{namespace}t").text = _linear(element)
        return [run]
    if name == "AlternateContent" and len(element):  # Word writes a text box twice, for new and old programs.
        return _rewritten(element[-1], namespace, boxes)
    if name == "p":
        boxes = []
    element[:] = [each for child in element for each in _rewritten(child, namespace, boxes)]
    if name == "p":
        return [element, *boxes]
    if name == "txbxContent":
        boxes += element
        return []
    if name in _DROPPED:
        return []
    if name in _WRAPPERS:
        return list(element)
    return [element]


def _linear(element: Element) -> str:
    """An equation on one line, such as `(a+b)/(2)`."""
    name = _name(element)
    if name == "t":
        return element.text or ""
    if name == "chr":  # an operator such as ∑
        return "".join(element.attrib.values())
    if inner := "".join(map(_linear, element)):
        return _FORMULA_PARTS.get(name, "{}").format(inner)
    return ""

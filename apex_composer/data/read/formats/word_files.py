"""The text of a Word document, which mammoth turns into HTML.

mammoth passes over headers, footers, equations, fields and some text boxes. So those are first rewritten as plain
paragraphs, in a copy that has no pictures and no links.
"""

import io
import re
import zipfile
from typing import Any

import mammoth
from lxml import etree

from apex_composer.data.read.archives import MOST_RATIO
from apex_composer.data.read.decoding import BadFile, NoText
from apex_composer.data.read.formats.html_pages import text_of_html

FREE_XML_BYTES = 4 << 20
MOST_XML_BYTES = 64 << 20
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_LINK_BACK = re.compile(r'<a href="#(foot|end)note-ref-[^"]*">↑</a>')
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
    parser = etree.XMLParser(resolve_entities=False, remove_comments=True, remove_pis=True)
    parts = {each.filename: etree.fromstring(package.read(each), parser) for each in infos}
    for root in parts.values():
        _rewrite(root)
    body = next((root for root in parts.values() if root.tag.endswith("}document")), None)
    if body is None:
        raise ValueError("it has no main part")
    # The first page, the even and the odd pages each have a header and a footer, which are often the same.
    margins = {
        "".join(root.itertext()): root for root in parts.values() if root.tag.endswith(("}hdr", "}ftr"))
    }
    for margin in margins.values():
        body.find("{*}body").extend(margin)
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as written:
        for name, root in parts.items():
            written.writestr(name, etree.tostring(root))
    return copy


def _rewrite(root: Any) -> None:
    for fallback in list(root.iter("{*}Fallback")):  # Word writes a text box twice, for new and old programs.
        fallback.getparent()[:] = [fallback]
    for box in list(root.iter("{*}txbxContent")):
        paragraph = next(box.iterancestors("{*}p"))
        for block in reversed(list(box)):
            paragraph.addnext(block)
    for formula in list(root.iter("{*}oMath")):
        text = _linear(formula)
        namespace = etree.QName(root).namespace
        formula.clear()
        formula.tag = etree.QName(namespace, "r")
        etree.SubElement(formula, etree.QName(namespace, "t")).text = text
    etree.strip_elements(root, "{*}drawing", "{*}pict", "{*}object", "{*}rt")
    wrappers = ("hyperlink", "fldSimple", "oMathPara", "dir", "bdo", "ruby", "rubyBase")
    etree.strip_tags(root, *(f"{{*}}{name}" for name in wrappers))


def _linear(element: Any) -> str:
    """An equation on one line, such as `(a+b)/(2)`."""
    name = etree.QName(element).localname
    if name == "t":
        return element.text or ""
    if name == "chr":  # an operator such as ∑
        return "".join(element.attrib.values())
    if inner := "".join(map(_linear, element)):
        return _FORMULA_PARTS.get(name, "{}").format(inner)
    return ""

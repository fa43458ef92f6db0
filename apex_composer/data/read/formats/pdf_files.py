"""The text of a PDF, page by page."""

import re
import threading
from contextlib import closing

import pypdfium2 as pdfium
from pypdfium2 import raw

from apex_composer.data.read.decoding import BadFile, NoText

NEEDS_OCR = "Run OCR on it first"
_ONE_AT_A_TIME = threading.Lock()  # PDFium is not thread-safe, and a Dask worker may have many threads.
_MOST_STAMP_CHARS = 40  # A scanner may write its name or the date on each page.
_BROKEN_WORD = re.compile(r"\b(\w*)\x02(\w*)")  # PDFium's mark for a hyphen at a line's end
_NO_LETTER = re.compile(r"[\0-\x08\x0b-\x1f\ue000-\uf8ff\ufffd]")
_LIGATURES = str.maketrans({"ﬀ": "ff", "ﬁ": "fi", "ﬂ": "fl", "ﬃ": "ffi", "ﬄ": "ffl"})


def text_of_pdf(data: bytes) -> tuple[str, list[int]]:
    """Return the text, and the numbers of the pages that are only a picture."""
    try:
        with _ONE_AT_A_TIME, closing(pdfium.PdfDocument(data)) as document:
            document.init_forms()
            pages = [_page(document, index) for index in range(len(document))]
    except pdfium.PdfiumError as error:
        if error.err_code in (raw.FPDF_ERR_PASSWORD, raw.FPDF_ERR_SECURITY):
            raise NoText("it is an encrypted PDF. Save a copy without the password") from None
        raise BadFile("the PDF is cut short or damaged. Fetch it again") from None
    scanned = [number for number, (_, is_scan) in enumerate(pages, 1) if is_scan]
    if scanned and all(is_scan or not text for text, is_scan in pages):
        raise NoText(f"it is a scanned PDF, with pictures in place of text. {NEEDS_OCR}")
    text = _with_whole_words("\n\n".join(text for text, _ in pages if text))
    letters = _NO_LETTER.sub("", text)
    if 3 * len(letters) < 2 * len(text):
        raise NoText(f"it is a PDF whose fonts do not say which letters they draw. {NEEDS_OCR}")
    return letters.translate(_LIGATURES), scanned


def _page(document: pdfium.PdfDocument, index: int) -> tuple[str, bool]:
    """A page's text, and whether it is a scan."""
    if document.formenv:
        with closing(document[index]) as page:
            page.flatten()  # What was filled into a form becomes text of the page, once that is opened again.
    with closing(document[index]) as page:
        text = page.get_textpage().get_text_bounded().replace("\r\n", "\n").strip()
        if len(text) > _MOST_STAMP_CHARS:
            return text, False
        boxes = [each.get_bounds() for each in page.get_objects([raw.FPDF_PAGEOBJ_IMAGE])]
        covered = sum((right - left) * (top - bottom) for left, bottom, right, top in boxes)
        is_filled = 2 * covered > page.get_width() * page.get_height()
        return text, is_filled or (bool(boxes) and not text)


def _with_whole_words(text: str) -> str:
    """Join the words that a line's end broke. The hyphen stays in `X-ray`, and if the text has the word with one."""
    hyphenated = set(re.findall(r"\b\w+-\w+", text.lower()))

    def joined(word: re.Match[str]) -> str:
        start, end = word.groups()
        if start[-1:].islower() and end.islower() and f"{start}-{end}".lower() not in hyphenated:
            return start + end
        return f"{start}-{end}"

    return _BROKEN_WORD.sub(joined, text)

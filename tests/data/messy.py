"""A company's folder in every format, with a planted fact in each file and things that must not be learnt.

`python -m tests.data.messy FOLDER TEXT...` builds one from text files, and prints its facts.
"""

import gzip
import html
import io
import json
import sys
import tarfile
import textwrap
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import docx
from docx.opc.packuri import PackURI
from docx.opc.part import Part
from docx.oxml import parse_xml
from PIL import Image
from reportlab.lib.utils import ImageReader
from reportlab.pdfgen.canvas import Canvas

NEVER = "NOTTOLEARN"
# In pieces, so that no scanner takes this file for one with a key.
PRIVATE_KEY = "-----BEGIN " + f"RSA PRIVATE KEY-----\n{NEVER * 6}\n-----END RSA PRIVATE KEY-----\n"
WORD_NAMESPACES = (
    'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main" '
    'xmlns:m="http://schemas.openxmlformats.org/officeDocument/2006/math" '
    'xmlns:mc="http://schemas.openxmlformats.org/markup-compatibility/2006" '
    'xmlns:wps="http://schemas.microsoft.com/office/word/2010/wordprocessingShape" '
    'xmlns:v="urn:schemas-microsoft-com:vml"'
)


def page(body, title="Intranet", head=""):
    return (
        f"<!DOCTYPE html><html><head>{head}<title>{title}</title><style>.{NEVER} {{}}</style></head><body>"
        f'<nav><a href="/">{NEVER}</a></nav><script>var {NEVER};</script>{body}</body></html>'
    )


def picture():
    out = io.BytesIO()
    Image.new("L", (8, 8)).save(out, "PNG")
    return out.getvalue()


def pdf(*pages, password=None):
    """A PDF with a page for each text, or a scan for None. The lines of a text stay lines."""
    out = io.BytesIO()
    canvas = Canvas(out, pagesize=(600, 800), encrypt=password, invariant=True)
    for text in pages:
        if text is None:
            canvas.drawImage(ImageReader(io.BytesIO(picture())), 0, 0, 600, 800)
        else:
            lines = canvas.beginText(20, 780)
            lines.setFont("Helvetica", 8)
            lines.textLines([part for line in text.split("\n") for part in textwrap.wrap(line, 120)])
            canvas.drawText(lines)
        canvas.showPage()
    canvas.save()
    return out.getvalue()


def word(*paragraphs, cell=None, footnote=None, box=None, header=None, xml=None):
    """A Word file. Its text box is written twice, as Word does, and `xml` is the content of one more paragraph."""
    document = docx.Document()

    def add_xml(content):
        document.element.body.sectPr.addprevious(parse_xml(f"<w:p {WORD_NAMESPACES}>{content}</w:p>"))

    def plain(text):
        return f"<w:p><w:r><w:t>{text}</w:t></w:r></w:p>"

    document.add_heading("Report", 1)
    for text in paragraphs:
        document.add_paragraph(text)
    if cell:
        row = document.add_table(1, 2).rows[0]
        row.cells[0].text = "Item"
        row.cells[1].text = cell
    if footnote:
        add_xml('<w:r><w:t>See</w:t></w:r><w:r><w:footnoteReference w:id="2"/></w:r>')
        notes = f'<w:footnotes {WORD_NAMESPACES}><w:footnote w:id="2">{plain(footnote)}</w:footnote></w:footnotes>'
        kind = "application/vnd.openxmlformats-officedocument.wordprocessingml.footnotes+xml"
        part = Part(PackURI("/word/footnotes.xml"), kind, notes.encode(), document.part.package)
        document.part.relate_to(part, docx.opc.constants.RELATIONSHIP_TYPE.FOOTNOTES)
    if box:
        content = f"<w:txbxContent>{plain(box)}</w:txbxContent>"
        add_xml(
            f'<w:r><mc:AlternateContent><mc:Choice Requires="wps"><w:drawing><wps:txbx>{content}</wps:txbx>'
            f"</w:drawing></mc:Choice><mc:Fallback><w:pict><v:oval><v:textbox>{content}</v:textbox></v:oval>"
            "</w:pict></mc:Fallback></mc:AlternateContent></w:r>"
        )
    if xml:
        add_xml(xml)
    if header:
        document.sections[0].header.paragraphs[0].text = header
    out = io.BytesIO()
    document.save(out)
    return out.getvalue()


def warc_record(kind, content_type, body):
    head = (
        f"WARC/1.0\r\nWARC-Type: {kind}\r\nWARC-Target-URI: http://example.org/\r\n"
        f"Content-Type: {content_type}\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    return head.encode() + body + b"\r\n\r\n"


def response(body, content_type="text/html", status="200 OK", headers=""):
    head = f"HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\n{headers}\r\n"
    return warc_record("response", "application/http; msgtype=response", head.encode() + body)


def wet(texts):
    records = [warc_record("conversion", "text/plain", text.encode()) for text in texts]
    return [warc_record("warcinfo", "application/warc-fields", f"software: {NEVER}".encode()), *records]


def _bytes(content):
    if isinstance(content, str):
        return content.encode()
    return content


def zipped(files):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def tarred(files):
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w") as archive:
        for name, content in files.items():
            info = tarfile.TarInfo(name)
            info.size = len(_bytes(content))
            archive.addfile(info, io.BytesIO(_bytes(content)))
    return out.getvalue()


@dataclass
class Messy:
    """What was built: the `facts` that must be learnt, once each, and the paths that must be `left_out`."""

    facts: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    def fact(self):
        self.facts.append(f"The Köln vault {len(self.facts)} opens with {7919 * (len(self.facts) + 13)}.")
        return self.facts[-1]


def build(folder, text):
    """Fill `folder` from about 40 passages of `text`. Nothing that has `NEVER` in it may be learnt."""
    messy = Messy()
    fact = messy.fact
    words = text.split()
    step = max(1, len(words) // 40)
    passages = (" ".join(words[start : start + step]) for start in range(0, 40 * step, step))

    def prose():
        return f"{next(passages)}\n\n{fact()}"

    def paragraph():
        return f"<p>{html.escape(next(passages))}</p><p>{fact()}</p>"

    def report():
        return pdf(*textwrap.wrap(next(passages), 6000), fact())

    def code(mark):
        return "".join(f"{mark} {line}\r\n" for line in [*textwrap.wrap(next(passages), 100), fact()])

    cells = [
        {"cell_type": "markdown", "source": [prose()]},
        {"cell_type": "code", "source": "1", "outputs": [NEVER]},
    ]
    crawl = [
        warc_record(
            "request", "application/http; msgtype=request", f"GET /{NEVER} HTTP/1.1\r\n\r\n".encode()
        ),
        response(page(paragraph()).encode()),
        response(page(f"<p>{fact()}").encode("cp1252"), "text/html; charset=ISO-8859-1"),
        response(gzip.compress(page(paragraph()).encode()), headers="Content-Encoding: gzip\r\n"),
        response(report(), "application/pdf"),
        response(page(NEVER).encode(), status="404 Not Found"),
        response(NEVER.encode(), "text/css"),
    ]
    read = {
        "README.md": f"# Our files\n\n{prose()}",
        "notes/minutes.txt": prose().replace("\n", "\r\n").encode("utf-16"),
        "notes/saved page.txt": page(paragraph()),
        "wiki/guide.md": f"# Guide\n\n{prose()}\n\n| a | b |\n|---|---|\n| 1 | {fact()} |",
        "intranet/index.html": page(f"{paragraph()}<aside>{fact()}</aside><footer>{fact()}</footer>", fact()),
        "intranet/short.htm": page(fact()),
        "intranet/prices.html": page(
            f"<h2>{fact()}</h2><table><tr><td>1<td>{fact()}</table><ul><li>{fact()}</ul>"
        ),
        "intranet/old.html": page(fact(), head='<meta charset="iso-8859-1">').encode("cp1252"),
        "reports/Annual Report.PDF": report(),
        "reports/test.pdf": report(),
        "reports/plan.docx": word(
            next(passages), fact(), cell=fact(), footnote=fact(), box=fact(), header=fact()
        ),
        "repo/src/billing.py": code("#"),
        "repo/tests/test_billing.py": code("#"),
        "repo/web/app.ts": code("//"),
        "repo/Makefile": code("#"),
        "repo/study.ipynb": json.dumps({"cells": cells}),
        "crawl/site.warc.gz": b"".join(map(gzip.compress, crawl)),
        "crawl/text.warc.wet.gz": b"".join(map(gzip.compress, wet([prose(), prose()]))),
        "exports/articles.jsonl": json.dumps({"text": prose()}),
        "old/2019.zip": zipped(
            {
                "memo.docx": word(next(passages), fact()),
                "site/a.html": page(paragraph()),
                "inner.tar": tarred({"deep.md": prose()}),
                "__MACOSX/._memo.docx": NEVER,
            }
        ),
        "old/2020.tar.gz": gzip.compress(
            tarred({"./a.pdf": report(), "./b.txt.gz": gzip.compress(prose().encode())})
        ),
    }
    left_out = {
        "reports/scan.pdf": pdf(None, None),
        "reports/locked.pdf": pdf(NEVER, password="open sesame"),
        "reports/~$plan.docx": NEVER,
        "reports/logo.png": picture(),
        "reports/empty.docx": "",
        "exports/sales.csv": f"region,units\n{NEVER},12\n",
        "exports/settings.json": json.dumps({"theme": NEVER, "messages": {"ok": "OK"}}, indent=2),
        "exports/matrix.json": "[[1, 2], [3, 4]]",
        "exports/budget.xlsx": zipped({"[Content_Types].xml": NEVER}),
        "repo/.env": f"KEY={NEVER}",
        "repo/deploy/id_rsa": PRIVATE_KEY,
        "repo/deploy/backup.txt": PRIVATE_KEY,
        "repo/deploy/database.yaml": f"user: app\npassword: {NEVER}42\n",
        "repo/package.json": json.dumps({"name": NEVER, "description": "An app"}, indent=2),
        "repo/package-lock.json": json.dumps({"text": NEVER}),
        "repo/tsconfig.json": f"{{\n// {NEVER}\n}}",
        "repo/web/app.min.js": NEVER,
        "repo/web/bundle.js": f"var {NEVER}=1;" * 500,
        "repo/web/clip.ts": b"G\0\0\0" * 100 + NEVER.encode(),
    }
    folders = {"repo/.git": "config.py", "repo/node_modules": "left-pad/index.js"}
    files = read | left_out | {f"{name}/{inner}": NEVER for name, inner in folders.items()}
    for name, content in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(_bytes(content))
    messy.left_out = [*left_out, *folders, "old/2019.zip/__MACOSX/._memo.docx"]
    return messy


if __name__ == "__main__":
    texts = [Path(name).read_text(errors="replace") for name in sys.argv[2:]]
    print("\n".join(build(sys.argv[1], "\n".join(texts)).facts))

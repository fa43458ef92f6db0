"""Pages, PDFs, Word files, code, crawls and archives give their facts, and nothing else."""

import gzip
import io
import json
import pickle
import subprocess
import sys
import tarfile
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from reportlab.pdfgen.canvas import Canvas

from apex_composer.data.read import archives
from apex_composer.data.read.documents import Document, Fault, ReadOptions, read_documents
from apex_composer.data.read.formats import pdf_files
from apex_composer.data.read.inputs import find_inputs
from apex_composer.data.read.kinds import choose_chat
from apex_composer.data.read.selection import EXCLUDED, SPLIT, LeftOut
from apex_composer.data.tokenize.vocabulary.sample import draw_sample
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import texts_by_domain
from tests.data import messy
from tests.data.bench import COMPRESSIONS, documents, jsonl, parquet, save, table
from tests.data.messy import NEVER, PRIVATE_KEY, pdf, response, tarred, wet, word, zipped
from tests.data.test_inputs import read

CHAT = json.dumps({"messages": [{"role": "user", "content": "1?"}, {"role": "assistant", "content": "2."}]})


@pytest.fixture(scope="module")
def company(tmp_path_factory):
    folder = tmp_path_factory.mktemp("company")
    return folder, messy.build(folder, " ".join(documents(40)))


def test_a_messy_folder_gives_each_fact_once_and_a_fate_for_each_file(company):
    folder, planted = company
    inputs = pickle.loads(pickle.dumps(find_inputs([folder])))
    assert choose_chat(inputs.sources, ReadOptions(), None, None) is None
    found = [each for source in inputs.sources for each in read_documents(source, ReadOptions())]
    assert not [each for each in found if isinstance(each, Fault)]
    text = "\n".join(each.text for each in found if isinstance(each, Document))
    assert [fact for fact in planted.facts if text.count(fact) != 1] == []
    assert NEVER not in text and "<p>" not in text and "WARC" not in text
    left_out = inputs.left_out + [each for each in found if isinstance(each, LeftOut)]
    assert sorted(each.location for each in left_out) == sorted(
        f"{folder}/{name}" for name in planted.left_out
    )
    members = {each.member for each in found if isinstance(each, Document)}
    assert members == {None, "memo.docx", "site/a.html", "inner.tar/deep.md", "a.pdf", "b.txt.gz"}


def test_measuring_and_extending_a_vocabulary_read_the_same_folder(company):
    folder, planted = company
    measured = "\n".join(texts_by_domain([str(folder)], ReadOptions())["text"])
    sample = draw_sample(find_inputs([folder]).sources, ReadOptions(), None, 10**7, False)
    sampled = "\n".join(sample.learn + sample.held_out)
    assert all(fact in measured and fact in sampled for fact in planted.facts)


def test_a_formats_library_is_imported_only_for_its_files():
    libraries = "{'pypdfium2', 'mammoth', 'selectolax', 'warcio', 'w3lib'}"
    code = f"import sys, apex_composer.data.read.kinds; sys.exit(sorted({libraries} & set(sys.modules)) or 0)"
    subprocess.run([sys.executable, "-c", code], check=True)


PAGES = [
    ("<title>Hours</title>Open\n  at 9.", "Hours\n\nOpen at 9."),
    (
        "<title>A</title><h1>A</h1><p>b<b>c</b> &amp; d<br>e<p>f<div>g</div><div>h",
        "# A\n\nbc & d\ne\n\nf\n\ng\nh",
    ),
    ("<ol start=3><li>a<ul><li>b<li>c</ul><li><p>d</ol>", "3. a\n  - b\n  - c\n4. d"),
    (
        "<table><tr><th>Site<th colspan=2>Sales<tr><td rowspan=2>Ulm<td>1<td>2<tr><td><td><p>4</table>",
        "| Site | Sales | |\n| Ulm | 1 | 2 |\n| Ulm | | 4 |",
    ),
    ("<table><tr><td>Side<td><h1>A</h1><p>b</table>", "Side\n\n# A\n\nb"),
    ("<pre>if a:\n\n    <b>b</b></pre>", "```\nif a:\n\n    b\n```"),
    (
        "10<sup>3</sup> on the 1<sup>st</sup>, <del>5</del> 4 <img alt='A mill'>",
        "10^3 on the 1st, ~~5~~ 4 A mill",
    ),
    ("<math><mi>x</mi><annotation>x^2</annotation></math><!-- no --><template>no</template>", "$x^2$"),
    ("<div class=menu><a>Home</a> | <a>Shop</a></div><div class=menu>Soup, 4 euros</div>", "Soup, 4 euros"),
    ("<nav><a>Home</a><p>" + "Not closed." * 30, "Home\n\n" + "Not closed." * 30),
    ("<span>" * 3000 + "Deep", "Deep"),
    ('<meta charset="shift_jis">京都'.encode("shift_jis"), "京都"),
    ('<meta http-equiv="Content-Type" content="text/html; charset=latin1">€'.encode("cp1252"), "€"),
    ('<meta charset="iso-8859-1">Köln'.encode(), "Köln"),
    ("<p>Köln".encode("utf-16"), "Köln"),
]


@pytest.mark.parametrize(("content", "text"), PAGES, ids=range(len(PAGES)))
def test_a_page_keeps_its_facts_and_their_structure(tmp_path, content, text):
    assert read(save(tmp_path / "a.html", content)) == [text]


def test_a_page_that_declares_no_charset_takes_the_named_one(tmp_path):
    path = save(tmp_path / "a.html", "<p>\nKöln".encode("cp1252"))
    [fault] = read(path)
    assert "line 2: bytes that are not valid" in fault.message and fault.skippable
    assert next(read_documents(find_inputs([path]).sources[0], ReadOptions(encoding="cp1252"))).text == "Köln"


def test_a_word_file_keeps_what_lies_outside_its_paragraphs(tmp_path):
    def part(name, text):
        return f"<m:{name}><m:r><m:t>{text}</m:t></m:r></m:{name}>"

    xml = (
        f"<m:oMath><m:f>{part('num', 'a+b')}{part('den', '2')}</m:f></m:oMath>"
        '<w:fldSimple w:instr="DATE"><w:r><w:t xml:space="preserve"> in May</w:t></w:r></w:fldSimple>'
        "<w:del><w:r><w:delText>gone</w:delText></w:r></w:del><w:ins><w:r><w:t>!</w:t></w:r></w:ins>"
    )
    content = word("a < b", cell="Cell", footnote="Note", box="Box", header="Head", xml=xml)
    expected = "# Report\n\na < b\n\n| Item | Cell |\n\nSee[1]\n\nBox\n\n(a+b)/(2) in May!\n\nHead\n\n1. Note"
    assert read(save(tmp_path / "a.docx", content)) == [expected]


def test_an_entity_that_names_a_file_is_not_read(tmp_path):
    other = save(tmp_path / "other", NEVER)
    doctype = f'<!DOCTYPE html [<!ENTITY x SYSTEM "file://{other}">]>'
    body = f"<w:document {messy.WORD_NAMESPACES}><w:body><w:p><w:r><w:t>&x;</w:t></w:r></w:p></w:body></w:document>"
    [fault] = read(save(tmp_path / "a.docx", zipped({"word/document.xml": doctype + body})))
    [text] = read(save(tmp_path / "a.xhtml", f"{doctype}<html><p>&x;<iframe src='file://{other}'></iframe>"))
    assert "damaged" in fault.message and NEVER not in fault.message + text


def test_a_pdf_has_plain_line_ends_and_whole_words(tmp_path):
    content = pdf("A well-known hy-\nphen is well-\nknown.\nAn X-\nray.", "Two")
    assert read(save(tmp_path / "a.pdf", content)) == ["A well-known hyphen is well-known.\nAn X-ray.\n\nTwo"]


def test_threads_take_turns_with_pdfium(monkeypatch):
    inside = []

    def page(document, index):
        inside.append(document)
        time.sleep(0.02)
        others = len(inside) - 1
        inside.remove(document)
        return f"{others} others", False

    monkeypatch.setattr(pdf_files, "_page", page)
    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(pdf_files.text_of_pdf, [pdf("A page.")] * 3)) == [("0 others", [])] * 3


def test_a_pdf_form_gives_what_was_filled_in(tmp_path):
    canvas = Canvas(str(tmp_path / "a.pdf"))
    canvas.drawString(20, 700, "Name:")
    canvas.acroForm.textfield(value="Ada", x=80, y=690)
    canvas.save()
    assert read(tmp_path / "a.pdf")[0].split() == ["Name:", "Ada"]


def test_the_scanned_pages_of_a_pdf_with_text_are_named(tmp_path):
    text, scans = read(save(tmp_path / "a.pdf", pdf("Cover", None, None)))
    assert (
        text == "Cover" and scans.location.endswith("a.pdf, page 2") and scans.reason.startswith("2 of the")
    )


WITHOUT_TEXT = {
    "scan.pdf": (pdf(None), "scanned PDF"),
    "locked.pdf": (pdf("a", password="b"), "encrypted PDF"),
    "locked.docx": (b"\xd0\xcf\x11\xe0" + bytes(600), "encrypted Word file"),
    "photo.png": (messy.picture(), "a picture"),
    "app.html": ("<script>run()</script>", "holds no text"),
    "sales.csv": ("region,units\nNorth,12\n", "no `text` column"),
    "sales.parquet": (parquet(["North"], "region"), "no `text` field"),
    "sales.json": ('[{"units": 12}]', "no `text` field"),
    "backup": (PRIVATE_KEY, "a key or a password"),
    "backup.txt": (PRIVATE_KEY, "a key or a password"),
    "settings.py": ("DEBUG = 1\nAPI_KEY = 'f81d4fae7dec'\n", "line 2 seems to hold a key"),
}


@pytest.mark.parametrize("name", WITHOUT_TEXT)
def test_a_file_without_text_is_refused_if_named_and_else_left_out(tmp_path, name):
    content, reason = WITHOUT_TEXT[name]
    path = save(tmp_path / name, content)
    [fault] = read(path)
    assert reason in fault.message and fault.skippable
    [left_out] = read(f"{tmp_path}/*")
    assert left_out.location == path and reason in left_out.reason
    with pytest.raises(UserError, match=reason):
        choose_chat(find_inputs([f"{tmp_path}/*"]).sources, ReadOptions(), None, None)


NEEDING_A_DECISION = {
    "a.jsonl": jsonl(documents(1, words=200), "content"),
    "a.csv": table([" ".join(documents(1, words=200)[0].split())], header=("id", "body")),
    "chat.jsonl": CHAT,
    "a.pdf": pdf("a")[:200],
    "a.docx": word("a")[:-200],
    "a.txt": "Text".encode("utf-16-le"),
    "lfs.parquet": "version https://git-lfs.github.com/spec/v1\n",
    "a.ipynb": "{}",
}


@pytest.mark.parametrize("name", NEEDING_A_DECISION)
def test_text_that_cannot_be_read_stops_a_folder_until_it_is_skipped(tmp_path, name):
    path = save(tmp_path / name, NEEDING_A_DECISION[name])
    save(tmp_path / "z.txt", "Last.")
    fault, last = read(tmp_path)
    assert fault.message.startswith(path) and fault.skippable and last == "Last."


def test_chat_may_come_with_a_script_but_does_not_displace_documents(tmp_path):
    def chosen():
        return choose_chat(find_inputs([tmp_path]).sources, ReadOptions(), None, None)

    save(tmp_path / "chat.zip", zipped({"train.jsonl": CHAT}))
    save(tmp_path / "load.py", "pass")
    script = find_inputs([tmp_path]).sources[1]
    [left_out] = read_documents(script, ReadOptions(), (str, chosen().keys))
    assert "the input is chat" in left_out.reason
    save(tmp_path / "more.py", "pass")
    with pytest.raises(UserError, match=r"is chat, but most.*--exclude train.jsonl"):
        chosen()


def test_source_code_keeps_its_bytes(tmp_path):
    code = '\r\n<?php\r\n\t$password = "changeme";  \r\n\x0c{"a": "é"}\n\n'
    save(tmp_path / "a.php", code)
    assert read(tmp_path) == read(tmp_path / "a.php") == [code]


def test_a_secret_is_learnt_only_if_it_is_named_with_its_format(tmp_path):
    path = save(tmp_path / "id_rsa", PRIVATE_KEY)
    save(tmp_path / "key.py", f'KEY = """{PRIVATE_KEY}"""')
    with pytest.raises(UserError, match="keys or passwords"):
        read(path)
    assert [type(each) for each in read(tmp_path, format="text")] == [LeftOut]
    assert read(path, format="text") == [PRIVATE_KEY.strip()]


@pytest.mark.parametrize("name", ["a.warc.wet.gz", "a.txt", "download"])
def test_a_wet_file_gives_its_pages_whatever_its_name(tmp_path, name):
    texts = [each.strip() for each in documents(3)]
    assert read(save(tmp_path / name, b"".join(map(gzip.compress, wet(texts))))) == texts


def test_a_crawl_goes_on_after_a_page_that_cannot_be_read(tmp_path):
    chunked = response(b"2\r\nOn\r\n1\r\ne\r\n0\r\n\r\n", headers="Transfer-Encoding: chunked\r\n")
    left_out, text = read(save(tmp_path / "a.warc", response(b"caf\xe9") + chunked))
    assert left_out.location.endswith("a.warc, record 1") and text == "One"


def test_a_crawl_that_is_cut_short_is_never_taken_for_a_short_one(tmp_path):
    first = response(b"One")
    last = response(b"Two")
    for pack in (bytes, gzip.compress):
        for kept in range(2, len(pack(last)) - 4):
            fault = read(save(tmp_path / "a.warc", pack(first) + pack(last)[:kept]))[-1]
            assert "cut short" in fault.message and not fault.skippable


MEMBERS = {
    "set/train.parquet": parquet(["Row."]),
    "set/test.jsonl": jsonl([NEVER]),
    "set/LICENSE": NEVER,
    "set/.env": NEVER,
    "set/drafts/a.txt": NEVER,
    "set/a.txt": "Text.",
    "set/scan.pdf": pdf(None),
}


@pytest.mark.parametrize("suffix", [".zip", *(f".tar{each}" for each in COMPRESSIONS)])
def test_an_archive_reads_like_the_folder_that_it_holds(tmp_path, suffix):
    def fates(place):
        found = find_inputs([place], exclude=["drafts/*.txt"]).left_out + read(
            place, exclude=["drafts/*.txt"]
        )
        reasons = {
            each.location.partition("/set/")[2]: each.reason for each in found if isinstance(each, LeftOut)
        }
        return [each for each in found if isinstance(each, str)], reasons

    for name, content in MEMBERS.items():
        save(tmp_path / "folder" / name, content)
    packed = zipped(MEMBERS)
    if suffix != ".zip":
        packed = COMPRESSIONS[suffix.removeprefix(".tar")](tarred(MEMBERS))
    texts, reasons = fates(save(tmp_path / f"a{suffix}", packed))
    assert (texts, reasons) == fates(tmp_path / "folder")
    assert texts == ["Text.", "Row."] and len(reasons) == 5
    assert reasons["test.jsonl"] == SPLIT and reasons["drafts/a.txt"] == EXCLUDED


def test_flags_that_change_what_an_archive_gives_change_its_stamp(tmp_path):
    path = save(tmp_path / "a.zip", zipped({"rows": jsonl(["One."])}))
    assert "no member can be read" in read(path)[0].message
    assert read(path, format="jsonl") == ["One."]
    flags = [{}, {"format": "jsonl"}, {"exclude": ["a"]}, {"exclude": ["b"]}]
    assert len({find_inputs([path], **each).sources[0].file.stamp for each in flags}) == 4


def test_links_and_encrypted_members_are_left_out(tmp_path):
    link = tarfile.TarInfo("link.txt")
    link.type = tarfile.SYMTYPE
    link.linkname = save(tmp_path / "other.txt", NEVER)
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(link, io.BytesIO())
    locked = bytearray(zipped({"a.txt": NEVER}))
    locked[locked.index(b"PK\x01\x02") + 8] |= 1
    assert "a link" in read(tmp_path / "a.tar")[0].reason
    assert "encrypted" in read(save(tmp_path / "a.zip", bytes(locked)))[0].reason


def test_an_archive_that_is_cut_short_is_never_taken_for_a_short_one(tmp_path):
    files = {"a.txt": "One.", "b.txt": "Two."}
    cut = [("a.tar", tarred(files)[:size]) for size in (514, 1024, 1100, 2048)]
    for name, content in [
        *cut,
        ("a.zip", zipped(files)[:-30]),
        ("a.zip", zipped(files)[:36] + b"?" + zipped(files)[37:]),
    ]:
        fault = read(save(tmp_path / name, content))[0]
        assert "cut short or damaged" in fault.message and not fault.skippable


def test_archive_bombs_meet_their_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "FREE_BYTES", 1 << 20)
    text = "a" * (4 << 20)
    small = zipped({"a.txt": "a" * 500_000})
    bombs = {
        "a.zip": zipped({"a.txt": text}),
        "a.tgz": gzip.compress(tarred({"a.txt": text})),
        "b.zip": zipped({"a.txt.gz": gzip.compress(text.encode()), "b.txt": NEVER}),
        "c.zip": zipped({"a.zip": zipped({f"{n}.zip": small for n in range(50)})}),
    }
    for name, content in bombs.items():
        *before, fault = read(save(tmp_path / name, content))
        assert "plus 200 times its size" in fault.message and fault.skippable and len(before) < 4
    [fault] = read(save(tmp_path / "a.docx", zipped({"word/document.xml": text * 4})))
    assert "unpacks to more than" in fault.message


def test_archives_may_be_nested_three_deep(tmp_path):
    three = zipped({"b.tar": tarred({"c.zip": zipped({"a.txt": "Deep."})})})
    assert read(save(tmp_path / "a.zip", three)) == ["Deep."]
    [fault] = read(save(tmp_path / "a.zip", zipped({"a.zip": three})))
    assert "nested more than 3 deep" in fault.message and fault.skippable

"""Files as people save them give the clean file's documents; broken ones name their line."""

import codecs
import gzip
import json

import pytest
import zstandard

from apex_composer.data.read.documents import Document, Fault, ReadOptions, read_documents
from apex_composer.data.read.formats import limits, text_files
from apex_composer.data.read.inputs import find_inputs
from apex_composer.errors import UserError
from tests.data.bench import COMPRESSIONS, FORMATS, documents, jsonl, parquet, save, table

TEXTS = ["Grüße, „Welt“; eins", 'two "quoted"\nlines\twith a tab', " drei € "]
BOOK = "Kapitel 1\n\nGrüße aus Köln.\n  Zweite Zeile."
CLEAN = {
    "a.jsonl": (jsonl(TEXTS), TEXTS),
    "a.json": (json.dumps([{"text": text} for text in TEXTS], indent=2, ensure_ascii=False) + "\n", TEXTS),
    "a.csv": (table(TEXTS), TEXTS),
    "a.tsv": (table(TEXTS, "\t"), TEXTS),
    "a.txt": (BOOK + "\n", [BOOK]),
}
SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16-le": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last newline": lambda text: text.removesuffix("\n"),
    "blank lines around": lambda text: f"\n \n{text}\n\t\n  ",
}


def read(path, **options):
    [source] = find_inputs([path]).sources
    found = read_documents(source, ReadOptions(**options))
    return [each.text if isinstance(each, Document) else each for each in found]


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("saved", SAVED_AS)
def test_encodings_and_line_ends_give_the_clean_documents(tmp_path, name, saved):
    content, expected = CLEAN[name]
    assert read(save(tmp_path / "Mes données" / name.upper(), SAVED_AS[saved](content))) == expected


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.jsonl", jsonl(TEXTS).replace("}\n", "}\n \n\n")),
        ("a.jsonl", jsonl(TEXTS, "Text")),
        ("a.jsonl", "".join("\ufeff" + jsonl([text]) for text in TEXTS)),
        ("a.jsonl", json.dumps([{"text": text} for text in TEXTS])),
        ("a.json", jsonl(TEXTS)),
        ("a.json", json.dumps(TEXTS)),
        ("a.json", json.dumps({"version": 1, "data": [{"text": text} for text in TEXTS]})),
        ("a.json", "\n".join(json.dumps({"text": text}, indent=2) for text in TEXTS)),
        ("no_extension", jsonl(TEXTS)),
        ("no_extension", parquet(TEXTS)),
        ("a.jsonl", gzip.compress(jsonl(TEXTS).encode())),
        ("a.jsonl.gz", jsonl(TEXTS)),
        ("a.parquet", parquet(TEXTS, "Text")),
        ("a.parquet", parquet([text.encode() for text in TEXTS])),
        ("a.csv", table(TEXTS, ";")),
        ("a.csv", table(TEXTS, "|")),
        ("a.csv", "sep=;\n" + table(TEXTS, ";")),
        ("a.csv", "My corpus, second export\n,\n\n" + table(TEXTS)),
        ("a.csv", "My corpus, second export\n" + table(TEXTS)),
        ("a.csv", "Source,Wikipedia\n\nMy corpus,\n" + table(TEXTS)),
        ("a.csv", table(TEXTS, header=("ID", " Text "))),
        ("a.csv", table(TEXTS[:1]) + ",\n\n" + table(TEXTS[1:])),
    ],
    ids=range(22),
)
def test_other_layouts_give_the_clean_documents(tmp_path, name, content):
    assert read(save(tmp_path / name, content)) == TEXTS


@pytest.mark.parametrize("kind", ["jsonl", "json", "parquet"])
def test_line_ends_and_nuls_inside_a_field_are_kept(tmp_path, kind):
    assert read(save(tmp_path / f"a.{kind}", FORMATS[kind](["a\r\nb\0\n"]))) == ["a\r\nb\0\n"]


def test_spaces_after_the_delimiter_are_not_text_when_the_header_has_them_too(tmp_path):
    assert read(save(tmp_path / "a.csv", 'id, text\n1, one\n2, "two, three"\n')) == ["one", "two, three"]
    assert read(save(tmp_path / "a.csv", 'id, text\n1,"one, two"\n2, three\n')) == ["one, two", "three"]


def test_one_stray_nul_does_not_make_a_file_binary(tmp_path):
    assert read(save(tmp_path / "a.txt", BOOK + "\0")) == [BOOK + "\0"]


def test_a_single_column_keeps_its_commas(tmp_path):
    assert read(save(tmp_path / "a.csv", 'text\none, two; three\n"four,\nfive"\n')) == [
        "one, two; three",
        "four,\nfive",
    ]


def test_a_tsv_without_quoting_keeps_its_quotes(tmp_path):
    content = 'id\ttext\n1\t"Stop," he said\n2\tsix 5" nails\n'
    assert read(save(tmp_path / "a.tsv", content)) == ['"Stop," he said', 'six 5" nails']


@pytest.mark.parametrize(
    ("header", "cells", "quoted"),
    [
        (
            "id\ttext",
            ['"It opens', "a row", 'and closes."', "last"],
            ["It opens\n1\ta row\n2\tand closes.", "last"],
        ),
        ("text", ['"It opens', 'and closes."'], ["It opens\nand closes."]),
        ("id\ttext", ['"A speech', '"ends here," she said.'], None),
    ],
)
def test_a_quote_that_may_join_the_rows_of_a_tsv_asks_for_a_flag(tmp_path, header, cells, quoted):
    rows = [f"{n}\t{cell}" if "\t" in header else cell for n, cell in enumerate(cells)]
    path = save(tmp_path / "a.tsv", "\n".join([header, *rows]))
    [fault] = read(path)
    assert "line 2: " in fault.message and "--quoting none" in fault.message and not fault.skippable
    assert read(path, quoting="none") == cells
    assert not quoted or ("--quoting csv" in fault.message and read(path, quoting="csv") == quoted)


def test_a_tsv_that_shows_its_quoting_needs_no_flag(tmp_path):
    for proof in ("two\nlines", 'a "word"'):
        texts = [proof, "a\nb\tc"]
        assert read(save(tmp_path / "a.tsv", table(texts, "\t"))) == texts


def test_quotes_in_a_csv_can_be_text_too(tmp_path):
    path = save(tmp_path / "a.csv", 'id,text\n1,"Stop" he said\n')
    assert "--quoting none" in read(path)[0].message
    assert read(path, quoting="none") == ['"Stop" he said']


def test_nested_fields_give_text_and_domain(tmp_path):
    path = save(tmp_path / "a.jsonl", '{"page": {"body": "x"}, "meta": {"set": "web"}}')
    found = read_documents(find_inputs([path]).sources[0], ReadOptions("page.body", "meta.set"))
    assert list(found) == [Document("x", "web")]


@pytest.mark.parametrize("name", CLEAN)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-le"])
def test_an_unmarked_encoding_is_refused_until_it_is_named(tmp_path, name, encoding):
    content, expected = CLEAN[name]
    path = save(tmp_path / name, content.encode(encoding))
    assert "--encoding" in read(path)[0].message
    assert read(path, encoding=encoding) == expected


@pytest.mark.parametrize("saved", ["utf-8-sig", "utf-16", "utf-32"])
def test_a_byte_order_mark_outranks_the_named_encoding(tmp_path, saved):
    assert read(save(tmp_path / "a.txt", BOOK.encode(saved)), encoding="cp1252") == [BOOK]


@pytest.mark.parametrize("before", [0, 2**20 - 3, 3 * 2**20])
def test_a_named_encoding_holds_however_late_the_first_non_ascii_text_comes(tmp_path, before):
    text = "a" * before + "Grüße" + "b" * 2**21 + "Köln"
    assert read(save(tmp_path / "a.txt", text.encode("cp1252")), encoding="cp1252") == [text]
    assert read(save(tmp_path / "b.txt", "Plain ASCII."), encoding="cp1252") == ["Plain ASCII."]


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (BOOK.encode(), "latin-1"),
        (BOOK.encode(), "utf-16-le"),
        (b"Plain ASCII.", "utf-16-le"),
        (BOOK.encode() * 9 + b"caf\xe9", "cp1252"),
    ],
    ids=range(4),
)
def test_a_utf8_file_that_the_named_encoding_would_garble_is_refused(tmp_path, content, encoding):
    [fault] = read(save(tmp_path / "a.txt", content), encoding=encoding)
    assert f"is UTF-8, which --encoding {encoding} would garble" in fault.message and not fault.skippable


@pytest.mark.parametrize(
    ("saved", "named"),
    [("utf-16-be", None), ("utf-16-le", "latin-1"), ("utf-32-le", "utf-16-le"), ("iso2022_jp", None)],
)
def test_a_wrong_encoding_in_which_every_byte_is_valid_is_refused(tmp_path, saved, named):
    text = "Kyoto is written 京都."
    path = save(tmp_path / "a.txt", text.encode(saved))
    assert "pass its --encoding" in read(path, encoding=named)[0].message
    assert read(path, encoding=saved) == [text]


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "euc_jp", "iso2022_jp"])
def test_a_multibyte_encoding_is_read_across_blocks_and_its_bad_bytes_are_named(tmp_path, encoding):
    texts = ["日本語の文章。" * 50] * 4000
    path = save(tmp_path / "a.jsonl", jsonl(texts).encode(encoding) + b"\x8f")
    *found, fault = read(path, encoding=encoding)
    assert found == texts and "line 4001: bytes that are not valid" in fault.message


def test_an_unknown_encoding_is_refused():
    with pytest.raises(UserError, match="--encoding latin-99"):
        ReadOptions(encoding="latin-99")


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        (b'{"text": "cut', "not valid JSON"),
        (b'{"text": "a",}', """near '{"text": "a",}'"""),
        (b"[" * 100_000, "nested too deeply"),
        (b'{"text": null}', "`text` is null"),
        (b'{"text": 7}', "`text` is a number"),
        (b"7", "found a number"),
        (
            b'{"url": "u", "content": "long enough"}',
            "no `text` field (found `url`, `content`). Pass --text-field NAME",
        ),
        (b'{"text": "a", "text": "b"}', "given twice"),
        (b'{"Text": "a", "TEXT": "b"}', "both `Text` and `TEXT`"),
        (b'{"text": "\\ud83d"}', "surrogate"),
        (b'{"text": "caf\xe9"}', "--encoding"),
    ],
    ids=range(11),
)
def test_a_bad_json_line_is_named_and_reading_can_go_on(tmp_path, line, problem):
    path = save(tmp_path / "a.jsonl", b'{"text": "a"}\n\n' + line + b'\n{"text": "b"}\n')
    first, fault, last = read(path)
    assert (first, last) == ("a", "b")
    assert fault.message.startswith(f"{path}, line 3: ") and problem in fault.message and fault.skippable


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", b"one\r\ntwo\r\nthr\xe9e", "line 3: bytes that are not valid"),
        ("a.txt", "one\ntwo".encode("utf-16")[:-1], "line 2: bytes that are not valid"),
        ("a.json", b'[\n{"text": "a"},\n{"text": "b"}\n', "line 4: not valid JSON: the file ends"),
        ("a.json", b'[\n{"text": "a"},\n{"text":\n oops}]', "line 4: not valid JSON"),
        ("a.json", b'[\n{"text": "a"}\n{"text": "b"}]', "line 3: not valid JSON: expected `,`"),
        ("a.json", b'[{"text": "a"},\n{"id": 1,\n"text": "\xe9"}]', "line 3: bytes that are not valid"),
        ("a.csv", b'id,text\n1,"a\nb"\n2,x,y\n', "line 4: 3 cells under 2 columns"),
        ("a.csv", b'id,text\n1,a\n2,"b\n3,c\n', "line 3: a quoted cell is not closed"),
        ("a.csv", b"id,text\n1,a\n2\n", "line 3: the row ends before the `text` column"),
        ("a.csv", b"id,body\n1,a\n", "line 1: no `text` column"),
        ("a.csv", b"id,type,body\n1,image,\n2,text,a\n3,text,b\n", "line 1: no `text` column"),
        ("a.csv", b'id,body\n1,"a\ntext\nb"\n', "line 1: no `text` column"),
        ("a.csv", b"text,text\na,b\n", "line 2: `text` is given twice"),
        ("a.parquet", parquet(["a", None]), "row 2: `text` is null"),
        ("a.parquet", parquet(["a"], "body"), "row 1: no `text` field (found `id`, `body`)"),
        ("a.parquet", parquet(["a"])[:-9], "cut short or damaged"),
        ("a.jsonl.gz", b"", "cut short or damaged"),
        ("a.docx", b"PK\x03\x04 and so on", "Word file is cut short or damaged"),
        ("a.txt", bytes(range(256)) * 4 + b"\0" * 20, "binary file"),
        ("a.jsonl", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
    ],
    ids=range(20),
)
def test_a_broken_file_is_named_with_the_place(tmp_path, name, content, message):
    path = save(tmp_path / name, content)
    [fault] = [each for each in read(path) if isinstance(each, Fault)]
    assert fault.message.startswith(path) and message in fault.message


@pytest.mark.parametrize("suffix", [suffix for suffix in COMPRESSIONS if suffix])
@pytest.mark.parametrize("lost", [1, 40])
def test_a_truncated_archive_is_never_taken_for_a_short_one(tmp_path, suffix, lost):
    whole = COMPRESSIONS[suffix](FORMATS["jsonl"](documents(20)))
    fault = read(save(tmp_path / f"a.jsonl{suffix}", whole[:-lost]))[-1]
    assert "cut short" in fault.message and not fault.skippable


@pytest.mark.parametrize("suffix", [suffix for suffix in COMPRESSIONS if suffix])
def test_a_damaged_later_stream_is_never_taken_for_the_end(tmp_path, suffix):
    whole = COMPRESSIONS[suffix](FORMATS["jsonl"](TEXTS))
    fault = read(save(tmp_path / f"a.jsonl{suffix}", whole + b"?" + whole[1:]))[-1]
    assert "damaged" in fault.message and not fault.skippable


@pytest.mark.parametrize("suffix", [".gz", ".xz", ".bz2"])
def test_padding_between_streams_is_passed_over(tmp_path, suffix):
    texts = [*TEXTS, "long " * 500_000]
    padded = COMPRESSIONS[suffix](FORMATS["jsonl"](texts)) + bytes(70_000)
    assert read(save(tmp_path / f"a.jsonl{suffix}", padded * 2)) == texts * 2


def test_zstd_with_a_long_window_is_read(tmp_path):
    parameters = zstandard.ZstdCompressionParameters.from_level(1, window_log=28)
    stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    assert (
        read(save(tmp_path / "a.jsonl.zst", stream.compress(FORMATS["jsonl"](TEXTS)) + stream.flush()))
        == TEXTS
    )


def test_nan_in_another_field_of_an_array_does_no_harm(tmp_path):
    assert read(save(tmp_path / "a.json", '[{"text": "a", "score": NaN}]')) == ["a"]


@pytest.mark.parametrize("kind", ["jsonl", "json", "csv"])
@pytest.mark.parametrize("block", [1, 7, 50])
def test_records_may_straddle_the_read_buffer(tmp_path, monkeypatch, kind, block):
    monkeypatch.setattr(limits, "BLOCK_CHARS", block)
    assert read(save(tmp_path / f"a.{kind}", FORMATS[kind](TEXTS * 3))) == TEXTS * 3


@pytest.mark.parametrize("kind", FORMATS)
def test_a_record_above_the_limit_is_refused(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(limits, "RECORD_CHARS", 1000)
    monkeypatch.setattr(limits, "BLOCK_CHARS", 100)
    first, fault, *_ = read(save(tmp_path / f"a.{kind}", FORMATS[kind](["a", "x" * 5000, "b"])))
    assert first == "a" and "a record of more than" in fault.message


def test_a_huge_text_file_is_cut_at_paragraph_breaks(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "TEXT_PART_CHARS", 1000)
    text = "\n\n".join(each.replace("\n", "") for each in documents(40))
    parts = read(save(tmp_path / "a.txt", text))
    assert len(parts) > 5 and "\n\n".join(parts) == text

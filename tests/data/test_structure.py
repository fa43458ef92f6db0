"""Markup, headers and serialised records are read as what they are, or refused. They are never prose."""

import gzip
import io
import json
import re
import tracemalloc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from apex_composer.data.read.documents import ReadOptions, read_records
from apex_composer.data.read.formats import limits
from apex_composer.data.read.inputs import find_inputs
from apex_composer.data.read.kinds import choose_chat
from apex_composer.errors import UserError
from tests.data.bench import FORMATS, documents, jsonl, save, table
from tests.data.test_inputs import read

TEXTS = documents(25, words=8)
PAGE = "<p>One <a href='x'>link</a>.</p>\n" * 3
NOT_PROSE = [
    ("WARC", "the end of a page\n\nWARC/1.1\nContent-Length: 4\nWARC-Type: conversion\n\nText"),
    ("HTML", f"Saved on Monday\n{PAGE}"),
    ("XML", '<doc id="1" title="Mill">\nA mill grinds.\n</doc>'),
    ("XML", "<article>" + "Long prose. " * 200 + "</article>"),
    ("XML", "<corpus>\n" + ("<text>" + "Long prose. " * 200 + "</text>\n") * 40 + "</corpus>"),
    ("HTML", PAGE.replace("<", "&lt;").replace(">", "&gt;")),
    ("JSON", jsonl(TEXTS)),
    ("JSON", f"```json\n{jsonl(TEXTS)}```"),
    ("JSON", "# exported\n" + jsonl(TEXTS)),
    ("JSON", json.dumps(TEXTS, indent=1)),
    ("JSON", json.dumps({"data": [{"text": "a"}]}, indent=1)),
    ("Python", str([{"text": "a"}])),
    ("YAML", "- text: one\n- text: two\n"),
    ("headers", "From: a@example.org\nMessage-ID: <1>\nSubject: Hi\n\nHello"),
    ("headers", "HTTP/1.1 200 OK\nServer: x\nContent-Type: text/plain\n\nHello"),
    ("RTF", "{\\rtf1\\ansi Hello}"),
    ("subtitles", "1\n00:00:01,000 --> 00:00:02,000\nHello"),
    ("SQL", "-- a dump\n\nINSERT INTO pages VALUES (1, 'a');"),
    ("table", table(TEXTS, ";")),
    ("table", "".join(f"{n}\t{' '.join(text.split())}\n" for n, text in enumerate(TEXTS))),
]
PROSE = [
    ("a.txt", "Title: Emma\nAuthor: Jane Austen\n\nEmma Woodhouse, handsome, clever, and rich"),
    ("a.txt", "<s> The <unk> of a <unk> , if x < y > z </s>\n" * 9 + "End"),
    ("a.txt", "Good.<br /><br />Very good.<br /><br />See it.<br /><br />"),
    ("a.txt", '[Illustration]\n\n"Well, well," said he.\n"Yes, yes," said she.\n"No, no."'),
    ("a.txt", "Roses, red\nViolets, blue\nSugar, sweet\nSo, you"),
    ("a.txt", "\tAn indented paragraph.\n" * 30 + "End"),
    ("a.md", f'<div align="center">Logo</div>\n\n# Use\n\n```json\n{jsonl(TEXTS)}```'),
    ("a.md", '["A title"](https://example.org) is a link.'),
    ("a.tex", "{\\bf Bold} text"),
]


@pytest.mark.parametrize(("what", "content"), NOT_PROSE, ids=range(len(NOT_PROSE)))
def test_structure_in_a_text_file_is_refused_as_what_it_is(tmp_path, what, content):
    plain = save(tmp_path / "a.txt", content)
    packed = save(tmp_path / "b.gz", gzip.compress(content.encode("utf-16")))
    faults = [*read(plain), *read(packed, format="text")]
    assert len(faults) == 2
    assert all(re.search(f"line 1: this is [^.]*{what}[^.]*, not prose", each.message) for each in faults)


@pytest.mark.parametrize(("name", "content"), PROSE, ids=range(len(PROSE)))
def test_prose_that_resembles_structure_is_read(tmp_path, name, content):
    assert read(save(tmp_path / name, content)) == [content]


@pytest.mark.parametrize("kind", FORMATS)
def test_records_without_an_extension_are_read_when_named_or_as_advised(tmp_path, kind):
    path = save(tmp_path / "AA" / "wiki_00", FORMATS[kind](TEXTS))
    with pytest.raises(UserError, match="--format") as refusal:
        read(tmp_path)
    assert read(tmp_path, format=re.search(r"--format (\w+)", str(refusal.value))[1]) == read(path) == TEXTS


def test_a_pages_markup_is_learnt_only_as_source_code(tmp_path):
    path = save(tmp_path / "a.html", PAGE)
    saved = save(tmp_path / "b.txt", f"\ufeff\n<!-- saved -->\n<!DOCTYPE html>{PAGE}")
    assert read(path) == read(saved) == ["One link.\n\nOne link.\n\nOne link."]
    assert read(path, format="text") == [PAGE.strip()]


def test_records_that_are_mostly_markup_are_refused_until_their_field_is_named(tmp_path):
    def chosen(texts, field=None):
        sources = find_inputs([save(tmp_path / "a.jsonl", jsonl(texts))]).sources
        return choose_chat(sources, ReadOptions(), None, field)

    for text in (PAGE, json.dumps([{"role": "user", "content": "Hi"}])):
        with pytest.raises(UserError, match=r"line 2: `text` is .*not prose.*--text-field text"):
            chosen(["Prose.", text, text])
        assert chosen([text], "text") is chosen([text, *TEXTS]) is None


def test_markup_is_found_in_a_later_file_of_records_too(tmp_path):
    save(tmp_path / "a.jsonl", jsonl(["Prose."] * 30))
    save(tmp_path / "b.jsonl", jsonl([PAGE]))
    with pytest.raises(UserError, match=r"b\.jsonl, line 1: `text` is HTML"):
        choose_chat(find_inputs([tmp_path]).sources, ReadOptions(), None, None)


def records(path):
    return [record for _, record in read_records(find_inputs([path]).sources[0], ReadOptions(), ["messages"])]


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("indent", [None, 1])
def test_a_list_of_roles_and_texts_is_one_conversation(tmp_path, count, indent):
    chats = [[["system", "s"], ["Human", f"q{n}"], ["gpt", f"a{n}"]] for n in range(count)]
    lines = "\n".join(json.dumps(chat, indent=indent) for chat in chats)
    assert records(save(tmp_path / "a.jsonl", lines)) == chats
    assert records(save(tmp_path / "a.json", json.dumps(chats, indent=indent))) == chats


def test_a_wrappers_other_fields_go_with_each_of_its_records(tmp_path):
    wrapper = {"system": "s", "data": [{"messages": []}, {"messages": [], "system": "own"}]}
    assert [each["system"] for each in records(save(tmp_path / "a.json", json.dumps(wrapper)))] == [
        "s",
        "own",
    ]


def as_parquet(columns, **options):
    out = io.BytesIO()
    pq.write_table(pa.table(columns), out, store_schema=False, **options)
    return out.getvalue()


def test_a_cell_that_python_cannot_hold_matters_only_if_it_is_used(tmp_path):
    turn = pa.struct({"content": pa.string(), "at": pa.timestamp("ms")})
    columns = {
        "text": ["a"],
        "day": pa.array([2**30], pa.date32()),
        "stray": pa.array([b"\xff"]).view(pa.string()),
        "messages": pa.array([[{"content": "b", "at": 2**60}]], pa.list_(turn)),
        "meta": pa.array([[("set", "web")]], pa.map_(pa.string(), pa.string())),
    }
    path = save(tmp_path / "a.parquet", as_parquet(columns))
    [row] = records(path)
    assert read(path) == ["a"]
    assert (row["messages"][0]["content"], row["meta"]) == ("b", {"set": "web"})


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_every_encoding_of_a_parquet_column_is_read(tmp_path, encoding):
    data = as_parquet({"text": TEXTS}, use_dictionary=False, column_encoding=encoding)
    assert read(save(tmp_path / "a.parquet", data)) == TEXTS


LIMIT = 100_000


def repeated(count, size):
    return pa.DictionaryArray.from_arrays(pa.array([0] * count, pa.int32()), ["a" * size])


ENORMOUS = {
    "turns.json": lambda: "[" + '{"role": "user", "content": "a"},' * 300_000,
    "pairs.json": lambda: "[" + '["user", "a"],' * 600_000,
    "objects.json": lambda: '{\n"a": [' + '{"]\\\\": "\\"}"},{},' * 600_000,
    "line.jsonl": lambda: '{"text": "' + "a" * 9_000_000,
    "cells.csv": lambda: 'messages,b\n"x' + 'a\n","' * 2_000_000,
    "cells.parquet": lambda: as_parquet({"text": repeated(128, LIMIT + 1)}),
    "turns.parquet": lambda: as_parquet(
        {"messages": pa.ListArray.from_arrays([0, 900], repeated(900, 10_000))}
    ),
}


@pytest.mark.parametrize("name", ENORMOUS)
def test_a_record_past_the_limit_is_refused_without_being_held(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "RECORD_CHARS", LIMIT)
    monkeypatch.setattr(limits, "BLOCK_CHARS", 1000)
    [source] = find_inputs([save(tmp_path / name, ENORMOUS[name]())]).sources
    tracemalloc.start()
    try:
        _, first = next(read_records(source, ReadOptions(), ["messages"]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "a record of more than" in str(first)
    assert peak < 5_000_000

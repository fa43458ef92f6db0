"""A draw of some tokens covers the whole length of each file, and reads little more than it takes."""

import gzip
import json
import random
import threading
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from apex_composer.data.convert import packing, pipeline
from apex_composer.data.convert.pipeline import Draw, convert
from apex_composer.data.read import sampling, spread
from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.tokenize.vocabulary.sample import draw_sample
from apex_composer.errors import UserError
from tests.data.bench import (
    FORMATS,
    full_disk,
    interrupt_at_write,
    jsonl,
    rows_in,
    save,
    stream_of,
    texts_in,
    upload,
)
from tests.tiny import made_up_text

SHARES = {"bg": 0.05, "ca": 0.05, "de": 0.2, "en": 0.4, "fr": 0.15, "sl": 0.05, "uk": 0.1}
RECORDS = 50_000


@pytest.fixture(scope="module")
def wiki(tmp_path_factory):
    """One file in order of language, and the tokens that are 2% of it."""
    pool, chance = [made_up_text(n, 2 + n % 12) for n in range(100)], random.Random(0)
    texts = [
        f"{name} {chance.choice(pool)}" for name, each in SHARES.items() for _ in range(int(RECORDS * each))
    ]
    path = save(tmp_path_factory.mktemp("wiki") / "wiki.jsonl", jsonl(texts))
    return Path(path), len(stream_of(texts[::50]))


@pytest.fixture
def server(wiki):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            span = self.headers.get("Range", "") if served.ranges else ""
            first, _, last = span.removeprefix("bytes=").partition("-")
            body = data[int(first or 0) : int(last) + 1 if last else None]
            self.send_response(206 if span else 200)
            self.send_header("Content-Length", str(len(body)))
            if span:
                self.send_header("Content-Range", f"bytes {first}-{int(first) + len(body) - 1}/{len(data)}")
            self.end_headers()
            served.sent.append(len(body))
            self.wfile.write(body[: 5 if len(served.sent) in served.cut else None])

        def log_message(self, *_):
            pass

    data, served = wiki[0].read_bytes(), ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    served.ranges, served.sent, served.cut, served.handle_error = True, [], (), lambda *_: None
    served.url = f"http://127.0.0.1:{served.server_port}/wiki.jsonl"
    threading.Thread(target=served.serve_forever, args=[0.01], daemon=True).start()
    yield served
    served.shutdown()
    served.server_close()


@pytest.fixture
def draw(tmp_path, model_dir):
    def run(source, tokens, out="out"):
        options = {"tokenizer": str(model_dir), "seq_len": 512, "val_tokens": 0, "out": tmp_path / out}
        return convert([str(source)], draw=Draw({"text": 1}, tokens), **options)

    return run


def test_a_draw_of_2_percent_has_each_language_near_its_share_and_fetches_little_more(
    tmp_path, wiki, server, draw
):
    path, tokens = wiki
    assert not draw(server.url, tokens).notes
    found = Counter(text.split()[0] for text in texts_in(tmp_path / "out" / "train"))
    assert {name: count / found.total() for name, count in found.items()} == pytest.approx(SHARES, abs=0.025)
    assert sum(server.sent) - spread.HEAD_BYTES < 0.025 * path.stat().st_size


def test_a_draw_is_the_same_from_anywhere_and_through_interruptions(
    tmp_path, wiki, server, s3, draw, monkeypatch
):
    path, server.cut = wiki[0], (1, 5)
    monkeypatch.setattr(packing, "SHARD_TOKENS", 1024)
    draw(path, 4000, "disk")
    draw(server.url, 4000, "http")
    draw(upload(path.parent, f"{s3}/raw"), 4000, "s3")
    with monkeypatch.context() as patch, pytest.raises(UserError, match="No space left"):
        interrupt_at_write(patch.setattr, 12, full_disk)
        draw(path, 4000, "resumed")
    draw(path, 4000, "resumed")
    disk, *others = (rows_in(tmp_path / name / "train") for name in ("disk", "http", "s3", "resumed"))
    assert len(disk) > 5 and others == [disk] * 3


@pytest.mark.parametrize("form", ["jsonl.gz", "csv", "parquet", "arrow", "json", "wrapper.json", "no ranges"])
def test_a_file_that_cannot_be_entered_in_the_middle_is_drawn_on_evenly_too(
    tmp_path, wiki, server, draw, form
):
    texts = [json.loads(line)["text"] for line in wiki[0].read_text().splitlines()[::25]]
    source = tmp_path / f"wiki.{form}"
    if form == "no ranges":
        server.ranges = False
        source = server.url
    elif form == "jsonl.gz":
        save(source, gzip.compress(FORMATS["jsonl"](texts), 1))
    elif form == "wrapper.json":
        save(source, json.dumps({"data": [{"text": text} for text in texts]}))
    else:
        save(source, FORMATS[form](texts))
    assert not draw(source, 4000).notes
    found = Counter(text.split()[0] for text in texts_in(tmp_path / "out" / "train"))
    assert {name: count / found.total() for name, count in found.items()} == pytest.approx(SHARES, abs=0.025)


def test_a_shuffle_has_each_item_once_in_one_order_however_many_passes_it_takes(monkeypatch):
    whole = list(sampling.shuffled(lambda: range(500), 0, seed=3))
    monkeypatch.setattr(sampling, "LEAST_ROOM", 1)
    assert (
        list(sampling.shuffled(lambda: range(500), 0, seed=3)) == whole != sorted(whole) == list(range(500))
    )


def test_of_too_many_large_archives_evenly_spaced_ones_are_read(tmp_path, draw, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_WHOLE_BYTES", 0)
    monkeypatch.setattr(sampling, "MOST_WHOLE_FILES", 3)
    for number in range(9):
        save(
            tmp_path / "in" / f"{number}.jsonl.gz",
            gzip.compress(jsonl([f"{number} a b c"] * 400).encode(), 0),
        )
    draw(tmp_path / "in", 1100)
    assert {text[0] for text in texts_in(tmp_path / "out" / "train")} == {"0", "3", "6"}


def test_a_hub_data_set_is_drawn_from_evenly_spaced_files(tmp_path, draw, monkeypatch):
    datasets = pytest.importorskip("datasets")
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    monkeypatch.setattr(sampling, "MOST_WHOLE_FILES", 2)
    for number in range(4):
        save(tmp_path / "set" / f"train-{number}.jsonl", jsonl([f"{number} a b c"] * 400))
    draw(f"hf:{tmp_path}/set", 1100)
    assert {text[0] for text in texts_in(tmp_path / "out" / "train")} == {"0", "2"}


@pytest.mark.parametrize("form", ["txt", "txt.gz", "jsonl", "parquet"])
def test_a_sample_for_the_vocabulary_covers_an_ordered_file(tmp_path, form):
    texts = [f"{letter}{number} " * 350 for letter in "abcd" for number in range(1000, 1200)]
    data = FORMATS.get(form, lambda texts: "\n".join(texts).encode())(texts)
    path = save(tmp_path / f"ordered.{form}", gzip.compress(data, 1) if form == "txt.gz" else data)
    sample = draw_sample(pipeline.find_inputs([path]).sources, ReadOptions(), None, 200_000, False)
    found = Counter("".join(sample.learn + sample.held_out))
    assert sample.capped
    assert [found[letter] / (200_000 / 6) for letter in "abcd"] == pytest.approx([0.25] * 4, abs=0.06)


def test_a_repeated_draw_notices_an_edit_of_what_it_took(tmp_path, wiki, draw):
    lines = wiki[0].read_text().splitlines(keepends=True)
    path = Path(save(tmp_path / "copy.jsonl", "".join(lines)))
    assert draw(wiki[0], 2000) == draw(path, 2000)
    taken = spread.spread_over(str(path), 0).records()
    # A record that the file's stamp does not sample, so that only the draw's own checksum shows the edit.
    stamp = pipeline.find_inputs([path]).sources[0].file.stamp
    for _, record in taken:
        edited = lines.copy()
        edited[record["id"]] = lines[record["id"]].replace(record["text"][:3], "xx ", 1)
        if pipeline.find_inputs([save(path, "".join(edited))]).sources[0].file.stamp == stamp:
            break
    with pytest.raises(UserError, match=r"copy\.jsonl has changed"):
        draw(path, 2000)


@settings(deadline=None, max_examples=60, derandomize=True, database=None)
@given(
    lengths=st.lists(st.integers(0, 300), min_size=1, max_size=20),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    last_end=st.booleans(),
    halvings=st.integers(0, 7),
)
def test_every_record_is_read_exactly_once(tmp_path_factory, lengths, end, last_end, halvings):
    rows = [{"id": number, "text": "é" * length} for number, length in enumerate(lengths)]
    data = (
        "\ufeff" + end.join(json.dumps(row, ensure_ascii=False) for row in rows) + end * last_end
    ).encode()
    path = save(tmp_path_factory.getbasetemp() / "once.jsonl", data)
    pieces = spread.Spread(path, len(data), halvings, 3, str(Path(path).stat().st_mtime_ns))
    found = sorted(pieces.records(), key=lambda each: each[0])
    assert [record for _, record in found] == rows
    assert all(data[offset:].startswith(b'{"id": %d,' % record["id"]) for offset, record in found[1:])

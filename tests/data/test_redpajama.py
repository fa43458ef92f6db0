import json
import runpy
from pathlib import Path

import pytest
import zstandard

from apex_composer.data.convert import quota
from apex_composer.data.convert.redpajama import convert_redpajama
from apex_composer.errors import UserError
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.data.bench import TOKENIZER, jsonl, save, texts_in

SCRIPTS = Path(__file__).parents[2] / "data_prep"
FULL = {
    "common_crawl": "common_crawl/2023-06/en_head_0000.json.gz.dedup.classifier.jsonl.zst",
    "c4": "c4/c4-train.00000-of-01024.jsonl",
    "github": "github/filtered_08cdfa755e6d4d89b673d5bd1acee5f6.sampled.jsonl",
    "wikipedia": "wikipedia/wiki.jsonl",
    "book": "book/book.jsonl",
    "arxiv": "arxiv/arxiv_023827cd-7ee8-42e6-aa7b-661731f4c70f.jsonl",
    "stackexchange": "stackexchange/stackexchange.jsonl",
}
PUBLISHED = dict(zip(FULL, [0.67, 0.15, 0.045, 0.045, 0.045, 0.025, 0.02], strict=True))
SAMPLE = {name: f"{name}_sample.jsonl" for name in FULL} | {"common_crawl": "cc_2019-30_sample.jsonl"}
SLIM = dict(
    zip(FULL, ["CommonCrawl", "C4", "Github", "Wikipedia", "Book", "ArXiv", "StackExchange"], strict=True)
)


def texts(domain, count, part=0):
    return [f"{domain} part {part} number {number}" for number in range(count)]


def write(root, layout, count, domains=FULL):
    save(root / "README.md", "# RedPajama")
    if layout is SLIM:
        for part in range(3):
            rows = [
                {"text": text, "meta": {"redpajama_set_name": f"RedPajama{SLIM[name]}"}}
                for name in domains
                for text in texts(name, count // 3, part)
            ]
            data = "\n".join(map(json.dumps, rows)).encode()
            save(root / "train" / "chunk1" / f"example_train_{part}.jsonl.zst", zstandard.compress(data))
        return
    for name in domains:
        data = jsonl(texts(name, count)).encode()
        save(root / layout[name], zstandard.compress(data) if layout[name].endswith(".zst") else data)


def run(tmp_path, model_dir, **options):
    options = {
        "tokenizer": str(model_dir),
        "seq_len": 8,
        "val_tokens": 40,
        "out": tmp_path / "out",
        **options,
    }
    return convert_redpajama([str(tmp_path / "in")], **options)


@pytest.mark.parametrize("layout", [FULL, SAMPLE, SLIM], ids=["full", "sample", "slim"])
def test_each_layout_draws_its_tokens_by_the_published_shares(tmp_path, model_dir, layout):
    write(tmp_path / "in", layout, 900)
    manifest = run(tmp_path, model_dir, tokens=20_000)
    for name, share in PUBLISHED.items():
        domain = manifest.domains[name]
        assert domain.share == pytest.approx(share)
        assert domain.train.tokens_written == pytest.approx(20_000 * share, abs=50)
        assert domain.val.tokens_written >= 40
        assert {text.split()[0] for text in texts_in(tmp_path / "out" / "train" / name)} == {name}


@pytest.mark.parametrize("layout", [FULL, SLIM], ids=["full", "slim"])
def test_a_missing_domain_is_reported_and_training_follows_the_renormalised_shares(
    tmp_path, model_dir, layout
):
    write(tmp_path / "in", layout, 60, [name for name in FULL if name != "book"])
    manifest = run(tmp_path, model_dir, without=["arxiv"])
    assert any("book (4.5%) is missing" in note for note in manifest.notes)
    corpus = open_corpus(DataConfig(path=str(tmp_path / "out")), TOKENIZER)
    expected = {name: share / 0.93 for name, share in PUBLISHED.items() if name not in ("book", "arxiv")}
    assert {name: part.rows / corpus.rows for name, part in corpus.parts.items()} == pytest.approx(
        expected, abs=0.002
    )


def test_a_draw_takes_from_every_file_and_reads_no_further(tmp_path, model_dir):
    for part, count in enumerate([400, 2, 400]):
        save(tmp_path / "in" / "c4" / f"{part}.jsonl", jsonl(texts("c4", count, part)) + "{cut" * (count > 2))
    manifest = run(tmp_path, model_dir, tokens=2000, val_tokens=0)
    parts = [text.split()[2] for text in texts_in(tmp_path / "out" / "train")]
    assert parts.count("1") == 2 and min(parts.count("0"), parts.count("2")) > 20
    assert manifest.domains["c4"].train.tokens_written == pytest.approx(2000, abs=30)


def test_slimpajamas_test_and_validation_splits_are_not_trained_on(tmp_path, model_dir):
    write(tmp_path / "in", SLIM, 30, ["c4"])
    row = json.dumps({"text": "unseen", "meta": {"redpajama_set_name": "RedPajamaC4"}})
    for path in ("test/chunk1/example_holdout_0.jsonl", "validation/chunk1/example_holdout_0.jsonl"):
        save(tmp_path / "in" / path, row)
    manifest = run(tmp_path, model_dir)
    assert manifest.domains["c4"].documents_read == 30
    assert any("Left out 2 files of the test and validation splits" in note for note in manifest.notes)


@pytest.mark.parametrize(("tokens", "files"), [(200, 1), (1500, 2)])
def test_of_very_many_mixed_files_only_the_needed_ones_are_drawn_on(
    tmp_path, model_dir, monkeypatch, tokens, files
):
    monkeypatch.setattr(quota, "MOST_MIXED_FILES", 1)
    write(tmp_path / "in", SLIM, 180, ["c4"])
    manifest = run(tmp_path, model_dir, tokens=tokens, val_tokens=0, without=set(FULL) - {"c4"})
    assert manifest.domains["c4"].train.tokens_written == pytest.approx(tokens, abs=30)
    assert len({text.split()[2] for text in texts_in(tmp_path / "out" / "train")}) == files


def test_a_file_of_no_known_domain_is_refused(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("plain")
    save(folder / "in" / "news.jsonl", jsonl(texts("news", 50)))
    with pytest.raises(UserError, match=r"news\.jsonl.*DOMAIN=PATH"):
        run(folder, model_dir)


@pytest.mark.parametrize(("script", "more"), [("redpajama.py", ["--tokens", "2e3"]), ("corpus.py", [])])
def test_the_scripts_run(tmp_path, model_dir, monkeypatch, capsys, script, more):
    write(tmp_path / "in", SAMPLE, 90)
    arguments = [tmp_path / "in", "--tokenizer", model_dir, "--seq-len", 8, "--out", tmp_path / "out", *more]
    monkeypatch.setattr("sys.argv", [script, *map(str, arguments)])
    with pytest.raises(SystemExit) as ending:
        runpy.run_path(str(SCRIPTS / script), run_name="__main__")
    assert not ending.value.code and "rows of 8 tokens" in capsys.readouterr().out
    assert texts_in(tmp_path / "out" / "train")


def test_a_draw_of_no_tokens_is_refused(tmp_path):
    with pytest.raises(UserError, match="--tokens is 0, and must be at least 1"):
        convert_redpajama([str(tmp_path)], out=tmp_path / "out", tokens=0)

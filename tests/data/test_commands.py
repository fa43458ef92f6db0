import json

import pytest

from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.data.bench import TOKENIZER, documents, foreign, jsonl, rows_in, save, shards_of, texts_in, upload


def test_convert_prints_what_inspect_shows(tmp_path, model_dir, cli):
    path, out = save(tmp_path / "a.jsonl", jsonl(documents(40), "body")), tmp_path / "out"
    made = cli(
        "convert",
        f"web={path}",
        "--tokenizer",
        model_dir,
        "--seq-len",
        16,
        "--out",
        out,
        "--text-field",
        "body",
    )
    assert made.code == 0 and cli("inspect", out).out.startswith(made.out)
    facts, rows = json.loads(cli("inspect", out, "--json").out), rows_in(out / "train")
    assert facts["domains"]["web"]["train"]["rows"] == len(rows) and f"{sum(map(len, rows)):,}" in made.out
    assert [each["text"] for each in facts["samples"]] == [
        TOKENIZER.decode(rows[n]) for n in (0, len(rows) // 2)
    ]


def test_more_samples_than_rows_shows_every_row(tmp_path, model_dir, cli):
    out = shards_of(tmp_path / "shards", model_dir, text=documents(2))
    shown = json.loads(cli("inspect", out, "--samples", 300, "--json").out)["samples"]
    assert len(shown) > 2 and [each["tokens"] for each in shown] == rows_in(f"{out}/train")


def test_the_advised_quoting_converts_a_tsv(tmp_path, model_dir, cli):
    path = save(tmp_path / "a.tsv", 'id\ttext\n1\t"It opens\n2\tand closes."\n3\tthe last row of all\n')
    line = [
        "convert",
        path,
        "--tokenizer",
        model_dir,
        "--seq-len",
        2,
        "--val-tokens",
        0,
        "--out",
        tmp_path / "o",
    ]
    assert "--quoting none" in cli(*line).err
    assert cli(*line, "--quoting", "none").code == 0
    assert texts_in(tmp_path / "o" / "train")[:2] == ['"It opens', 'and closes."']


def test_a_mistake_is_one_message_and_status_2(tmp_path, model_dir, cli):
    path = save(tmp_path / "a.jsonl", jsonl(documents(3), "body"))
    ending = cli("convert", path, "--tokenizer", model_dir, "--seq-len", 16, "--out", tmp_path / "out")
    assert ending.code == 2 and ending.err.count("\n") == 1 and "(found `body`" in ending.err


def test_odd_arguments_are_named(tmp_path, model_dir, cli):
    shards = shards_of(tmp_path / "shards", model_dir, text=documents(3))
    convert = ["convert", "--tokenizer", model_dir, "--seq-len", 16, "--out", tmp_path / "out"]
    for message, arguments in {
        "not a valid address": [*convert, "http://["],
        "no such encoding": [*convert, f"{shards}-text.jsonl", "--encoding", "undefined"],
        "~absent/shards: no such folder": ["inspect", "~absent/shards"],
        "in a command of its own": ["perplexity", model_dir, f"{shards}-text.jsonl", shards],
    }.items():
        ending = cli(*arguments)
        assert ending.code == 2 and message in ending.err


def test_llm_shearings_held_out_set_is_measured_and_not_trained_on(tmp_path):
    for name in ("cc", "wiki", "eval_merge"):
        foreign(tmp_path / "for_prune" / name, [range(2, 18)] * 4, "uint16", set=name)
    corpus = open_corpus(
        DataConfig(path=str(tmp_path / "for_prune"), token_encoding_type="uint16"), TOKENIZER
    )
    assert (list(corpus.parts), list(corpus.held_out.watch)) == (["cc", "wiki"], ["eval_merge"])


def test_inspect_shows_markup_and_escapes_as_text(tmp_path, model_dir, cli):
    shown = cli(
        "inspect", shards_of(tmp_path / "out", model_dir, 32, text=["[red]\x1b[2J\x9b\u202e" * 9])
    ).out
    assert "[red]" in shown and not {"\x1b", "\x9b", "\u202e"} & set(shown)


def test_inspect_reads_s3_and_other_tools_shards(tmp_path, model_dir, cli, s3, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    ours = shards_of(tmp_path / "ours", model_dir, text=documents(5))
    assert cli("inspect", upload(ours, f"{s3}/ours")).out == cli("inspect", ours).out.replace(
        ours, f"{s3}/ours"
    )
    rows = rows_in(f"{ours}/train")
    theirs = foreign(tmp_path / "theirs", rows, "int64")
    shown = cli("inspect", theirs, "--token-encoding-type", "int64", "--tokenizer", model_dir, "--json")
    assert json.loads(shown.out)["samples"][0]["text"] == TOKENIZER.decode(rows[0])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "manifest.json",
            lambda data: data.replace(b'"version": 3', b'"version": 4'),
            "Upgrade apex-composer",
        ),
        ("manifest.json", lambda data: data[:50], "manifest.json is damaged"),
        ("manifest.json", lambda data: data.replace(b'"seq_len"', b'"length"'), "manifest.json is damaged"),
        ("train/text/index.json", lambda data: data[:50], "index.json is damaged"),
        ("train/text/shard.00000.mds", lambda data: data[:-1], "missing or cut short"),
        ("tokenizer.json", lambda data: data[:50], "tokenizer.json is damaged"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(tmp_path, model_dir, cli, name, change, message):
    out = tmp_path / "out"
    shards_of(out, model_dir, text=documents(5))
    save(out / name, change((out / name).read_bytes()))
    ending = cli("inspect", out)
    assert ending.code == 2 and message in ending.err


@pytest.mark.parametrize(
    ("flag", "value"), [("--seq-len", 1), ("--workers", 0), ("--val-tokens", -1), ("--format", "xml")]
)
def test_an_impossible_value_is_refused_and_nothing_is_written(tmp_path, model_dir, cli, flag, value):
    path, out = save(tmp_path / "a.txt", "word " * 50), tmp_path / "out"
    result = cli("convert", path, "--tokenizer", model_dir, "--seq-len", 16, "--out", out, flag, value)
    assert result.code == 2 and f"Invalid value for '{flag}'" in result.err and not out.exists()

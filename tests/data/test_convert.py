"""Nothing is lost, nothing is overwritten, and the held-out text is not trained on."""

import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from streaming import LocalDataset, MDSWriter
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from apex_composer.data.convert import packing
from apex_composer.data.convert.pipeline import convert
from apex_composer.errors import UserError
from tests.data.bench import (
    BOS,
    COMPRESSIONS,
    EOS,
    FORMATS,
    documents,
    files_in,
    ids_of,
    jsonl,
    rows_in,
    save,
    shards_of,
    stream_of,
    texts_in,
    tokens_in,
)
from tests.tiny import made_up_text, tiny_tokenizer

AWKWARD = st.sampled_from(
    ["</s>", "<s>", '"', ",", ";", "\t", "\n", "\n\n", "\\", "text", "\u2028", "\x85", "😀", "}"]
)
PLAIN = st.text(st.characters(exclude_categories=["Cs"], exclude_characters="\0\r\ufeff"), max_size=20)
TEXT = st.lists(AWKWARD | PLAIN, max_size=8).map(lambda parts: "".join(parts))
CORPUS = st.lists(TEXT.map(lambda text: f"a{text}z"), min_size=4, max_size=12)


def run(model_dir, inputs, out, **options):
    return convert(inputs, **{"tokenizer": str(model_dir), "seq_len": 16, "out": out, **options})


def assert_accounted(manifest, out, **texts):
    for name, domain in manifest.domains.items():
        assert domain.documents_read == len(texts[name])
        assert domain.bytes_read == sum(len(text.encode()) for text in texts[name])
        assert domain.tokens_read == sum(len(ids_of(text)) for text in texts[name])
        for split, counts in (("train", domain.train), ("val", domain.val)):
            lengths = [len(row) for row in rows_in(out / split / domain.folder)]
            assert (len(lengths), sum(lengths)) == (counts.rows, counts.tokens_written)
            assert set(lengths[:-1]) <= {manifest.seq_len}
            assert counts.tokens_dropped <= 1
        assert domain.tokens_added == 2 * (domain.train.documents + domain.val.documents)
        stored = sum(split.tokens_written + split.tokens_dropped for split in (domain.train, domain.val))
        assert domain.tokens_read + domain.tokens_added == stored


@pytest.mark.parametrize("kind", ["txt", *FORMATS])
@settings(
    max_examples=20, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
@given(
    texts=CORPUS,
    suffix=st.sampled_from(list(COMPRESSIONS)),
    seq_len=st.integers(2, 16),
    workers=st.integers(1, 3),
)
def test_shards_decode_to_the_input_documents(
    tmp_path_factory, model_dir, monkeypatch, kind, texts, suffix, seq_len, workers
):
    monkeypatch.setattr(packing, "SHARD_TOKENS", 64)
    folder = tmp_path_factory.mktemp(kind)
    contents = [text.encode() for text in texts] if kind == "txt" else [FORMATS[kind](texts)]
    for number, content in enumerate(contents):
        save(folder / "in" / f"{number:02}.{kind}{suffix}", COMPRESSIONS[suffix](content))
    out = folder / "out"
    manifest = run(model_dir, [folder / "in"], out, seq_len=seq_len, val_tokens=0, workers=workers)

    expected = stream_of(texts)
    kept = len(expected) - (len(expected) % seq_len == 1)  # A lone EOS makes no row.
    assert tokens_in(out / "train") == expected[:kept]
    assert texts_in(out / "train") == texts[: expected[:kept].count(EOS)]
    for sample in LocalDataset(str(out / "train")):
        assert (
            np.frombuffer(sample["starts"], "<u4").tolist()
            == np.flatnonzero(sample["tokens"] == BOS).tolist()
        )
    assert_accounted(manifest, out, text=texts)


@settings(
    max_examples=15, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
@given(picks=st.lists(st.integers(0, 30), min_size=4, max_size=60), val_tokens=st.none() | st.integers(1, 60))
def test_every_token_lands_in_exactly_one_split(tmp_path_factory, model_dir, picks, val_tokens):
    folder = tmp_path_factory.mktemp("split")
    texts = [f"{pick} " + made_up_text(pick, 10 + pick**2 // 4) for pick in picks]
    manifest = run(
        model_dir, [save(folder / "a.jsonl", jsonl(texts))], folder / "out", seq_len=2, val_tokens=val_tokens
    )
    assert_accounted(manifest, folder / "out", text=texts)
    stored = Counter(
        token for split in ("train", "val") for token in tokens_in(folder / "out" / split) if token > EOS
    )
    assert stored == Counter(token for text in texts for token in ids_of(text)), (
        "with rows of 2, only an EOS can drop"
    )
    assert manifest.domains["text"].val.tokens_written >= (val_tokens or 1) // 2


def test_copies_of_a_document_fall_on_one_side_even_across_domains(tmp_path, model_dir):
    common, own = documents(100), documents(100, seed=1)
    out = tmp_path / "out"
    shards_of(out, model_dir, seq_len=2, val_tokens=1500, a=common * 2, b=common[:50] + own)
    train, val = (
        [text for name in "ab" for text in texts_in(out / split / name)] for split in ("train", "val")
    )
    assert len(set(val)) > 10 and set(val) <= {*common, *own}
    assert not set(val) & set(train)


def test_the_held_out_documents_do_not_depend_on_the_order_of_the_input(tmp_path, model_dir):
    texts = documents(300)
    first, second = (
        shards_of(tmp_path / name, model_dir, val_tokens=1000, text=each)
        for name, each in (("a", texts), ("b", texts[::-1]))
    )
    assert rows_in(f"{first}/val") == rows_in(f"{second}/val")
    assert 1000 <= len(tokens_in(f"{first}/val")) < 1200


@pytest.mark.parametrize("books", [1, 5])
def test_a_few_books_give_contiguous_parts_from_their_middles(tmp_path, model_dir, books):
    texts = [" ".join(f"b{book}w{word}" for word in range(1500)) for book in range(books)]
    out = tmp_path / "out"
    shards_of(out, model_dir, seq_len=2, val_tokens=1000, text=texts)
    train, val = (tiny_tokenizer().decode(tokens_in(out / split)) for split in ("train", "val"))
    parts = [part.removeprefix("<s>") for part in val.split("</s>") if part]
    assert len(parts) == min(books, 4) and 1000 <= len(tokens_in(out / "val")) < 1100
    for part in parts:
        assert any(part in text[2000:-2000] for text in texts)
    words = [text.replace("<s>", " ").replace("</s>", " ").split() for text in (train, val)]
    assert sorted(words[0] + words[1]) == sorted(" ".join(texts).split())


def test_a_small_single_file_gets_a_held_out_row_by_default(tmp_path, model_dir):
    manifest = run(model_dir, [save(tmp_path / "a.txt", made_up_text(0, 40))], tmp_path / "out")
    assert (
        16
        <= manifest.domains["text"].val.tokens_written
        < 32
        <= manifest.domains["text"].train.tokens_written
    )


def test_ids_above_65535_survive(tmp_path):
    backend = Tokenizer(models.WordLevel({"</s>": 0, **{f"w{n}": n for n in range(1, 70_000)}}, "</s>"))
    backend.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>").save_pretrained(tmp_path / "wide")
    run(tmp_path / "wide", [save(tmp_path / "a.txt", "w65535 w65536 w69999")], tmp_path / "out", seq_len=4)
    assert rows_in(tmp_path / "out" / "train") == [[65535, 65536, 69999, 0]]


def test_domain_names_from_the_data_stay_inside_the_folder(tmp_path, model_dir):
    names = ["../up", "Web", "web", "日本語"]
    lines = "\n".join(
        json.dumps({"text": text, "set": name}) for name, text in zip(names, documents(4), strict=True)
    )
    manifest = run(
        model_dir, [save(tmp_path / "a.jsonl", lines)], tmp_path / "out", domain_field="set", val_tokens=0
    )
    assert sorted(manifest.domains) == sorted(names)
    assert len([path for path in (tmp_path / "out" / "train").iterdir() if path.is_dir()]) == 4


def test_a_domain_too_small_for_a_row_gets_a_short_one(tmp_path, model_dir):
    out = shards_of(
        tmp_path / "out", model_dir, val_tokens=16, short_rows=True, big=documents(5), small=["x"]
    )
    assert rows_in(f"{out}/train/small") == [stream_of(["x"])]
    assert "small has too little text" in json.loads(files_in(out)["manifest.json"])["notes"][0]


@pytest.mark.parametrize("length", [255, 256, 65_536])
def test_a_shard_has_the_bytes_and_the_index_that_streamings_writer_gives(tmp_path, length):
    row = np.arange(length, dtype=np.int32)
    learnt = row % 3 == 1
    text = {"tokens": row, "starts": np.array([0, 7], "<u4").tobytes()}
    chat = {"tokens": row, "starts": bytes(4), "loss_mask": learnt.astype(np.uint8)}
    name = "shard.00000.mds"
    ours = {
        "text": packing.write_text_shard(
            f"{tmp_path}/text/{name}", np.tile(row, 2), np.array([0, 7, length, length + 7]), length
        ),
        "chat": packing.write_chat_shard(
            f"{tmp_path}/chat/{name}", [np.where(learnt, ~row, row)] * 2, length, False
        ),
    }
    encodings = {"tokens": "ndarray:int32", "starts": "bytes", "loss_mask": "ndarray:uint8"}
    for kind, sample in {"text": text, "chat": chat}.items():
        packing.write_index(f"{tmp_path}/{kind}", [ours[kind].entry])
        columns = {key: encodings[key] for key in sample}
        theirs = tmp_path / f"their-{kind}"
        with MDSWriter(out=str(theirs), columns=columns, hashes=["xxh64"], size_limit=None) as writer:
            writer.write(sample)
            writer.write(sample)
        assert files_in(tmp_path / kind) == files_in(theirs)


def test_an_empty_file_is_reported(tmp_path, model_dir):
    inputs = [save(tmp_path / "a.jsonl", jsonl(documents(9))), save(tmp_path / "failed.jsonl", "")]
    assert run(model_dir, inputs, tmp_path / "out").notes == ["1 files are empty, such as failed.jsonl."]


def test_a_folders_test_split_is_not_trained_on(tmp_path, model_dir):
    for seed, name in enumerate(("latest.jsonl", "train-00.jsonl", "test-00.jsonl")):
        save(tmp_path / "in" / name, jsonl(documents(5, seed=seed)))
    out = tmp_path / "out"
    [note] = convert([tmp_path / "in"], tokenizer=str(model_dir), seq_len=2, val_tokens=0, out=out).notes
    assert "Left out 1 files of the test and validation splits" in note
    assert {text.split()[0] for text in texts_in(out / "train")} == {"0", "1"}


def test_bad_records_stop_the_conversion_unless_they_are_to_be_skipped(tmp_path, model_dir):
    texts = documents(6)
    path = save(tmp_path / "a.jsonl", jsonl([*texts[:3], None, "", " \n", *texts[3:]]) + "{oops\n")
    with pytest.raises(UserError, match=r"a\.jsonl, line 4: `text` is null.*--skip-bad"):
        run(model_dir, [path], tmp_path / "out")
    assert not (tmp_path / "out").exists()
    manifest = run(model_dir, [path], tmp_path / "out", skip_bad=True)
    assert (manifest.bad_records, manifest.empty_records) == (2, 2)
    assert_accounted(manifest, tmp_path / "out", text=texts)


def test_a_truncated_archive_cannot_be_skipped(tmp_path, model_dir):
    path = save(tmp_path / "a.jsonl.zst", COMPRESSIONS[".zst"](jsonl(documents(9)).encode())[:-5])
    with pytest.raises(UserError, match="cut short"):
        run(model_dir, [path], tmp_path / "out", skip_bad=True)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "holds no text"),
        ("too short", {}, "too few for one sequence of 16"),
        ("word " * 50, {"val_tokens": 5000}, "--val-tokens is 5,000"),
    ],
    ids=range(3),
)
def test_what_cannot_give_a_data_set_is_refused_and_leaves_nothing(
    tmp_path, model_dir, text, options, message
):
    with pytest.raises(UserError, match=message):
        run(model_dir, [save(tmp_path / "a.txt", text)], tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_the_same_call_again_does_nothing_and_any_other_is_refused(tmp_path, model_dir):
    text, out = made_up_text(0, 300), tmp_path / "out"
    first = run(model_dir, [save(tmp_path / "a.txt", text)], out)
    times = {path: path.stat().st_mtime_ns for path in out.rglob("*")}
    assert run(model_dir, [save(tmp_path / "a copy.txt", text)], out, workers=1) == first
    with pytest.raises(UserError, match="other settings"):
        run(model_dir, [tmp_path / "a.txt"], out, seq_len=32)
    with pytest.raises(UserError, match="other inputs"):
        run(model_dir, [save(tmp_path / "a.txt", text[::-1])], out)
    assert {path: path.stat().st_mtime_ns for path in out.rglob("*")} == times


def test_a_folder_with_anything_else_in_it_is_refused(tmp_path, model_dir):
    path = save(tmp_path / "out" / "train" / "mine.txt", made_up_text(0, 100))
    for out in (tmp_path / "out", path):
        with pytest.raises(UserError, match="not an empty folder"):
            run(model_dir, [path], out)
    assert list(files_in(tmp_path / "out")) == ["train/mine.txt"]

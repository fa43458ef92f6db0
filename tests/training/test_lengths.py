"""One conversion at every length: against the stored tokens, and against a conversion at that length."""

import json
from dataclasses import replace
from itertools import chain, pairwise

import pytest
import torch
from transformers import AutoModelForCausalLM

from apex_composer.data.convert import packing
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.shards.lengths import CutRows
from apex_composer.errors import UserError
from apex_composer.evaluation.perplexity import evaluate
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.base_model import save_base, save_chats
from tests.data.bench import (
    BOS,
    TOKENIZER,
    documents,
    foreign,
    rows_in,
    shards_of,
    stream_of,
    tokens_in,
    upload,
)
from tests.runner import assert_identical, cut_back

ARRAYS = "int32", "ndarray:int32"


def corpus_of(path, seq_len, **keys):
    return open_corpus(DataConfig(path=str(path), **keys), TOKENIZER, seq_len=seq_len)


def real(row):
    return row.tokens[row.has_loss()].tolist()


def in_rows(tokens, length):
    return [tokens[start : start + length] for start in range(0, len(tokens), length)]


@pytest.fixture(scope="module")
def text(tmp_path_factory, model_dir):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(packing, "SHARD_TOKENS", 32 * 16)
        return shards_of(tmp_path_factory.mktemp("lengths") / "a", model_dir, 32, 200, text=documents(40))


@pytest.mark.parametrize("seq_len", [4, 16, 32, 96, 128, 1024])
def test_rows_of_any_length_hold_the_stored_text_in_order_with_its_starts(text, seq_len):
    corpus = corpus_of(text, seq_len, watch={"same": {"path": text}})
    sets = {"train": corpus.parts["text"].source, "val": corpus.held_out.domains["text"]}
    for split, rows in [*sets.items(), ("val", corpus.held_out.watch["same"])]:
        stored = rows_in(f"{text}/{split}")
        edges = rows.shards.first_rows
        shards = [list(chain(*stored[first:end])) for first, end in pairwise(edges)]
        expected = [row for tokens in shards for row in in_rows(tokens, seq_len) if len(row) > 1]
        assert [real(row) for row in rows] == expected
        assert {len(row.tokens) for row in rows} == {seq_len}
        starts = [[at for at, token in enumerate(row) if token == BOS] for row in expected]
        assert [row.starts.tolist() for row in rows] == starts


def test_a_short_last_row_is_trained_on_and_measured_in_batches_of_one_shape(tmp_path, model_dir):
    tokens = stream_of(documents(30))[: 16 * 20 + 5]
    for split in ("train", "val"):
        foreign(tmp_path / split, in_rows(tokens, 16), *ARRAYS)
    corpus = corpus_of(tmp_path, None)
    assert corpus.full_rows and not corpus.batch_format.padded
    [batch] = corpus.train_loader(global_batch_size=21, seed=0)
    assert batch.keys() == {"input_ids", "labels"} and batch["labels"].shape == (21, 16)
    assert sorted(row[row >= 0].tolist() for row in batch["labels"]) == sorted(in_rows(tokens, 16))
    model = AutoModelForCausalLM.from_pretrained(model_dir)
    rows = [torch.tensor([row]) for row in in_rows(tokens, 16)]
    nats = sum(model(row, labels=row).loss.item() * (row.numel() - 1) for row in rows)
    measured = evaluate(model, corpus.held_out, batch_size=4)
    assert measured["tokens"] == 15 * 20 + 4
    assert measured["loss"] == pytest.approx(nats / measured["tokens"], rel=1e-5)


@pytest.mark.parametrize(("tokens", "lengths"), [(70, [32, 32, 6]), (65, [32, 32])])
def test_a_manifest_tells_the_length_of_a_last_row_and_one_of_a_single_token_is_no_row(
    tmp_path, tokens, lengths
):
    stored = open_folder(foreign(tmp_path, in_rows([7] * tokens, 16), *ARRAYS), None).train["text"]
    rows = CutRows(replace(stored, seq_len=16, total_tokens=tokens), 32)
    assert [len(row.tokens) for row in rows] == lengths


def test_each_folder_has_its_own_length_and_the_mix_keeps_its_shares(tmp_path, text, model_dir):
    other = shards_of(tmp_path / "b", model_dir, 128, text=documents(40, seed=2))
    corpus = corpus_of(text, 64, mix={"other": {"path": other, "proportion": 0.25}})
    rows = [
        row.tolist() for batch in corpus.train_loader(global_batch_size=1, seed=0) for row in batch["labels"]
    ]
    theirs = in_rows(tokens_in(f"{other}/train"), 64)
    assert {len(row) for row in rows} == {64}
    assert sum([each for each in row if each >= 0] in theirs for row in rows) == pytest.approx(
        len(rows) / 4, abs=1
    )


def test_a_long_row_downloads_one_shard(text, s3, tmp_path):
    rows = corpus_of(upload(text, f"{s3}/shards"), 96, cache_dir=str(tmp_path)).parts["text"].source
    assert len(real(rows[5])) == 512 - 5 * 96
    assert len(list(tmp_path.rglob("*.cached"))) == 1


def test_chat_rows_stay_whole_and_other_lengths_are_refused_with_ones_that_work(tmp_path, text):
    chats = str(save_chats(tmp_path / "chats", save_base(tmp_path / "model")))
    own = open_corpus(DataConfig(path=chats), None)
    longer = open_corpus(DataConfig(path=chats), None, seq_len=own.seq_len + 7)
    assert (longer.identity, longer.seq_len) == (own.identity, own.seq_len)
    with pytest.raises(UserError, match=f"whole conversations.*`max_seq_len` to {own.seq_len}"):
        open_corpus(DataConfig(path=chats), None, seq_len=own.seq_len // 2)
    for seq_len, advice in {48: "32 or 64", 12: "8 or 16"}.items():
        with pytest.raises(UserError, match=f"no multiple or divisor.*{advice}"):
            corpus_of(text, seq_len)


def test_a_run_at_another_length_is_planned_resumes_and_keeps_that_length(cli, recipes):
    keys = "max_seq_len=16", "max_duration=512tok", "save_interval=2ba", "method.name=full"
    run = recipes.new(*keys)
    plan = json.loads(cli("plan", run.recipe, *keys, "--json").out)
    assert (plan["seq_len"], plan["batches"]) == (16, 4)
    assert run.train().column("tokens") == [128, 256, 384, 512]
    assert cli("train", run.recipe, *keys).code == 0
    copy = cut_back(run, 2, recipes)
    refused = cli("train", copy.recipe, *keys, "max_seq_len=8")
    assert refused.code == 2 and "began with `max_seq_len: 16`" in refused.err
    assert_identical(copy.train(), run)

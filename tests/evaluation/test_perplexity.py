"""Held-out figures against the loss that `transformers` itself computes, row by row."""

import json
import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from torch.distributed.fsdp import fully_shard
from transformers import AutoConfig, AutoModelForCausalLM

from apex_composer.compat.transformers.running import keeps_documents_apart
from apex_composer.data.shards.rows import Row
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.perplexity import evaluate
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.corpus import open_corpus
from tests.data.bench import BOS, TOKENIZER, documents, jsonl, rows_in, save, shards_of, stream_of
from tests.tiny import random_ids, tiny_model


@pytest.fixture(scope="module")
def keys(tmp_path_factory, model_dir):
    root = tmp_path_factory.mktemp("held_out")
    main = shards_of(root / "main", model_dir, 32, 96, web=documents(200, 5), code=documents(8, 5, seed=1))
    old = shards_of(root / "old", model_dir, 16, 16, text=documents(9, seed=2))
    return {"path": main, "watch": {"old": {"path": old}}}


def reference(model, rows):
    """Mean loss, and the count of predicted tokens."""
    rows = [torch.tensor([row]) for row in rows if len(row) > 1]
    with torch.no_grad():
        nats = sum(model.eval()(input_ids=row, labels=row).loss.item() * (row.numel() - 1) for row in rows)
    tokens = sum(row.numel() - 1 for row in rows)
    return nats / tokens, tokens


def one_by_one(rows):
    return [
        row[start:end]
        for row in rows
        for start, end in pairwise([0, *(n for n, token in enumerate(row) if n and token == BOS), len(row)])
    ]


def assert_figures(figures, model, rows):
    loss, tokens = reference(model, rows)
    text_bytes = sum(len(TOKENIZER.decode(row[1:], skip_special_tokens=True)) for row in rows)  # all ASCII
    assert figures["tokens"] == tokens
    assert figures["loss"] == pytest.approx(loss, abs=1e-5)
    assert figures["perplexity"] == pytest.approx(math.exp(loss), rel=1e-5)
    assert figures["bits_per_byte"] == pytest.approx(loss * tokens / math.log(2) / text_bytes, rel=1e-5)


def measured(keys, batch_size, sharded=False, **options):
    model = tiny_model(attention_dropout=0.5)
    if sharded:
        for module in [*model.model.layers, model]:
            fully_shard(module)
    result = evaluate(
        model, open_corpus(DataConfig(**keys), TOKENIZER).held_out, batch_size=batch_size, **options
    )
    assert all(module.training for module in model.modules())
    return result


def assert_all_figures(result, keys):
    model = tiny_model()
    assert_figures(result, model, rows_in(f"{keys['path']}/val"))
    for name in ("web", "code"):
        assert_figures(result["domains"][name], model, rows_in(f"{keys['path']}/val/{name}"))
    old = [token for row in rows_in(f"{keys['watch']['old']['path']}/val") for token in row]
    assert_figures(result["watch"]["old"], model, [old[at : at + 32] for at in range(0, len(old) - 1, 32)])


@pytest.mark.parametrize("batch_size", [1, 3])
def test_each_domain_and_the_whole_equal_the_reference(keys, batch_size):
    assert_all_figures(json.loads(json.dumps(measured(keys, batch_size))), keys)


def test_two_sharded_ranks_are_exact_on_sets_that_do_not_divide(keys, ranks):
    assert len(rows_in(f"{keys['path']}/val/web")) % 2 == 1
    first, second = ranks.run(measured, keys, 1, True)
    assert first == second
    assert_all_figures(first, keys)


def test_max_rows_takes_each_sets_first_rows(keys):
    figures = measured(keys, 4, max_rows=2)["domains"]["web"]
    assert_figures(figures, tiny_model(), rows_in(f"{keys['path']}/val/web")[:2])


@pytest.mark.parametrize("family", ["llama", "mistral", "qwen2", "qwen3"])
@pytest.mark.parametrize("attention", ["eager", "sdpa"])
def test_with_masking_a_packed_rows_loss_is_that_of_its_documents_alone(keys, family, attention):
    model = tiny_model(family)
    model.set_attn_implementation(attention)
    corpus = open_corpus(DataConfig(path=keys["path"], mask_documents=True), TOKENIZER)
    batch = next(iter(corpus.train_loader(global_batch_size=4, seed=0)))
    rows = batch["input_ids"].tolist()
    assert len(one_by_one(rows)) > 8
    alone, _ = reference(model, one_by_one(rows))
    assert model(**batch, use_cache=False).loss.item() == pytest.approx(alone, abs=1e-5)
    unmasked = model(input_ids=batch["input_ids"], labels=batch["labels"]).loss.item()
    assert unmasked != pytest.approx(alone, abs=1e-3)
    assert_figures(
        evaluate(model, corpus.held_out, batch_size=3), model, one_by_one(rows_in(f"{keys['path']}/val"))
    )


def test_the_command_measures_a_folders_held_out_rows(keys, model_dir, cli):
    for inside, split in [("", "val"), ("/val", "val"), ("/train/code", "train/code")]:
        result = json.loads(cli("perplexity", model_dir, keys["path"] + inside, "--json").out)
        assert_figures(result, tiny_model(), rows_in(f"{keys['path']}/{split}"))
    printed = cli("perplexity", model_dir, keys["path"] + "/train/code").out
    assert f"loss {result['loss']:.4f}  perplexity {result['perplexity']:.2f}" in printed


@pytest.mark.parametrize("batch_size", [1, 2, 3, 64])
@pytest.mark.parametrize("masked", [False, True])
def test_the_command_measures_text_to_its_last_token(tmp_path, model_dir, cli, masked, batch_size):
    texts = documents(4)
    tokens = stream_of(texts)
    assert len(tokens) % 50 > 1
    rows = [tokens[start : start + 50] for start in range(0, len(tokens), 50)]
    options = ["--seq-len", 50, "--batch-size", batch_size, "--json", *["--mask-documents"] * masked]
    result = json.loads(cli("perplexity", model_dir, save(tmp_path / "a.jsonl", jsonl(texts)), *options).out)
    assert_figures(result, tiny_model(), one_by_one(rows) if masked else rows)


@pytest.mark.parametrize("family", ["lfm2", "bloom"])
def test_the_command_masks_documents_in_a_model_that_reads_across_them(tmp_path, keys, cli, family):
    shape = dict(
        vocab_size=len(TOKENIZER),
        hidden_size=32,
        num_hidden_layers=2,
        num_attention_heads=4,
        initializer_range=0.3,
    )
    convolution = dict(num_key_value_heads=4, intermediate_size=48, layer_types=["conv", "full_attention"])
    model = AutoModelForCausalLM.from_config(
        AutoConfig.for_model(family, **shape, **(convolution if family == "lfm2" else {}))
    )
    assert not keeps_documents_apart(model.eval()) and keeps_documents_apart(tiny_model().eval())
    model.save_pretrained(tmp_path)
    TOKENIZER.save_pretrained(tmp_path)
    done = cli("perplexity", tmp_path, keys["path"], "--mask-documents", "--batch-size", 3, "--json")
    assert_figures(json.loads(done.out), model, one_by_one(rows_in(f"{keys['path']}/val")))


ROPES = {
    "longrope": dict(
        short_factor=[1.0, 1.0], long_factor=[4.0, 40.0], original_max_position_embeddings=12, factor=2.0
    ),
    "dynamic": dict(factor=8.0),
}


@pytest.mark.pinned
@pytest.mark.parametrize("batch_size", [1, 4])
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", [*ROPES, "opt", "bloom"])
def test_each_conversation_gets_the_loss_that_it_has_alone_in_any_batch(kind, packed, batch_size):
    def fresh():  # dynamic scaling remembers the longest sequence so far
        if kind in ROPES:
            context = 12 if kind == "dynamic" else 24
            return tiny_model(
                rope_scaling={"rope_type": kind, **ROPES[kind]},
                max_position_embeddings=context,
                initializer_range=0.3,
            )
        return tiny_model(model_type=kind, ffn_dim=40, word_embed_proj_dim=32, init_std=0.3)

    chats = [random_ids(1, length, seed=length)[0].numpy() for length in (22, 5, 16, 9, 7)]
    rows = [Row(chat, np.array([0])) for chat in chats]
    if packed:
        rows = [
            Row(np.concatenate(chats[n : n + 2]), np.array([0, len(chats[n])]), apart=True) for n in (0, 2)
        ]
        rows.append(Row(chats[4], np.array([0]), apart=True))
    alone = [reference(fresh(), [chat.tolist()]) for chat in chats]
    result = evaluate(fresh(), HeldOut({"chat": rows}), batch_size=batch_size)
    assert result["loss"] * result["tokens"] == pytest.approx(
        sum(loss * tokens for loss, tokens in alone), rel=1e-5
    )


def test_the_checksum_follows_the_rows_and_not_the_batch(keys):
    one, three = (measured(keys, size)["checksum"] for size in (1, 3))
    assert one == three != measured(keys, 3, max_rows=1)["checksum"]


def test_the_command_takes_a_run_or_a_checkpoint(recipes, shards, cli):
    run = recipes.finished()
    exported = AutoModelForCausalLM.from_pretrained(run.out / "hf")
    for model in (run.out, run.checkpoint(run.saved()[-1])):
        result = json.loads(cli("perplexity", model, shards, "--json").out)
        assert_figures(result, exported, rows_in(shards / "val"))
        assert result["loss"] != pytest.approx(run.log("evals")[0]["loss"], abs=1e-3)


def test_the_command_refuses_what_it_cannot_measure(tmp_path, keys, model_dir, cli):
    for message, arguments in {
        "no such file": [tmp_path / "absent"],
        "no text to measure": [save(tmp_path / "a.txt", "\n")],
        "line 1: not valid JSON": [save(tmp_path / "a.jsonl", "{oops")],
        "no held-out rows": [shards_of(tmp_path / "shards", model_dir, text=documents(3))],
        "no multiple or divisor": [keys["path"], "--seq-len", 7],
    }.items():
        ending = cli("perplexity", model_dir, *arguments)
        assert ending.code == 2 and message in ending.err

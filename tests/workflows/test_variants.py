"""`compare --variant`, on real runs of tiny models."""

import json
import math
import shlex
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoModelForCausalLM, PreTrainedTokenizerFast

from apex_composer.data.convert.pipeline import convert
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.passages import cut
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.timeline import Timeline
from tests.report.made_up import figure
from tests.tiny import made_up_text, tiny_model, tiny_tokenizer

ONCE = ("--lr", "1e-2", "--seeds", "1")


def byte_tokenizer():
    tokens = ["<s>", "</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({token: number for number, token in enumerate(tokens)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>")


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """A model of one layer that reads bytes, its shards of the usual text, and a text that neither model has."""
    folder = tmp_path_factory.mktemp("a variant with a long name " * 3, numbered=False)
    tiny_model(vocab_size=258, num_hidden_layers=1).save_pretrained(folder / "model")
    byte_tokenizer().save_pretrained(folder / "model")
    (folder / "a.txt").write_text(made_up_text(1, 620))
    (folder / "unseen.txt").write_text(made_up_text(5, 60)[::-1] + " Größe")
    options = dict(seq_len=32, val_tokens=200, workers=1)
    convert([str(folder / "a.txt")], tokenizer=str(folder / "model"), out=folder / "shards", **options)
    variant = f"model.name_or_path={folder / 'model'} data.path={folder / 'shards'}"
    return SimpleNamespace(model=folder / "model", variant=variant, text=folder / "unseen.txt")


def planned(cli, *arguments):
    result = cli("compare", *arguments, "--commands")
    assert result.code == 0, result.err
    return [read_draft(shlex.split(line)[2]).recipe() for line in result.out.splitlines()]


def test_variants_change_any_keys_and_get_equal_compute_unless_they_set_their_length(cli, recipes):
    variants = [
        "optimizer.name=muon optimizer.betas=[0.8, 0.9] method.name=full optimizer.lr=2e-2",
        "global_train_batch_size=16",
        "max_duration=6ba method.k=0.1",
    ]
    runs = planned(cli, recipes.new().recipe, "--seeds", "1", *(f"--variant={each}" for each in variants))
    own, muon, wide, half = runs[:4]
    assert [run.method.name for run in runs[:4]] == ["apex", "full", "apex", "apex"] and half.method.k == 0.1
    assert (own.optimizer.name, muon.optimizer.name, muon.optimizer.betas) == ("adamw", "muon", [0.8, 0.9])
    assert [run.optimizer.lr for run in runs[1::4]] == [1e-2, 2e-2, 4e-2]
    assert [run.max_duration for run in (own, muon, wide, half)] == ["12ba", "12ba", "6ba", "6ba"]


def test_the_baseline_is_the_first_method_or_a_first_variant_that_changes_nothing(cli, recipes):
    muon = "--variant=optimizer.name=muon"
    spelt = planned(cli, recipes.new().recipe, *ONCE, "--variant=optimizer.name=adamw", muon)
    beside = planned(cli, recipes.new().recipe, *ONCE, muon, "--method=full")
    assert [run.optimizer.name for run in spelt] == ["adamw", "muon"]
    assert [(run.method.name, run.optimizer.name) for run in beside] == [("full", "adamw"), ("apex", "muon")]


def test_another_tokenizer_is_refused_without_a_common_text(cli, recipes, other):
    run = recipes.new()
    result = cli("compare", run.recipe, "--variant", other.variant)
    assert result.code == 2 and "another tokenizer" in result.err and "--held-out FILE" in result.err
    assert list(run.recipe.parent.iterdir()) == [run.recipe]


def test_across_tokenizers_it_compares_bits_a_byte_of_the_same_text_at_equal_flops(
    cli, recipes, other, tmp_path
):
    arguments = [
        recipes.new().recipe,
        "method.name=full",
        "--variant",
        other.variant,
        *ONCE,
        "--out",
        tmp_path,
    ]
    result = cli("compare", *arguments, "--held-out", other.text, "--json")
    assert result.code == 0 and "does not record its tokenizer" not in result.err, result.err
    found, texts, flops = json.loads(result.out), [], []
    for run, tokenizer in zip(found["runs"], (tiny_tokenizer(), byte_tokenizer()), strict=True):
        config = tmp_path / "runs" / run["name"] / "config.yaml"
        again = (f"out_dir={tmp_path / str(len(texts))}", "keep_weights=true")
        assert cli("train", config, *again).code == 0
        model = AutoModelForCausalLM.from_pretrained(tmp_path / str(len(texts)) / "hf")
        recipe = read_draft(config).recipe()
        halves = open_folder(recipe.data.watch["held-out"].path, None).train
        ids = {
            name: [torch.from_numpy(rows[n].tokens)[None] for n in range(len(rows))]
            for name, rows in halves.items()
        }
        texts.append({name: [tokenizer.decode(row[0, 1:]) for row in rows] for name, rows in ids.items()})
        nats = sum(model(row, labels=row).loss.item() * (row.numel() - 1) for row in ids["report/text"])
        size = len("".join(texts[-1]["report/text"]).encode())
        assert run["loss"] == pytest.approx(nats / math.log(2) / size, rel=1e-5)
        multiplied = sum(p.numel() for name, p in model.named_parameters() if "embed" not in name)
        a_token = 6 * multiplied + 12 * model.config.num_hidden_layers * 32 * 32
        flops.append(a_token * Timeline(recipe, 32, None).total)
    assert texts[0] == texts[1] and found["unit"] == "bits a byte"
    assert "".join(texts[0]["tuning/text"] + texts[0]["report/text"]) == other.text.read_text()
    assert flops[0] == pytest.approx(flops[1], rel=0.03) and found["results"][1]["tokens"] > 12 * 256
    assert found["results"][1]["domains"]["text"]["verdict"] == "other text"

    (tmp_path / "else.txt").write_text(made_up_text(6, 60))
    result = cli("compare", *arguments, "--held-out", tmp_path / "else.txt")
    assert result.code == 2 and "`data.watch.held-out` is new" in result.err


@settings(deadline=None, max_examples=50)
@given(st.text(st.sampled_from("ba kö\n字🙂"), max_size=120))
def test_passages_join_to_the_text_and_fit_every_tokenizers_rows(text):
    readers = [(Encoder(tiny_tokenizer()), 8), (Encoder(byte_tokenizer()), 12)]
    passages = list(cut(text, readers))
    assert "".join(passages) == text and all(passages)
    for encoder, seq_len in readers:
        assert all(len(encoder.backend.encode(p, add_special_tokens=False)) < seq_len for p in passages)


def test_the_winner_is_written_as_the_real_run_and_the_page_plots_differences(cli, recipes, monkeypatch):
    run = recipes.new("max_duration=40ba", "scheduler.t_warmup=4ba", "method.name=full")
    crippled = "optimizer.eps=100.0"
    flags = ("--variant", "optimizer.eps=1e-6 global_train_batch_size=4", "--lr", "1e-2", "--budget", "8ba")
    monkeypatch.setattr("apex_composer.comparison.tuning.slack", lambda curve: 0)  # as if both were tuned
    result = cli("compare", run.recipe, *run.overrides, crippled, *flags, "--json")
    found, out = json.loads(result.out), run.out.with_name("out-compare")
    assert found["winner"]["method"] == "full optimizer.eps=1e-6 global_train_batch_size=4"
    real = read_draft(out / "winner.yaml").recipe()
    keys = ("max_duration=80ba", "scheduler.t_warmup=8ba", "global_train_batch_size=4", "optimizer.lr=1e-2")
    assert real == read_draft(run.recipe, [*run.overrides, *keys]).recipe()
    assert found["hours"] == pytest.approx(sum(each["seconds"] for each in found["runs"]) / 3600)

    page, better = (out / "report.html").read_text(), found["results"][1]
    assert better["progress"][0] == [0, 0] and better["progress"][-1] == [
        1,
        pytest.approx(better["difference"]["mean"]),
    ]
    assert figure(page, "Difference in loss during the run").count("<polyline") == 2
    assert figure(page, "Difference in loss, with").count("<polyline") == 1 and "Device hours" in page

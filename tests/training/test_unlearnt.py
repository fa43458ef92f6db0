"""Tokens that the model never learnt train, although the method freezes the embeddings."""

import json
import shutil
from unittest import mock

import pytest
import torch
from safetensors.torch import load_file
from streaming import LocalDataset
from torch.testing import assert_close
from transformers import AutoModelForCausalLM, AutoTokenizer

from apex_composer.data.convert.pipeline import convert
from apex_composer.planning import unlearnt
from apex_composer.planning.untouched import drawn_at_random
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.methods import method_of
from apex_composer.training.model.composer_model import CausalLM
from apex_composer.training.model.size import measure
from apex_composer.training.model.token_vectors import attach_token_vectors
from apex_composer.workflows.extend_vocab import extend_vocab
from tests.base_model import CHATS, FIN, GO, RESERVED, TEMPLATE, save_base, save_chats
from tests.data.chats import as_messages
from tests.runner import assert_equal_to_rounding, assert_identical, cut_back
from tests.tiny import VOCABULARY, random_ids, tiny_model, tiny_tokenizer
from tests.training.test_methods import SHARDED, VARIANTS
from tests.vocabulary import folders

LORA, BUDGET = "method={name: lora, rank: 2}", "method={trainable: 0.1}"


@pytest.fixture
def planned(cli, recipes):
    def plan(*keys):
        done = cli("plan", recipes.new().recipe, *keys, "--json")
        assert done.code == 0, done.err
        return json.loads(done.out)

    return plan


def changed_rows(run):
    base = load_file(f"{read_draft(run.recipe, run.overrides).recipe().model.name_or_path}/model.safetensors")
    tables = (key for key in base if "embed" in key or "lm_head" in key)
    return [(base[key] != run.weights()[key]).any(1).nonzero().flatten().tolist() for key in tables]


@pytest.mark.pinned
@pytest.mark.parametrize("whole_logits", [False, True])
@pytest.mark.parametrize("family", ["llama", "gemma2"])  # Gemma's are tied, scaled and capped
def test_the_vectors_get_the_gradients_of_their_rows_in_the_plain_model(family, whole_logits):
    ids, plain, frozen = random_ids(3), tiny_model(family), tiny_model(family).requires_grad_(False)
    tokens = sorted({int(ids[0, 3]), int(ids[1, 0]), int(ids[2, -1])})
    vectors = attach_token_vectors(frozen, tokens)
    tables = dict.fromkeys([plain.get_input_embeddings().weight, plain.get_output_embeddings().weight])
    with torch.no_grad():
        for table, trained in zip(tables, vectors, strict=True):
            table[tokens] *= 2
            trained *= 2
    wrapped = CausalLM(frozen)
    if whole_logits:
        wrapped._head_loss = None
    loss, expected = wrapped({"input_ids": ids, "labels": ids}), plain(ids, labels=ids).loss
    (loss + expected).backward()
    assert_close(loss, expected)
    assert_close([each.grad for each in vectors], [table.grad[tokens].flatten() for table in tables])


@pytest.mark.parametrize("method", [LORA, BUDGET])
def test_a_base_model_learns_to_end_its_turn(recipes, base_keys, method):
    keys = ("max_duration=30ba", "eval_interval=100ba", "optimizer={lr: 0.01, embedding_lr_scale: 5}")
    run = recipes.new(*base_keys(), method, *keys).train()
    model, tokenizer = (
        kind.from_pretrained(run.out / "hf") for kind in (AutoModelForCausalLM, AutoTokenizer)
    )
    ids = torch.tensor([tokenizer.apply_chat_template(as_messages(CHATS[0]), return_dict=False)])
    # With its row frozen, it could not be likelier than each of the other reserved tokens.
    assert ids[0, -1] == FIN and model(ids).logits[0, -2].softmax(-1)[FIN] > 0.9
    assert changed_rows(run) == [[GO, FIN], [GO, FIN]]


@pytest.mark.pinned
@pytest.mark.parametrize(
    ("method", "family"), [(LORA, "llama"), pytest.param(BUDGET, "qwen2", marks=pytest.mark.long)]
)
def test_they_resume_exactly_and_train_alike_on_two_ranks(recipes, base_keys, method, family):
    keys = (*base_keys(family), method, "save_interval=3ba")
    run = recipes.finished(*keys)
    assert FIN in changed_rows(run)[0]
    assert_identical(cut_back(run, 3, recipes).train(), run)
    if method == LORA:
        assert_equal_to_rounding(recipes.new(*keys, *SHARDED).train(2), run)
    else:
        assert_equal_to_rounding(cut_back(run, 3, recipes, "parallelism=ddp").train(2), run)


def test_frozen_weights_in_bf16_keep_their_exact_values_beside_the_vectors(recipes, base_keys):
    exact = recipes.finished(*base_keys("qwen2"), BUDGET, "save_interval=3ba")
    run = recipes.new(*exact.overrides, "parallelism=fsdp", "precision=amp_bf16").train(2)
    assert changed_rows(run) == [[GO, FIN]]
    assert run.column("loss") == pytest.approx(exact.column("loss"), rel=1e-2)


def test_a_run_that_began_without_them_goes_on_without_them(recipes, base_keys):
    with mock.patch("apex_composer.workflows.checking.unlearnt_tokens", return_value=()):
        old = recipes.new(*base_keys(), LORA, "save_interval=3ba").train()
    resumed = cut_back(old, 3, recipes).train()
    assert_identical(resumed, old)
    assert changed_rows(resumed) == [[], []]


def test_plan_names_them_and_counts_them_on_top_of_the_budget(cli, recipes, base_keys, planned):
    plan = planned(*base_keys(), LORA)
    assert plan["unlearnt_tokens"] == ["<go>", "<fin>"]
    # Seven projections in each of two layers, and two tokens in each of two tables.
    sides = 2 * (32 + 32) + 2 * (32 + 16) + 3 * (32 + 40)
    assert plan["parameters"]["trainable"] == 2 * 2 * sides + 2 * 2 * 32
    printed = cli("plan", recipes.new().recipe, *base_keys(), BUDGET, "optimizer.embedding_lr_scale=5").out
    assert "never learnt, so their vectors train too (2): <go>, <fin>" in printed
    assert "changes nothing" not in printed and "the nearest that the method has" not in printed
    assert planned(*base_keys(), "method.name=full")["unlearnt_tokens"] == []
    assert planned(LORA)["unlearnt_tokens"] == []


def test_plan_says_that_it_cannot_tell_without_the_weights(tmp_path, base_keys, planned):
    model = base_keys()[0].partition("=")[2]
    shutil.copytree(model, tmp_path / "model", ignore=shutil.ignore_patterns("*.safetensors"))
    assert planned(*base_keys(), LORA, f"model.name_or_path={tmp_path / 'model'}")["unlearnt_tokens"] is None


def test_a_template_s_token_counts_if_the_data_is_too_long_to_read(tmp_path, base_keys, planned, monkeypatch):
    rare = TEMPLATE + "{% if tools %}<spare3>{% endif %}"
    keys = (
        *base_keys(),
        LORA,
        f"data.path={save_chats(tmp_path / 'rare', base_keys()[0].partition('=')[2], rare)}",
    )
    assert planned(*keys)["unlearnt_tokens"] == RESERVED[:2]
    monkeypatch.setattr(unlearnt, "_SAMPLED_TOKENS", 64)
    assert planned(*keys)["unlearnt_tokens"] == [*RESERVED[:2], "<spare3>"]


@pytest.mark.parametrize("start", ["zero", "mean", "copy", "pieces", "sum", "words"])
def test_a_lone_token_that_was_added_to_a_model_is_found(tmp_path, planned, start):
    model, tokenizer = tiny_model("qwen2", vocab_size=VOCABULARY + 2), tiny_tokenizer()
    tokenizer.add_tokens(RESERVED[:2], special_tokens=True)
    table = model.get_input_embeddings().weight.data
    table += 0.2  # real tables lie away from zero
    pieces = table[tiny_tokenizer().encode("<fin>", add_special_tokens=False)]
    blends = {"pieces": pieces.mean(0), "sum": pieces.sum(0), "words": table[[40, 300]].mean(0)}
    table[FIN] = {"zero": 0, "mean": table.mean(0), "copy": table[7], **blends}[start]
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path / "model")
    keys = (
        f"model.name_or_path={tmp_path / 'model'}",
        f"data.path={save_chats(tmp_path / 'shards', tmp_path / 'model')}",
    )
    assert planned(*keys, LORA)["unlearnt_tokens"] == ["<fin>"]


@pytest.mark.parametrize("spread", [0.02, 1])
def test_a_vector_that_was_drawn_at_random_is_found_among_tokens_that_resemble_others(spread):
    random = torch.Generator().manual_seed(0)
    topics, noise = torch.randn(2, 400, 256, generator=random)
    table = 1 + topics[torch.arange(400) % 50] + noise
    table[399] = spread * noise[399]
    assert drawn_at_random(table, [397, 398, 399], 400) == {399}
    assert drawn_at_random(noise, [397, 398, 399], 400) == set()


@pytest.mark.parametrize(("stop", "moved", "named"), [(FIN, 0.15, False), (FIN, 0.03, True), (1, 0.15, True)])
def test_an_instruct_model_is_not_said_to_lack_the_tokens_that_its_tuning_has_moved(
    tmp_path, planned, stop, moved, named
):
    model = AutoModelForCausalLM.from_pretrained(save_base(tmp_path, "qwen2"))
    table = model.get_input_embeddings().weight.data
    usual = torch.cdist(table[:GO], table[:GO]).fill_diagonal_(9).amin(1).median()
    table[[GO, FIN]] += moved * usual * torch.nn.functional.normalize(torch.eye(2, 32) - 0.1)
    model.generation_config.eos_token_id = stop
    model.save_pretrained(tmp_path)
    (tmp_path / "chat_template.jinja").write_text(TEMPLATE)
    keys = (f"model.name_or_path={tmp_path}", f"data.path={save_chats(tmp_path / 'shards', tmp_path)}")
    assert planned(*keys, LORA)["unlearnt_tokens"] == (RESERVED[:2] if named else [])


@pytest.mark.parametrize("kind", ["like-llama3", "sentencepiece"])
def test_the_tokens_of_extend_vocab_are_found(tmp_path, planned, kind):
    (text := tmp_path / "text.txt").write_text(folders.foreign_text(0, 1500), encoding="utf-8")
    base, model = folders.save_base(tmp_path / "base", kind), str(tmp_path / "model")
    first = extend_vocab(str(base), [str(text)], tokens=40, out=model, max_chars=10**6)["first_new_id"]
    convert([str(text)], tokenizer=model, seq_len=32, out=tmp_path / "shards", val_tokens=0, workers=1)
    tokenizer = AutoTokenizer.from_pretrained(model)
    rows = LocalDataset(str(next((tmp_path / "shards" / "train").glob("*/index.json")).parent))
    new = {each for row in rows for each in row["tokens"].tolist() if each >= first}
    found = planned(f"model.name_or_path={model}", f"data.path={tmp_path / 'shards'}", LORA)[
        "unlearnt_tokens"
    ]
    assert len(new) > 20 and set(tokenizer.convert_tokens_to_ids(found)) == new


def test_a_new_run_on_a_checkpoint_s_weights_finds_them_there(recipes, base_keys, planned):
    parent = recipes.finished(*base_keys(), LORA, "save_interval=3ba")
    keys = (*base_keys(), BUDGET, f"load_path={parent.out}", "load_weights_only=true")
    assert planned(*keys)["unlearnt_tokens"] == ["<go>", "<fin>"]


def test_each_method_says_rightly_whether_it_freezes_the_embeddings(recipes):
    path = recipes.new().recipe
    for name in (
        "full",
        "lora",
        "relora",
        "s2ft",
        "hft",
        "rmt",
        "act_regu",
        "act_regu on slices",
        "large budget",
        "small budget",
    ):
        family, keys = VARIANTS[name]
        recipe = read_draft(path, [f"method={{{keys}}}"]).recipe()
        assert (
            method_of(recipe).freezes_embeddings()
            != measure(tiny_model(family).config, recipe).embeddings_train
        )

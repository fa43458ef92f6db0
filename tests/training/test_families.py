"""Families other than Llama's through `train`, with APEX, under a budget and with LoRA."""

import json

import pytest
import torch
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from apex_composer import apply_apex
from apex_composer.export.model_folder import export
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.training.attention.interface import Attention
from apex_composer.training.corpus import open_corpus
from apex_composer.training.model.composer_model import CausalLM
from apex_composer.training.model.logits import find_logit_transform
from tests import reference
from tests.data.bench import documents, shards_of
from tests.runner import assert_identical, cut_back, exported_logits
from tests.tiny import OTHER_FAMILIES, made_up_text, random_ids, save_tiny, tiny_model, tiny_tokenizer
from tests.training.speed.test_fast_paths import Operations, loss_and_gradients
from tests.training.test_methods import COMMON, SHARDED, assert_alike

METHODS = {
    "apex": "method={name: apex, lr_scale: 5}",
    "budget": "method={name: apex, trainable: 0.15}",
    "lora": "method={name: lora, trainable: 0.1}",
}
QUICK_ON_TWO_RANKS = {("gemma2", "apex"), ("phi3", "budget"), ("gpt_neox", "apex"), ("qwen3_5", "lora")}


def first_loss(recipes, folder):
    """By plain transformers."""
    corpus = open_corpus(DataConfig(path=str(recipes.shards)), tiny_tokenizer())
    loader = corpus.train_loader(global_batch_size=8, seed=0)
    ids = next(iter(loader))["input_ids"]
    loader.close()
    return AutoModelForCausalLM.from_pretrained(folder)(ids, labels=ids).loss.item()


def assert_invariants(recipes, tmp_path, folder, *keys):
    run = recipes.new(*COMMON, f"model.name_or_path={folder}", *keys, "save_interval=3ba")
    live = run.live_logits()

    assert run.column("loss")[0] == pytest.approx(first_loss(recipes, folder), rel=1e-5)
    before, *_, after = (line["loss"] for line in run.log("evals"))
    assert after < before - 0.005
    export(str(run.checkpoint(3)), tmp_path / "mid-stage", None)
    assert_close(exported_logits(tmp_path / "mid-stage"), live[3], atol=2e-5, rtol=1e-5)
    assert_close(exported_logits(run.out / "hf"), live[6], atol=2e-5, rtol=1e-5)
    assert_identical(cut_back(run, 3, recipes).train(), run)


@pytest.mark.parametrize("method", ["apex", "lora", pytest.param("budget", marks=pytest.mark.long)])
@pytest.mark.parametrize("family", OTHER_FAMILIES)
def test_it_has_transformers_loss_learns_exports_and_resumes(recipes, tmp_path, family, method):
    assert_invariants(recipes, tmp_path, recipes.model(family), METHODS[method])


@pytest.mark.parametrize(
    ("family", "method"),
    [
        pytest.param(family, method, marks=[] if (family, method) in QUICK_ON_TWO_RANKS else pytest.mark.long)
        for family in OTHER_FAMILIES
        for method in METHODS
    ],
)
def test_two_sharded_ranks_equal_one(recipes, family, method):
    alone = recipes.new(*COMMON, METHODS[method], family=family).train()
    assert_alike(recipes.new(*COMMON, METHODS[method], *SHARDED, family=family).train(2), alone)


@pytest.mark.parametrize(
    ("family", "keys"),
    [
        ("phi3", "name: s2ft, trainable: 0.05"),
        ("gpt_neox", "name: hft, trainable: 0.8"),
        ("qwen3_5", "name: act_regu, trainable: 0.1"),
    ],
)
def test_the_other_baselines_use_the_same_layout(recipes, tmp_path, family, keys):
    assert_invariants(recipes, tmp_path, recipes.model(family), f"method={{{keys}}}")


NO_SITES = {
    "gpt2": {"resid_pdrop": 0, "embd_pdrop": 0, "attn_pdrop": 0},
    "mamba": {"state_size": 4, "time_step_rank": 4, "intermediate_size": 64},
}


@pytest.mark.parametrize(
    ("model_type", "keys"),
    [
        ("gpt2", "name: relora, trainable: 0.1, t_rewarm: 1ba"),
        ("gpt2", "name: dora, trainable: 0.1"),
        ("mamba", "name: lora, trainable: 0.1"),
        ("mamba", "name: full"),
    ],
)
def test_a_model_without_sites_trains_whole_or_with_adapters(recipes, tmp_path, model_type, keys):
    folder = save_tiny(tmp_path / "model", model_type=model_type, **NO_SITES[model_type])
    assert_invariants(recipes, tmp_path, folder, f"method={{{keys}}}")


HEADS = {
    **{family: (family, {}) for family in OTHER_FAMILIES},
    "a head with a bias": ("llama", {"model_type": "phi"}),
    "a balancing loss": ("qwen3_moe", {"output_router_logits": True, "router_aux_loss_coef": 0.5}),
}


@pytest.mark.pinned
@pytest.mark.parametrize("family", ["gemma3", "gpt_neox"])
def test_padding_casts_no_votes_through_trainings_own_attention(family):
    model, ids = tiny_model(family), random_ids(2)
    expected = reference.count_votes(model, [ids[0], ids[1, :5]], 0.25)
    model.set_attn_implementation(Attention(16).register())
    handle, real = apply_apex(model, 0.25), torch.arange(16) < torch.tensor([[16], [5]])
    CausalLM(model)({"input_ids": ids, "labels": ids, "attention_mask": real.long()})
    assert handle.state_dict()["votes"] == expected


@pytest.mark.pinned
@pytest.mark.parametrize("name", HEADS)
def test_the_chunked_loss_equals_that_of_transformers(name):
    model, ids = tiny_model(HEADS[name][0], **HEADS[name][1]), random_ids(5, 60)
    expected, wrapped = loss_and_gradients(model, model(ids, labels=ids).loss), CausalLM(model)
    with Operations() as seen:
        loss = wrapped({"input_ids": ids, "labels": ids})
    assert_close(loss_and_gradients(model, loss), expected, atol=1e-5, rtol=1e-4)
    assert seen.logits == 256


def test_a_model_that_does_something_else_to_its_logits_keeps_them_whole():
    model, ids = tiny_model(), random_ids(2)

    class Sharpening(type(model)):
        def forward(self, input_ids, **options):
            output = super().forward(input_ids, **options)
            output.logits = output.logits * output.logits.abs()
            return output

    model.__class__ = Sharpening
    expected = torch.nn.functional.cross_entropy(
        model(ids).logits[:, :-1].flatten(0, 1), ids[:, 1:].flatten()
    )
    assert find_logit_transform(model) is None
    assert_close(CausalLM(model)({"input_ids": ids, "labels": ids}), expected)


@pytest.mark.parametrize(
    ("family", "sites", "left_out"),
    [
        ("qwen3_5", {"ffn": 2, "query": 1, "kv": 1}, "1 x linear_attn: it mixes tokens by a convolution"),
        ("qwen3_moe", {"query": 2, "kv": 2}, "2 x mlp: it is a mixture of experts"),
    ],
)
def test_plan_says_which_sites_a_hybrid_or_a_mixture_has(cli, recipes, family, sites, left_out):
    recipe = recipes.new(family=family).recipe
    assert left_out in cli("plan", recipe).out
    assert {
        site["kind"]: site["count"] for site in json.loads(cli("plan", recipe, "--json").out)["sites"]
    } == sites


def test_plan_counts_the_flops_of_the_experts_that_a_token_goes_to(cli, recipes):
    plan = json.loads(cli("plan", recipes.new(family="qwen3_moe").recipe, "--json").out)
    layer = (
        2 * 32 * 32 + 2 * 32 * 16 + 2 * 4 + 2 * 32 + 4 * 32 + 2 * 3 * 32 * 16
    )  # Q and O, K and V, norms, router
    assert plan["time"]["flops_a_token"] == 6 * (2 * layer + 320 * 32) + 12 * 2 * 32 * 32


@pytest.mark.parametrize("special", [True, False])
def test_a_token_beyond_the_embedding_is_refused_only_if_text_can_give_it(cli, recipes, tmp_path, special):
    folder, tokenizer = save_tiny(tmp_path / "model"), tiny_tokenizer()
    tokenizer.add_tokens(["<image>"], special_tokens=special)
    tokenizer.save_pretrained(folder)
    (tmp_path / "a.txt").write_text(made_up_text(1, 620) + " <image>")
    shards = tmp_path / "shards"
    cli(
        "convert",
        tmp_path / "a.txt",
        "--tokenizer",
        folder,
        "--seq-len",
        32,
        "--val-tokens",
        0,
        "--out",
        shards,
    )
    result = cli(
        "train",
        recipes.new().recipe,
        f"model.name_or_path={folder}",
        f"data.path={shards}",
        "max_duration=1ep",
    )
    assert (result.code, "Resize the embedding" in result.err) == ((0, False) if special else (2, True))


@pytest.mark.parametrize(("model_type", "leaks"), [("mpt", True), ("phi", False), ("qwen3_5_text", True)])
def test_a_model_that_cannot_keep_documents_apart_is_refused(cli, recipes, tmp_path, model_type, leaks):
    folder = (
        recipes.model("qwen3_5")
        if "qwen" in model_type
        else save_tiny(tmp_path / "model", model_type=model_type)
    )
    shards = shards_of(tmp_path / "text", folder, 128, 300, text=documents(60))
    keys = (
        f"model.name_or_path={folder}",
        f"data={{path: {shards}, mask_documents: true}}",
        "max_duration=1ba",
    )
    recipe = recipes.new().recipe
    result = cli("train", recipe, *keys, "method.name=full")
    assert (result.code, result.err.count("cannot keep the documents of a row apart")) == (2 * leaks, leaks)
    if leaks:  # The remedy works, in the same folder.
        assert cli("train", recipe, *keys, "method.name=full", "data.mask_documents=false").code == 0


@pytest.mark.pinned
@pytest.mark.parametrize("how", ["ddp", "fsdp"])
def test_experts_that_get_no_token_do_not_stop_two_ranks(recipes, tmp_path, how):
    folder = save_tiny(tmp_path, "qwen3_moe", num_experts=48, num_hidden_layers=1)
    keys = f"model.name_or_path={folder}", "max_duration=3ba", "global_train_batch_size=2"
    alone, run = recipes.new(*keys).train(), recipes.new(*keys, f"parallelism={how}").train(2)
    assert run.column("loss")[:2] == pytest.approx(alone.column("loss")[:2], rel=1e-5)


PER_LAYER = {
    "gemma3n_text": dict(
        intermediate_size=[40, 48], num_kv_shared_layers=0, activation_sparsity_pattern=[0.0, 0.0]
    ),
    "gemma4_text": dict(global_head_dim=16),
}


@pytest.mark.parametrize("model_type", PER_LAYER)
def test_layers_of_different_sizes_plan_and_train(cli, recipes, tmp_path, model_type):
    small = dict(head_dim=8, vocab_size_per_layer_input=320, hidden_size_per_layer_input=8)
    kinds = ["sliding_attention", "full_attention"]
    folder = save_tiny(tmp_path, model_type=model_type, layer_types=kinds, **small, **PER_LAYER[model_type])
    run = recipes.new(f"model.name_or_path={folder}", "max_duration=3ba")
    assert cli("plan", run.recipe, *run.overrides).code == 0
    assert run.train().column("loss")[0] == pytest.approx(first_loss(recipes, folder), rel=1e-5)

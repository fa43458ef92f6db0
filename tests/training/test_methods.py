"""One suite of invariants over every method and every option of APEX."""

import pytest
import torch
from torch.testing import assert_close

from apex_composer.export.model_folder import export
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.merging import names, variants
from apex_composer.training.methods import METHODS
from tests.runner import assert_identical, cut_back, exported_logits

# Each with a model family, so that biases, tied embeddings and both kinds of attention all take part.
VARIANTS = {
    "apex": ("llama", "name: apex"),
    "full": ("mistral", "name: full"),
    "lora": ("llama", "name: lora, trainable: 0.1, alpha: 8"),
    "dora": ("qwen2", "name: dora, trainable: 0.15"),
    "pissa": ("qwen3", "name: pissa, trainable: 0.1"),
    "relora": ("llama-mha", "name: relora, trainable: 0.15, t_rewarm: 1ba"),
    "s2ft": ("llama-biases", "name: s2ft, trainable: 0.05"),
    "hft": ("qwen2", "name: hft, trainable: 0.7"),
    "rmt": ("llama", "name: rmt"),
    "gmt": ("llama", "name: gmt"),
    "act_regu": ("qwen3", "name: act_regu, strength: 1.0"),
    "act_regu on slices": ("llama", "name: act_regu, trainable: 0.1"),
    "small budget": ("llama-biases", "trainable: 0.05"),
    "large budget": ("qwen2", "trainable: 0.8"),
    "budget with a start": ("mistral", "trainable: 0.2, start: 2ba, stages: 2"),
    "budget with k at 0": ("llama", "trainable: 0.2, k: 0"),
    "no operator": ("llama-mha", "trainable: 0.3, operator: none"),
    "dense": ("qwen3", "operator: dense"),
    "random": ("mistral", "selection: random"),
    "mean": ("llama", "selection: mean"),
    "gradient": ("qwen3", "selection: gradient"),
    "value_output": ("qwen2", "attention: value_output"),
    "gains": ("llama-biases", "gains: true"),
    "reset_optimizer": ("llama", "reset_optimizer: true"),
    "the authors' code": (
        "llama-mha",
        "trainable: 0.8, attention: value_output, gains: true, reset_optimizer: true, d_init: 1/d, rewarm: 1ba",
    ),
}
COMMON = ("max_duration=6ba", "optimizer.lr=5e-3", "optimizer.eps=1e-5", "save_interval=100ba")
SHARDED = ("parallelism=fsdp", "activation_checkpointing=true", "device_train_microbatch_size=2")


def test_the_suite_covers_every_method_that_a_recipe_can_name():
    offered = {name for variant in variants(Recipe, "method") for name in names(variant)}
    assert offered == set(METHODS) <= set(VARIANTS)


def units(run):
    keys = ("strong", "weak", "trained")
    return [
        [[site.get(key) for key in keys] for site in line.get("sites", {}).values()]
        for line in run.log("stages")
    ]


def assert_alike(run, expected):
    assert run.column("loss") == pytest.approx(expected.column("loss"), rel=1e-5)
    assert run.column("grad_norm") == pytest.approx(expected.column("grad_norm"), rel=1e-4)
    assert units(run) == units(expected)
    ours, theirs = (torch.cat([w.flatten() for w in each.weights().values()]) for each in (run, expected))
    # GMT and ReLoRA cut at a threshold, which rounding can put an element on either side of.
    allowed = 3 if "gmt" in str(run.overrides) or "relora" in str(run.overrides) else 0
    assert ((ours - theirs).abs() > 1e-4).sum() <= allowed


QUICK = {*METHODS, "small budget", "the authors' code"} - {"pissa", "rmt"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else pytest.mark.long) for name in VARIANTS]
)
def test_it_learns_exports_resumes_and_shards(recipes, tmp_path, name):
    family, keys = VARIANTS[name]
    settings = (*COMMON, f"method={{{keys}}}")
    run = recipes.new(*settings, "save_interval=1ba", family=family)
    live = run.live_logits()

    before, *_, after = (line["loss"] for line in run.log("evals"))
    assert after < before - 0.01
    assert before == pytest.approx(
        recipes.finished(*COMMON, "method.name=full", family=family).log("evals")[0]["loss"]
    )

    export(str(run.checkpoint(3)), tmp_path / "hf", None)
    assert_close(exported_logits(tmp_path / "hf"), live[3], atol=2e-5, rtol=1e-5)
    assert_close(exported_logits(run.out / "hf"), live[6], atol=2e-5, rtol=1e-5)

    resumed = cut_back(run, 3, recipes, family=family).train()  # mid-stage
    resumed = cut_back(resumed, 4, recipes, "save_interval=100ba", family=family).train()  # on a boundary
    assert resumed.column("seconds")[:3] == run.column("seconds")[:3]
    assert_identical(resumed, run)

    assert_alike(recipes.new(*settings, *SHARDED, family=family).train(2), run)


@pytest.mark.parametrize(
    "name",
    [
        "small budget",
        pytest.param("dora", marks=pytest.mark.long),
        "relora",
        pytest.param("gradient", marks=pytest.mark.long),
        pytest.param("gmt", marks=pytest.mark.long),
        pytest.param("act_regu", marks=pytest.mark.long),
    ],
)
def test_it_moves_from_ddp_to_bf16_fsdp(recipes, name):
    family, keys = VARIANTS[name]
    settings = (*COMMON, f"method={{{keys}}}")
    alone = recipes.new(*settings, family=family).train()
    run = recipes.new(*settings, "parallelism=ddp", "save_interval=3ba", family=family).train(2)
    assert_alike(run, alone)

    mixed = cut_back(run, 3, recipes, "parallelism=fsdp", family=family)
    config = mixed.out / "config.yaml"  # a resume refuses another precision
    config.write_text(config.read_text().replace("precision: auto", "precision: amp_bf16"))
    losses = mixed.train(2).column("loss")
    assert losses[:3] == run.column("loss")[:3]
    assert losses != run.column("loss") and losses == pytest.approx(run.column("loss"), rel=5e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("operator: none", "plain training"),
        ("k: 0, gains: true", "no operator"),
        ("trainable: 52", "2.4% is 0.024"),
        ("trainable: 0.52", "for its embeddings, its head and two FFN channels"),
        ("trainable: 0.001", "two FFN channels a layer"),
        ("name: lora, trainable: 0.001", "rank 1 takes"),
        ("name: pissa, trainable: 0.9", "singular values"),
        ("name: s2ft, trainable: 0.5", "Choose a share between"),
        ("name: hft, trainable: 0.3", "HFT trains the embeddings and the head"),
        ("name: lora, gains: true", "It belongs to `method.name: apex`"),
    ],
)
def test_what_cannot_work_is_refused_before_training(cli, recipes, keys, message):
    run = recipes.new()
    result = cli("train", run.recipe, f"method={{{keys}}}")
    assert result.code == 2 and message in result.err and not run.out.exists()

"""Muon, SOAP and the embeddings' rate through `train`."""

import json
from unittest import mock

import pytest
import torch
import torch.distributed.checkpoint as dcp
from safetensors.torch import load_file
from torch.testing import assert_close

from apex_composer.errors import UserError
from apex_composer.runs.folder import StoredConfig
from apex_composer.runs.recipe.keys import Optimizer
from apex_composer.training.checkpoints import tensors
from apex_composer.training.optimizer import build_optimizer
from tests.runner import assert_equal_to_rounding, assert_identical, cut_back
from tests.tiny import save_tiny, tiny_model

FSDP, LONG = "parallelism=fsdp", pytest.mark.long
APEX, BUDGET = "method={name: apex, stages: 2}", "method={name: apex, stages: 2, trainable: 0.2}"


def keys(name, *more):
    return (
        f"optimizer.name={name}",
        "optimizer.embedding_lr_scale=3",
        "max_duration=14ba",
        "save_interval=5ba",
        *more,
    )


@pytest.mark.parametrize("name", ["muon", "soap"])
@pytest.mark.parametrize(
    ("method", "world", "how"),
    [
        (APEX, 2, FSDP),
        (BUDGET, 1, "parallelism=ddp"),
        ("method={name: relora, trainable: 0.1, t_rewarm: 1ba}", 1, "parallelism=ddp"),
        pytest.param(APEX, 2, "parallelism=ddp", marks=LONG),
        pytest.param(BUDGET, 2, FSDP, marks=LONG),
    ],
)
def test_it_learns_and_resumes_bit_for_bit(recipes, name, method, world, how):
    run = recipes.finished(*keys(name, method, how), world=world)
    before, *_, after = (line["loss"] for line in run.log("evals"))
    assert after < before - 0.005
    assert_identical(cut_back(run, 5, recipes).train(world), run)  # SOAP renews its bases at batch 11


def test_with_muon_two_sharded_ranks_equal_one_and_a_run_moves_between_them(recipes):
    alone, sharded = (
        recipes.finished(*keys("muon", APEX)),
        recipes.finished(*keys("muon", APEX, FSDP), world=2),
    )
    assert_equal_to_rounding(sharded, alone)
    assert_equal_to_rounding(cut_back(alone, 5, recipes, FSDP).train(2), alone)


def test_with_soap_a_run_moves_between_rank_counts(recipes):
    """From the same bases. The first gradient leaves them open, so there rounding alone would choose others."""
    alone, sharded = (
        recipes.finished(*keys("soap", APEX)),
        recipes.finished(*keys("soap", APEX, FSDP), world=2),
    )
    moved = {
        alone: cut_back(alone, 10, recipes, FSDP).train(2),
        sharded: cut_back(sharded, 10, recipes).train(1),
    }
    for run, copy in moved.items():
        assert copy.column("loss") == pytest.approx(run.column("loss"), rel=1e-5)
    assert sharded.column("loss") == pytest.approx(alone.column("loss"), rel=2e-3)


def first_step(recipes, *overrides):
    run = recipes.new(
        "max_duration=1ba", "method={name: full}", "scheduler={name: constant, t_warmup: 0ba}", *overrides
    )
    start = load_file(recipes.model("llama") / "model.safetensors")
    return {name: weight - start[name] for name, weight in run.train().weights().items()}


def test_the_embeddings_and_the_head_alone_get_their_rate_and_the_layers_matrices_alone_get_muon(recipes):
    plain, changed = (
        first_step(recipes),
        first_step(recipes, "optimizer.name=muon", "optimizer.embedding_lr_scale=3"),
    )
    for name, step in changed.items():
        if "proj" in name:  # all of its singular values are near 1, times the rate and AdamW's usual size
            values = torch.linalg.svdvals(step) / (3e-3 * 0.2 * max(step.shape) ** 0.5)
            assert values.max() < 1.3 and values.median() > 0.6
        else:
            assert_close(step, plain[name] * (1 if "norm" in name else 3), atol=2e-7, rtol=1e-4)


@pytest.mark.parametrize("name", ["muon", "soap"])
@pytest.mark.parametrize("method", [APEX, BUDGET])
def test_plan_counts_the_state_that_a_checkpoint_holds(cli, recipes, name, method):
    run = recipes.finished(*keys(name, method, *([] if method == APEX else ["parallelism=ddp"])))
    stored = dcp.FileSystemReader(run.checkpoint(5) / "tensors/optimizer").read_metadata().state_dict_metadata
    held = sum(4 * each.size.numel() for key, each in stored.items() if key.startswith("optimizer."))
    plan = json.loads(cli("plan", run.recipe, *run.overrides, "--json").out)
    assert plan["memory"]["optimizer"] == pytest.approx(held, rel=0.005)


def test_a_branch_cannot_change_the_optimizer_but_its_weights_alone_can(recipes):
    parent = recipes.finished(*keys("muon", APEX))
    branch = recipes.new(*keys("soap", APEX), f"load_path={parent.checkpoint(5)}")
    with pytest.raises(UserError, match=r"`optimizer\.name` was.*load_weights_only"):
        branch.train()
    assert len(branch.changed("load_weights_only=true", "max_duration=2ba").train().column("loss")) == 2


def test_experts_that_the_other_stack_stored_under_muon_are_refused(recipes):
    run = recipes.new(
        "optimizer.name=muon", "max_duration=2ba", "method.stages=1", "save_interval=1ba", family="qwen3_moe"
    )
    foreign = {"optimizer.model.layers.0.block_sparse_moe.experts.0.w1.weight.momentum": torch.Size([16, 32])}
    copy, shapes = cut_back(run.train(), 1, recipes, family="qwen3_moe"), tensors._stored_shapes
    with (
        mock.patch.object(tensors, "_stored_shapes", lambda folder: shapes(folder) | foreign),
        pytest.raises(UserError, match="Finish it under that stack"),
    ):
        copy.train()


STACKED = {
    "gpt_oss": (dict(num_local_experts=4, num_experts_per_tok=2, head_dim=4), "proj_bias"),
    "cohere": (dict(use_qk_norm=True), "_norm.weight"),
    "mamba": (dict(state_size=4, time_step_rank=4), "A_log"),
}


@pytest.mark.pinned
@pytest.mark.parametrize("name", ["adamw", "muon", "soap"])
@pytest.mark.parametrize("family", STACKED)
def test_stacked_biases_and_gains_step_as_under_plain_adamw_without_decay(family, name):
    changes, ending = STACKED[family]
    model = tiny_model(model_type=family, pad_token_id=None, **changes)
    stacked = [p for key, p in model.named_parameters() if key.endswith(ending)]
    for parameter in model.parameters():
        parameter.data.normal_()
        parameter.grad = torch.randn_like(parameter)
    copies = [p.detach().clone() for p in stacked]
    for copy, parameter in zip(copies, stacked, strict=True):
        copy.grad = parameter.grad.clone()
    torch.optim.AdamW(copies, 0.1, (0.9, 0.95), weight_decay=0).step()
    settings = Optimizer(name=name, lr=0.1, weight_decay=1)
    build_optimizer(model, settings).step()
    assert {p.ndim for p in stacked} == {2}
    assert_close([p.detach() for p in stacked], copies)
    decaying = build_optimizer(model, settings, by_shape=True).param_groups[:2]
    assert set(stacked) <= {p for group in decaying if group["weight_decay"] for p in group["params"]}


def test_a_run_that_began_with_stacked_gains_as_matrices_goes_on_so(recipes, tmp_path, monkeypatch):
    model = save_tiny(tmp_path, model_type="cohere", pad_token_id=None, use_qk_norm=True)
    common = (f"model.name_or_path={model}", "method.name=full", "max_duration=3ba", "save_interval=2ba")
    old = recipes.new(*common, "optimizer={name: muon, weight_decay: 1}")

    def as_earlier_releases_stored_it(recipe, fingerprints, began_with):
        return StoredConfig(recipe, fingerprints, {key: began_with[key] for key in ("lanes", "name", "id")})

    with monkeypatch.context() as patched:
        patched.setattr("apex_composer.training.preparation.StoredConfig", as_earlier_releases_stored_it)
        patched.setattr("apex_composer.training.optimizer._elementwise", lambda model: set())
        old.train()
    assert_identical(cut_back(old, 2, recipes).train(), old)

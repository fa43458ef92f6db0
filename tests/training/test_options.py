"""What must hold of APEX, for each of its options, on one rank, under DDP and under FSDP."""

from unittest import mock

import pytest
from torch.testing import assert_close

from apex_composer.export.model_folder import export
from apex_composer.method.algorithm import ApexHandle
from apex_composer.runs.recipe.data_keys import DataConfig
from apex_composer.runs.recipe.loading import read_draft
from apex_composer.training.corpus import open_corpus
from tests import reference
from tests.runner import assert_identical, cut_back, exported_logits
from tests.tiny import tiny_model, tiny_tokenizer
from tests.training.test_methods import COMMON, VARIANTS, assert_alike

OPTIONS = [name for name, (_, keys) in VARIANTS.items() if name == "apex" or "name:" not in keys]


def new_run(recipes, name, *overrides):
    family, keys = VARIANTS[name]
    changes = ("optimizer.weight_decay=0.3", "scheduler={name: constant, t_warmup: 0ba}")
    return recipes.new(*COMMON, *changes, f"method={{{keys}, lr_scale: 3}}", *overrides, family=family)


def stages_of(run):
    """Train, and note each stage's units and D, beginning with those before the first selection."""
    stages, next_stage = [], ApexHandle.next_stage

    def noting(handle, optimizer):
        stages[:] = stages or [reference.stage_of(handle.expansions)]
        record = next_stage(handle, optimizer)
        stages.append(reference.stage_of(handle.expansions))
        return record

    with mock.patch.object(ApexHandle, "next_stage", noting):
        run.train()
    return stages


@pytest.mark.parametrize("name", OPTIONS)
def test_losses_norms_votes_and_weights_follow_the_dense_reference(recipes, name):
    run = new_run(recipes, name)
    idle, *stages = stages_of(run)
    options = read_draft(run.recipe, run.overrides).recipe().method.model_dump()
    loader = open_corpus(DataConfig(path=str(recipes.shards)), tiny_tokenizer()).train_loader(
        global_batch_size=8, seed=0
    )
    batches = [batch["input_ids"] for _ in range(2) for batch in loader][:6]
    loader.close()
    model, voter = tiny_model(VARIANTS[name][0]), tiny_model(VARIANTS[name][0])
    dense = reference.DenseTraining(model, options, eps=1e-5, weight_decay=0.3)
    dense.begin_stage(idle)
    firsts, figures, votes = [line["first_batch"] for line in run.log("stages")], [], [{}]
    for batch, ids in enumerate(batches, 1):
        if batch in firsts:
            dense.begin_stage(stages[firsts.index(batch)], reset=options["reset_optimizer"])
            votes.append({})
        voter.load_state_dict(dense.expanded(), strict=False)
        votes[-1] = reference.add_votes(votes[-1], reference.count_votes(voter, ids, options["k"]))
        rewarming = options["rewarm"] and batch in firsts[1:]
        figures.append(dense.step(ids, 2.5e-3 if rewarming else 5e-3, clip=1))

    assert run.column("loss") == pytest.approx([loss for loss, _ in figures], rel=1e-5)
    assert run.column("grad_norm") == pytest.approx([norm for _, norm in figures], rel=1e-4)
    assert_close(
        run.weights(), {name: w.detach() for name, w in dense.expanded().items()}, atol=1e-4, rtol=1e-4
    )
    if options["selection"] in ("votes", "random") and options["trainable"] == 1:  # a budget may lower K
        assert [{n: s["votes"] for n, s in line["sites"].items()} for line in run.log("stages")] == votes[1:]


@pytest.mark.parametrize("how", ["ddp", "fsdp"])
@pytest.mark.parametrize(
    "name",
    [name if name == "the authors' code" else pytest.param(name, marks=pytest.mark.long) for name in OPTIONS],
)
def test_on_two_ranks_it_equals_one_exports_its_live_logits_and_resumes(recipes, tmp_path, name, how):
    changes = (f"parallelism={how}", "device_train_microbatch_size=2", "save_interval=1ba")
    run, alone = new_run(recipes, name, *changes), new_run(recipes, name).train()
    live = run.live_logits(2)
    assert_alike(run, alone)
    assert run.log("evals")[0]["loss"] == pytest.approx(
        recipes.finished(*COMMON, "method.name=full", family=VARIANTS[name][0]).log("evals")[0]["loss"]
    )
    for batch in (3, 4):  # mid-stage, and on a boundary
        export(str(run.checkpoint(batch)), tmp_path / str(batch), None)
        assert_close(exported_logits(tmp_path / str(batch)), live[batch], atol=2e-5, rtol=1e-5)
    assert_identical(cut_back(run, 3, recipes, family=VARIANTS[name][0]).train(2), run)

"""The drift that every new run measures on its base model's own text."""

import json
import shutil
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close
from transformers import AutoModelForCausalLM

from apex_composer.evaluation.own_text.drawing import ModelWriter
from apex_composer.runs.verdict import before_and_after, got_worse
from apex_composer.workflows.sample.run import sample
from tests import ranks
from tests.report.made_up import rows as table_rows
from tests.runner import assert_identical, cut_back
from tests.sampling.models import ids_in, rows_in

ON = "measure_drift=true"
SHORT = ("max_duration=6ba", "save_interval=3ba", "eval_interval=3ba")
DROPOUT = "model.config_overrides={attention_dropout: 0.1}"


def drifts(run):
    return [line["watch"].get("drift", {}).get("loss") for line in run.log("evals")]


def plain_loss(model, shards):
    """The loss by plain transformers."""
    model = AutoModelForCausalLM.from_pretrained(model)
    losses = []
    for row in rows_in(shards):
        ids = torch.tensor(row.tokens)
        each = F.cross_entropy(model(ids[None]).logits[0, :-1], ids[1:], reduction="none")
        if row.loss_mask is not None:
            each = each[torch.tensor(row.loss_mask[1:]).bool()]
        losses += each.tolist()
    return sum(losses) / len(losses)


def assert_trained_alike(run, other):
    assert run.column("loss") == other.column("loss") and run.log("stages") == other.log("stages")
    assert_close(run.weights(), other.weights(), atol=0, rtol=0)


@pytest.fixture(scope="module")
def measured(recipes):
    """A run whose recipe does not have the key."""
    run = recipes.new(*SHORT, DROPOUT, "optimizer.lr=0.02")
    keys = json.loads(run.recipe.read_text())
    del keys["measure_drift"]
    run.recipe.write_text(json.dumps(keys))
    return run.train()


@pytest.mark.pinned
def test_a_run_measures_its_drift_unasked_and_trains_as_it_would_without(measured, recipes):
    first, _, last = drifts(measured)
    assert first == pytest.approx(plain_loss(recipes.model("llama"), measured.out / "drift"), rel=1e-5)
    assert last == pytest.approx(plain_loss(measured.out / "hf", measured.out / "drift"), rel=1e-5)
    without = recipes.finished(*measured.overrides)
    assert_trained_alike(measured, without)
    assert drifts(without) == [None] * 3 and not (without.out / "drift").exists()


def test_the_drift_stands_beside_the_gain_in_the_log_the_card_and_the_report(measured, cli):
    first, _, last = drifts(measured)
    result = cli("train", measured.recipe, *measured.overrides)
    line = f"Drift: {last - first:+.3f} nats a token on the base model's own text"
    assert line in result.out and line in (measured.out / "hf" / "README.md").read_text()
    assert (
        "has drifted" in result.err
        and "apex-composer sample" in result.err
        and "got worse on" not in result.err
    )
    head, summary = table_rows((measured.out / "report.html").read_text())[:2]
    assert (head[-1], summary[-1]) == ("Drift", f"{last - first:+.3f}")


def test_a_small_drift_gets_no_warning_and_a_user_s_set_of_that_name_is_no_drift():
    def evals(**more):
        losses = (2.0, 2.05)
        return [
            {"loss": None, "watch": {"drift": {"loss": each, "perplexity": 7, **more}}} for each in losses
        ]

    assert not got_worse(evals(sampled="text")) and "+0.050" in before_and_after(evals(sampled="text"))[0]
    assert "worse on `drift`" in got_worse(evals())[0] and before_and_after(evals())[0].startswith("Watched")


@pytest.mark.long
def test_resumes_and_branches_measure_the_same_text_without_making_it_again(measured, recipes, s3):
    uploaded = recipes.new(*measured.overrides, ON, f"save_folder={s3}/run").train()
    assert drifts(uploaded) == drifts(measured)
    shutil.rmtree(uploaded.out)
    with mock.patch.object(ModelWriter, "complete") as complete:
        resumed = cut_back(measured, 3, recipes, ON)
        shutil.rmtree(resumed.out / "drift")
        assert_identical(resumed.train(), measured)
        parent = f"load_path={measured.checkpoint(3)}"
        branch = recipes.new(*measured.overrides, ON, parent).train()
        assert drifts(branch) == drifts(measured)
        later = recipes.new(
            *SHORT, ON, f"load_path={s3}/run", "load_weights_only=true", "method.name=full"
        ).train()
        assert drifts(later)[0] == pytest.approx(drifts(measured)[-1], rel=1e-5)
    assert not complete.called
    for run in (resumed, branch, later):
        assert ids_in(run.out / "drift") == ids_in(measured.out / "drift")


def test_a_run_that_began_without_a_sample_goes_on_without(measured, recipes):
    without = recipes.finished(*measured.overrides)
    assert_identical(cut_back(without, 3, recipes, ON).train(), without)


def test_a_long_run_has_a_larger_sample_which_fits_the_model_s_context(recipes, monkeypatch):
    monkeypatch.setattr("apex_composer.training.callbacks.drift.SHORT_RUN_TOKENS", 3 * 8 * 32)
    run = recipes.new(ON, "max_duration=3ba").train()
    assert [len(ids) for ids in ids_in(run.out / "drift")] == [128] * 32


def test_the_runs_of_a_comparison_go_without(recipes, cli, tmp_path):
    grid = ("--method", "full", "--lr", "3e-3", "--seeds", "1", "--refine=0", "--out", tmp_path / "out")
    assert cli("compare", recipes.new().recipe, ON, "max_duration=3ba", *grid).code == 0
    (run,) = (tmp_path / "out" / "runs").iterdir()
    assert "drift" not in (run / "evals.jsonl").read_text()


def test_replay_from_the_sample_command_is_other_text(measured, recipes, tmp_path):
    own = ids_in(measured.out / "drift")
    sample(
        str(recipes.model("llama")),
        tokens=500,
        seq_len=len(own[0]),
        batch_size=len(own),
        out=tmp_path / "own",
    )
    assert not set(map(tuple, own)) & set(map(tuple, ids_in(tmp_path / "own")))


def test_a_chat_model_is_measured_on_its_answers(recipes, chat_model, base_keys):
    _, chats, _ = base_keys()
    run = recipes.new(*SHORT, ON, chats, f"model.name_or_path={chat_model}", "method.name=full").train()
    assert run.log("evals")[-1]["watch"]["drift"]["sampled"] == "conversations"
    assert drifts(run)[0] < 0.2
    assert drifts(run)[-1] == pytest.approx(plain_loss(run.out / "hf", run.out / "drift"), rel=1e-4)


def test_a_base_model_that_learns_chat_is_measured_on_text(recipes, base_keys, cli):
    run = recipes.new(*base_keys(), ON, "method={name: lora, rank: 2}").train()
    assert run.log("evals")[-1]["watch"]["drift"]["sampled"] == "text"
    result = cli("perplexity", run.out, run.out / "drift" / "train", "--json")
    assert json.loads(result.out)["loss"] == pytest.approx(drifts(run)[-1], rel=1e-4)


def test_what_the_user_has_under_that_name_is_left_alone(recipes, caplog):
    named = recipes.new(ON, "max_duration=3ba", f"data.watch.drift.path={recipes.shards}").train()
    last = named.log("evals")[-1]
    assert last["watch"]["drift"]["loss"] == pytest.approx(last["loss"]) and "is named `drift`" in caplog.text
    run = recipes.new(ON, "max_duration=3ba")
    shutil.copytree(recipes.shards, run.out / "drift")
    assert None not in drifts(run.train()) and ids_in(run.out / "drift") == ids_in(recipes.shards)


def _train_all(runs, failing):
    for run in runs:
        run.here()

    def fail_in_a_layer(writer, *arguments):
        def fail(*_):
            raise RuntimeError("no cache")

        with writer.model.model.layers[1].mlp.register_forward_hook(fail), torch.no_grad():
            writer.model(torch.zeros(1, 2, dtype=torch.long))

    with mock.patch.object(ModelWriter, "complete", fail_in_a_layer):
        failing.here()


@pytest.mark.long
def test_under_fsdp_the_sample_is_the_same_and_a_failure_to_make_it_changes_nothing(measured, recipes):
    keys = (*SHORT, "parallelism=fsdp")
    run, without, failing = recipes.new(*keys, ON), recipes.new(*keys), recipes.new(*keys, ON)
    ranks.run(_train_all, [run, without], failing)
    assert ids_in(run.out / "drift") == ids_in(measured.out / "drift")
    assert drifts(run)[-1] == pytest.approx(plain_loss(run.out / "hf", run.out / "drift"), rel=1e-5)
    assert_trained_alike(run, without)
    assert_identical(failing, without)


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        "full",
        "lora, rank: 2",
        "relora, rank: 2",
        "hft, trainable: 0.8",
        "rmt",
        "gmt",
        "s2ft, trainable: 0.1",
        "act_regu",
    ],
)
def test_every_method_starts_from_the_same_sample_and_trains_as_it_would_without(measured, recipes, method):
    keys = (*SHORT, f"method={{name: {method}}}")
    run = recipes.new(*keys, ON).train()
    assert drifts(run)[0] == pytest.approx(drifts(measured)[0], rel=1e-5)
    assert_trained_alike(run, recipes.new(*keys).train())

"""A project as the other commands see it."""

import json
import shutil
from unittest import mock

import pytest
from safetensors.torch import load_file
from torch.testing import assert_close

from apex_composer.runs.recipe.loading import read_draft
from apex_composer.runs.recipe.phases import read_phases
from apex_composer.training import trainer
from tests.phases.projects import phase, phases, whole
from tests.report.made_up import rows
from tests.runner import Run

NAMES = ["embeddings", "main", "anneal", "long", "chat"]


@pytest.fixture
def project(recipes, adaptation):
    return recipes.finished(
        *adaptation.keys, "save_num_checkpoints_to_keep=1", "save_interval=2ba", "measure_drift=true"
    )


def test_plan_costs_every_phase_as_it_then_trains(recipes, cli, project):
    fresh = recipes.new(*project.overrides)
    plan = json.loads(cli("plan", fresh.recipe, *fresh.overrides, "--json", "--gpus", "1").out)
    assert [each["name"] for each in plan["phases"]] == NAMES and not fresh.out.exists()
    assert plan["batches"] == 16 and plan["time"]["hours"] == sum(p["time"]["hours"] for p in plan["phases"])
    assert sum(each["tokens"] for each in plan["phases"][:3]) == whole(project).column("tokens")[9]
    rates = whole(project).column("lr")
    assert all(point["lr"] == rates[point["batch"] - 1] for each in plan["phases"] for point in each["lr"])
    tensors = [path for path in project.out.rglob("*") if path.suffix in (".distcp", ".safetensors")]
    assert plan["disk"]["total"] == pytest.approx(sum(path.stat().st_size for path in tensors), rel=0.3)
    assert "Phase       long: batches 11 to 13" in cli("plan", fresh.recipe, *fresh.overrides).out


@pytest.mark.parametrize("command", ["plan", "train"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("max_duration=100tok", "tokens cannot fix a batch"),
        ("global_train_batch_size=4000", "less than one batch"),
        ("data.weights={web: 1}", "has the domains"),
        ("method={rank: null, trainable: 1e-9}", "rank 1 takes"),
        ("model.config_overrides.num_hidden_layers=1", "changes the shape of the weights"),
        ("scheduler.t_warmup=4ba", "more than the 3 batches of `chat`"),
    ],
)
def test_a_wrong_last_phase_is_refused_before_anything_is_written(
    recipes, cli, adaptation, command, change, message
):
    run = recipes.new(*adaptation.keys, f"phases.chat.{change}")
    with mock.patch.object(trainer, "_load_model", side_effect=AssertionError):
        result = cli(command, run.recipe, *run.overrides)
    assert result.code == 2 and "Phase `chat`: " in result.err and message in result.err
    assert not run.out.exists()


def test_the_disk_must_hold_what_the_earlier_phases_leave(recipes, cli, monkeypatch):
    run = recipes.new(phases(("a", 3), ("b", 3), ("c", 3)), "save_num_checkpoints_to_keep=1")
    plan = json.loads(cli("plan", run.recipe, *run.overrides, "--json").out)
    free = plan["disk"]["total"] - 1
    assert free > max(each["disk"]["total"] for each in plan["phases"])
    monkeypatch.setattr(shutil, "disk_usage", lambda path: mock.Mock(free=free))
    assert "Phase `c`: `out_dir`" in cli("train", run.recipe, *run.overrides).err


def test_status_the_report_and_the_card_show_one_project(cli, project):
    status = json.loads(cli("status", project.out, "--json").out)
    assert (status["state"], status["batch"], status["model"]) == ("finished", 16, str(project.out / "hf"))
    assert [(each["name"], each["state"]) for each in status["phases"]] == [(n, "finished") for n in NAMES]
    assert [each["batch"] for each in status["held_out"]] == [13, 16]  # both on the conversations
    assert "anneal, to batch 10: finished" in cli("status", project.out).out

    evals = whole(project).log("evals")
    assert [line["batch"] for line in evals if line.get("at_start")] == [7, 10, 13]
    began = next(line for line in evals if line["batch"] == 13 and line.get("at_start"))
    change = f"{began['perplexity']:.2f} → {evals[-1]['perplexity']:.2f}"
    table = {row[0]: row for row in rows((project.out / "report.html").read_text())}
    assert table["out"][2:5] == ["full, apex, lora", "finished", "16"] and change in table["out"]
    assert table["chat"][3:5] == ["14 to 16", change] and table["embeddings"][1] == "embeddings"

    card = (project.out / "hf" / "README.md").read_text()
    assert "made from my-base. apex-composer trained it for 16 batches" in card
    assert all(f"- {name}: batches" in card and f"name: {name}" in card for name in NAMES)
    assert str(project.out.parent.parent) not in card and "began from a checkpoint" not in card
    config = (project.out / "hf" / "config.json").read_text()
    assert '"rope_theta": 500000.0' in config


def test_every_phase_measures_drift_on_the_sample_that_the_base_model_wrote(project):
    drifts = [line["watch"]["drift"] for line in whole(project).log("evals")]
    assert len({each["checksum"] for each in drifts}) == 1 and (project.out / "chat" / "drift").is_dir()
    assert (
        f"Drift: {drifts[-1]['loss'] - drifts[0]['loss']:+.3f}"
        in (project.out / "hf" / "README.md").read_text()
    )


def test_merge_steps_a_project_back_toward_its_real_base(cli, project, adaptation, tmp_path):
    result = cli("merge", project.out, "--keep", "0.5", "--out", tmp_path / "hf")
    assert result.code == 0, result.err
    base = load_file(adaptation.model / "model.safetensors")
    halfway = {name: (base[name] + weight) / 2 for name, weight in project.weights().items()}
    assert_close(Run(project.recipe, tmp_path).weights(), halfway)


def test_commands_take_a_project_as_its_last_model(recipes, cli, project, adaptation, tmp_path):
    assert cli("export", project.out, "--out", tmp_path / "hf").code == 0
    assert_close(Run(project.recipe, tmp_path).weights(), project.weights(), atol=0, rtol=0)
    assert "after batch 7 " in cli("export", project.out / "main", "--out", tmp_path / "main").out
    assert (
        "the run that it began from" in cli("export", project.out, "--adapter", "--out", tmp_path / "a").err
    )
    assert "only `train` writes there" in cli("export", project.out, "--out", project.out / "hf" / "a").err

    last = whole(project).log("evals")[-1]["loss"]
    measured = json.loads(cli("perplexity", project.out, adaptation.chats, "--json").out)
    assert measured["loss"] == pytest.approx(last, rel=1e-4)
    keys = (f"model.name_or_path={adaptation.model}", f"data.path={adaptation.chats}", "max_duration=3ba")
    branch = recipes.new(*keys, f"load_path={project.out}", "load_weights_only=true").train()
    assert branch.log("evals")[0]["loss"] == pytest.approx(last, rel=1e-4)


def test_compare_takes_one_phase_and_its_winner_is_the_whole_project(recipes, cli):
    project = recipes.new(phases(("a", 3), ("b", 3, {"scheduler": {}})), "method.name=full")
    grid = ("--method", "full", "--lr", "1e-3", "--seeds", "1", "--json")

    def compare(*flags):
        return cli("compare", project.recipe, *project.overrides, *grid, *flags)

    assert "Give --phase one of: a, b" in compare().err
    assert "`phases.b=null`" in compare("--phase", "b").err
    project.changed("phases.b=null").train()
    found = json.loads(compare("--phase", "b").out)

    winner = found["winner"]["recipe"]
    a, b = (each.recipe() for each in read_phases(read_draft(winner)))
    assert (a.optimizer.lr, b.optimizer.lr, b.load_path) == (3e-3, 1e-3, None)
    Run(winner, project.out).train()
    assert phase(project, "b").column("lr")[3] == 1e-3

"""Kills, signals and changes of plan, each followed by the same command."""

import json
import shutil
import signal
import time
from itertools import product
from unittest import mock

import pytest
from torch.testing import assert_close

from apex_composer.errors import RunPaused, UserError
from apex_composer.export import model_folder
from apex_composer.runs.project import Project
from apex_composer.training import trainer
from apex_composer.training.callbacks.steps import Steps
from apex_composer.workflows import phases as workflow
from tests.phases.projects import phase, phases, whole
from tests.runner import Run, assert_identical
from tests.training.checkpoints.test_branching import objects
from tests.training.checkpoints.test_kills import die, during

SAVING = ("save_interval=2ba", "save_num_checkpoints_to_keep=2")
TWO = phases(("a", 5), ("b", 7))
# Where a job is killed, and how the call's arguments show the phase.
PLACES = {
    "before it is opened": ((Project, "start_of"), lambda project, name, lock: name),
    "before its first batch": ((trainer, "_load_model"), lambda job, compiling: job.start.phase),
    "in its last batch": ((Steps, "after_loss"), lambda steps, state, logger: _ending(steps, state)),
    "before it is ended": ((workflow, "hand_over"), lambda timeline: timeline.course.name),
    "in its export": ((model_folder, "write_card"), lambda recipe, logs, *rest: _exporting(logs)),
}
NAMES = ["embeddings", "main", "anneal", "long", "chat"]
ONE_KILL = [("main", "in its last batch")]
EVERY_KILL = [*list(product(NAMES, list(PLACES)[:4]))[2:-1], ("chat", "in its export")]


def _ending(steps, state):
    if state.timestamp.batch.value + 1 == steps.timeline.total:
        return steps.timeline.course.name


def _exporting(checkpoint):
    return checkpoint.path.parent.parent.name  # The rehearsal has no phase's folder there.


def _killed_at(run, name, place, marker):
    def mark_and_die():
        marker.touch()
        die()

    where, phase_in = PLACES[place]
    during(run, 0, mark_and_die, where, lambda *arguments: phase_in(*arguments) == name)


@pytest.mark.parametrize(
    ("kills", "left"),
    [
        (ONE_KILL, {"embeddings": [3], "main": [6, 7]}),
        pytest.param(
            EVERY_KILL,
            {"embeddings": [3], "main": [7], "anneal": [10], "long": [13], "chat": [14, 16]},
            marks=pytest.mark.long,
        ),
    ],
    ids=["two phases", "five kinds of phase"],
)
def test_phases_survive_kills_in_and_between_them_on_two_ranks(
    recipes, ranks, adaptation, tmp_path, kills, left
):
    listed = phases(*adaptation.listed[: len(left)])
    keys = (*adaptation.common, listed, "parallelism=fsdp", "measure_drift=true", *SAVING)
    project = recipes.new(*keys)
    for number, (name, place) in enumerate(kills):
        marker = tmp_path / str(number)
        codes = ranks.Job(_killed_at, project, name, place, marker, world=2).wait()
        assert marker.exists() and -signal.SIGKILL in codes, (name, place)
        assert not (project.out / "hf").exists()
    project.train(2)

    assert_identical(whole(project), whole(recipes.finished(*keys, world=2)))
    assert all("drift" in line["watch"] for line in whole(project).log("evals"))
    assert {name: phase(project, name).saved() for name in left} == left
    assert list(project.out.rglob("model.safetensors")) == [project.out / "hf" / "model.safetensors"]


def paused(run, batch):
    ending = during(run, batch, lambda: signal.raise_signal(signal.SIGTERM))
    assert isinstance(ending, RunPaused)
    return ending


@pytest.mark.parametrize("first", [2, pytest.param(0, marks=pytest.mark.long)], ids=["once", "at each place"])
def test_a_project_resumes_from_its_bucket_on_an_empty_disk(recipes, s3, tmp_path, first):
    project = recipes.new(TWO, *SAVING, f"save_folder={s3}/saved")
    for batch, kept in [(3, ["a"]), (5, ["a"]), (8, ["a", "b"])][first:]:
        paused(project, batch)
        assert sorted(path.name for path in project.out.iterdir() if path.is_dir()) == kept
        seconds = whole(project).column("seconds")
        shutil.rmtree(project.out)
    with pytest.raises(UserError, match=r"In phase `a` of .*`max_duration` was"):
        project.changed("phases.a.max_duration=4ba").train()
    project.train()

    assert_identical(whole(project), whole(recipes.finished(TWO)))
    assert whole(project).column("seconds")[:8] == seconds and not (project.out / "a").exists()
    uploaded = {"/".join(key.split("/")[1:3]) for key in objects(s3) if "checkpoint.json" in key}
    assert uploaded == {"a/ba000005", "b/ba000010", "b/ba000012"}
    model_folder.export(f"{s3}/saved", tmp_path / "hf", None)
    assert_close(Run(project.recipe, tmp_path).weights(), project.weights(), atol=0, rtol=0)


def test_a_signal_and_the_time_limit_stop_the_whole_project(recipes, cli, monkeypatch):
    project = recipes.new(phases(("a", 2), ("b", 2), ("c", 8)))
    assert "before phase `b`, on a signal" in str(paused(project, 2))
    status = json.loads(cli("status", project.out, "--json").out)
    assert (status["state"], status["batch"], status["batches"], status["model"]) == ("paused", 2, 12, None)
    assert [each["state"] for each in status["phases"]] == ["finished", "waiting", "waiting"]

    clock, skew = time.monotonic, [0]
    monkeypatch.setattr(time, "monotonic", lambda: clock() + skew[0])
    ending = during(project.changed("time_limit=1h"), 4, lambda: skew.insert(0, 3600))
    assert "before phase `c`, at `time_limit`" in str(ending) and not (project.out / "c").exists()
    assert_close(project.train().weights(), recipes.finished().weights(), atol=0, rtol=0)


def test_only_a_phase_that_has_not_begun_may_change(recipes, adaptation):
    project = recipes.new(TWO)
    paused(project, 2)
    for change, message in [
        ("phases.a.max_duration=6ba", 'In phase `a` .*was "5ba" and is now "6ba"'),
        ("optimizer.lr=1", "In phase `a` .*`optimizer.lr`"),
        (phases(("other", 5), ("b", 7)), "has begun the phases a, so they come first"),
    ]:
        with pytest.raises(UserError, match=message):
            project.changed(change).train()
    with mock.patch.object(trainer, "_load_model", wraps=trainer._load_model) as load:
        load.side_effect = [mock.DEFAULT, MemoryError]
        with pytest.raises(MemoryError):
            project.train()
    smaller = project.changed("phases.b.global_train_batch_size=4", "phases.b.max_duration=2ba").train()
    assert whole(smaller).column("tokens")[4:] == [1280, 1408, 1536]
    with pytest.raises(UserError, match="a has finished on other shards"):
        smaller.changed(f"phases.a.data.path={adaptation.text}").train()


def test_phases_are_added_to_a_finished_project_and_its_model_is_kept(recipes, cli):
    project = recipes.new(phases(("a", 3))).train()
    first = project.weights()
    assert "is already finished" in cli("train", project.recipe, *project.overrides).out
    longer = project.changed(phases(("a", 3), ("b", 3)))
    with mock.patch.object(trainer, "_load_model", side_effect=MemoryError), pytest.raises(MemoryError):
        longer.train()
    assert not (project.out / "hf").exists() and "dead" in cli("status", project.out).out
    assert_close(project.train().weights(), first, atol=0, rtol=0)  # without the added phase again

    longer.train()
    assert_close(phase(project, "a").weights(), first, atol=0, rtol=0)
    assert whole(longer).column("lr")[3:] == whole(longer).column("lr")[:3]
    assert not longer.weights()["lm_head.weight"].equal(first["lm_head.weight"])
    with pytest.raises(UserError, match="has begun the phases a, b"):
        project.train()


@pytest.mark.long
def test_a_moved_project_needs_no_earlier_phase(recipes):
    project = recipes.new(TWO)
    paused(project, 7)
    moved = Run(
        project.recipe, project.out.with_name("moved"), (TWO, f"out_dir={project.out.with_name('moved')}")
    )
    project.out.rename(moved.out)
    shutil.rmtree(moved.out / "a")
    with pytest.raises(UserError, match=r"is a phase\. Train its project's recipe"):
        Run(moved.out / "b" / "config.yaml", moved.out).train()
    assert_identical(whole(moved.train()), whole(recipes.finished(TWO)))


def test_without_kept_weights_no_phase_leaves_any(recipes, cli):
    project = recipes.new(phases(("a", 2), ("b", 2)), "keep_weights=false").train()
    assert not list(project.out.rglob("*.distcp")) and not list(project.out.rglob("hf"))
    assert json.loads(cli("status", project.out, "--json").out)["state"] == "finished"
    assert "keep_weights: false" in cli("export", project.out, "--out", project.out.parent / "hf").err

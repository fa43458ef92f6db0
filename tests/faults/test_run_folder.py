"""What a run folder says about its run, wherever it is moved and whoever else wants it."""

import json
import shutil
import signal
from pathlib import Path
from unittest import mock

import pytest

from apex_composer.runs.folder import RunFolder
from apex_composer.training.callbacks import live_report
from tests.runner import Run, assert_identical, cut_back
from tests.test_stored import STORED
from tests.training.checkpoints.test_kills import _waits, during
from tests.training.test_bad_steps import planted


def test_a_finished_run_refuses_other_data_and_wishes_that_it_cannot_meet(
    cli, recipes, many_shards, tmp_path
):
    run = recipes.finished()
    for override, message in {
        f"data.path={many_shards}": "on other shards",
        f"data.mix.more={{path: {many_shards}, proportion: 0.5}}": "on other shards",
        f"data.path={tmp_path / 'nowhere'}": "no such folder",
        f"data.watch.new.path={many_shards}": "without `data.watch.new`",
        "save_folder=s3://bucket/late": "without copying its checkpoints",
        "export_dtype=bfloat16": "--dtype bfloat16",
    }.items():
        result = cli("train", run.recipe, override)
        assert result.code == 2 and message in result.err and "finished." not in result.out, override
    moved = shutil.copytree(recipes.shards, tmp_path / "moved")
    assert cli("train", run.recipe, f"data.path={moved}").code == 0


def test_a_finished_run_outlives_its_shards_and_its_weights(cli, recipes, many_shards, tmp_path):
    shards = shutil.copytree(recipes.shards, tmp_path / "shards")
    run = recipes.new(f"data.path={shards}", "max_duration=3ba", "optimizer.weight_decay=0.1").train()
    logged = run.log("metrics")
    for folder in (shards, run.out / "hf", run.out / "checkpoints"):
        shutil.rmtree(folder)
    result = cli("train", run.recipe, *run.overrides[:2])
    assert result.code == 0 and "no longer in its folder" in result.out and run.log("metrics") == logged
    assert "leaves out `optimizer.weight_decay`" in result.err

    shutil.copytree(many_shards, shards)
    assert "on other shards" in cli("train", run.recipe, *run.overrides).err


def test_an_older_run_that_has_lost_its_weights_is_not_trained_again(cli, recipes):
    run = cut_back(recipes.finished(), 0, recipes)
    (run.out / "status.json").unlink()
    config = run.out / "config.yaml"
    config.write_text(config.read_text().partition("began_with:")[0].replace("format: 7", "format: 3"))
    result = cli("train", run.recipe)
    assert (
        result.code == 2 and "its weights are no longer there" in result.err and len(run.log("metrics")) == 12
    )


@pytest.mark.parametrize("keep", ["keep_weights=true", "keep_weights=false"])
def test_a_job_that_is_overtaken_during_its_imports_finds_the_run_finished(cli, recipes, keep):
    done, locked = recipes.finished(keep), RunFolder.locked
    run = recipes.new(keep)

    def overtaken(folder):
        if not folder.path.exists():
            shutil.copytree(done.out, folder.path, symlinks=True)
        return locked(folder)

    with mock.patch.object(RunFolder, "locked", overtaken):
        result = cli("train", run.recipe, keep)
    assert result.code == 0 and "already finished" in result.out and run.log("metrics") == done.log("metrics")


@pytest.mark.parametrize("tool", ["follows links", "link alone", "link as text"])
def test_a_copy_by_ordinary_tools_resumes_in_its_new_place(recipes, tmp_path, tool):
    run = recipes.new()
    during(run, 5, lambda: signal.raise_signal(signal.SIGTERM))
    copy = Run(tmp_path / "copy" / "config.yaml", tmp_path / "copy")
    shutil.copytree(run.out, copy.out, copy_function=shutil.copyfile)
    if tool == "link alone":
        shutil.rmtree(copy.checkpoint(5))
    if tool == "link as text":
        shutil.rmtree(copy.out / "checkpoints" / "latest")
        (copy.out / "checkpoints" / "latest").write_text("ba000005")

    assert_identical(copy.train(), recipes.finished())
    assert copy.column("seconds")[:5] == run.column("seconds") and run.saved() == [5]
    assert (copy.out / "checkpoints" / "latest").resolve() == copy.checkpoint(12)
    assert RunFolder(copy.out).stored().began_with == RunFolder(run.out).stored().began_with


def test_a_refused_run_closes_its_lock_before_it_removes_its_folder(cli, recipes):
    run, remove, still_open = recipes.new("data.path=nowhere"), shutil.rmtree, []

    def as_on_nfs(path, **options):
        if path == run.out:
            still_open.extend(
                link for link in Path("/proc/self/fd").iterdir() if link.resolve().parent == run.out
            )
        remove(path, **options)

    with mock.patch.object(shutil, "rmtree", as_on_nfs):
        assert cli("train", run.recipe, *run.overrides).code == 2
    assert not still_open and not run.out.exists()


def test_status_follows_a_run_through_its_life(cli, recipes, ranks, tmp_path):
    run = recipes.new("save_interval=2ba", "max_bad_steps=1")

    def status(*keys):
        found = json.loads(cli("status", run.out, "--json").out)
        return tuple(found[key] for key in ("state", "batch", "saved_batch", *keys))

    assert cli("status", run.out).code == 2
    job = ranks.Job(_waits, run, tmp_path / "waiting", tmp_path / "never", world=1)
    try:
        while not (tmp_path / "waiting").exists() and job.processes[0].is_alive():
            job.processes[0].join(0.05)
        assert status("batches") == ("running", 2, 2, 12)
        assert f"running (process {job.processes[0].pid} on" in cli("status", run.out).out
    finally:
        job.kill()
    assert status("seconds_left") == ("dead", 2, 2, pytest.approx(5 * sum(run.column("seconds"))))

    during(run, 7, lambda: signal.raise_signal(signal.SIGTERM))
    first, last = ({"batch": line["batch"], "loss": line["loss"]} for line in run.log("evals"))
    assert status("held_out") == ("paused", 7, 7, [first, last])
    assert "unfinished" in (run.out / "report.html").read_text()

    failing = cut_back(run, 7, recipes)
    with pytest.raises(Exception, match="in a row"):
        planted(failing, "loss", [1])
    assert "dead\nReason      1 steps in a row" in cli("status", failing.out).out

    run.train()
    assert status("seconds_left", "model") == ("finished", 12, 12, 0, str(run.out / "hf"))
    assert "unfinished" not in (run.out / "report.html").read_text()


def test_status_knows_a_finished_run_whose_model_was_moved_away(cli, recipes, tmp_path):
    copy = shutil.copytree(recipes.finished().out, tmp_path / "run", ignore=shutil.ignore_patterns("hf"))
    assert json.loads(cli("status", copy, "--json").out)["state"] == "finished"
    assert "is a checkpoint" in cli("status", copy / "checkpoints" / "ba000012").err
    shutil.rmtree(copy / "checkpoints")
    (copy / "status.json").unlink()
    assert json.loads(cli("status", copy, "--json").out)["state"] == "finished"


def test_status_reads_a_run_of_an_earlier_release(cli):
    assert "paused\nProgress    batch 3 of 6 (50%)" in cli("status", STORED / "v1" / "apex").out


def test_a_report_that_cannot_be_refreshed_is_one_warning(cli, recipes):
    with mock.patch.object(live_report, "write_report", side_effect=OSError("no room")) as refresh:
        result = cli("train", recipes.new().recipe, "max_duration=4ba", "eval_interval=1ba")
    assert result.code == 0 and refresh.call_count == 3 and result.err.count("no room") == 1

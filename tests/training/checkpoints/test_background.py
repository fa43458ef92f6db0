"""Saves that are still in flight while training goes on, and whatever ends the run meanwhile."""

import json
import os
import shutil
import signal
import threading
import time
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import boto3
import pytest
import torch
import torch.distributed.checkpoint.filesystem as dcp_files

from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.files import storage
from apex_composer.runs.checkpoints import open_checkpoint
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.remote import RemoteStore
from apex_composer.training.checkpoints import checkpointer, host_memory, uploads
from apex_composer.training.checkpoints.background import Background
from apex_composer.training.checkpoints.checkpointer import Checkpointer
from tests.runner import assert_identical, cut_back
from tests.training.checkpoints.test_kills import DROPOUT, LAYOUTS, die, during, saves_in_flight
from tests.training.test_bad_steps import planted

ONE, TWO = LAYOUTS
PLACES = {"write": (dcp_files, "_write_item"), "upload": (RemoteStore, "upload_part")}


@contextmanager
def held_up(run, batch, place="write", then=lambda: None):
    """Hold the save of `batch` at its first tensor, or before its upload, until training waits for it."""
    hold = SimpleNamespace(reached=threading.Event(), released=threading.Event(), until_batch=None)
    original, wait, save = getattr(*PLACES[place]), Background.wait, Checkpointer._begin
    current = [None]

    def saving(saver, state, *arguments):
        current[0] = state.timestamp.batch.value
        return save(saver, state, *arguments)

    def holding(*arguments, **options):
        if current[0] == batch and not hold.reached.is_set():
            hold.reached.set()
            assert hold.released.wait(120)
            then()
        return original(*arguments, **options)

    def waiting(background):
        while background.busy and not hold.released.is_set():
            if hold.reached.wait(0.01):
                hold.until_batch = run.column("batch")[-1]
                hold.released.set()
        wait(background)

    with (
        mock.patch.object(Checkpointer, "_begin", saving),
        mock.patch.object(*PLACES[place], holding),
        mock.patch.object(Background, "wait", waiting),
    ):
        yield hold


def threads():
    return set(Path("/proc/self/task").iterdir())


def _trained_past(run, place):
    before = threads()  # by number, since a thread that has just started has no name yet
    with held_up(run, 4, place) as hold:
        run.here()
    of_gloo = sum("gloo" in (thread / "comm").read_text() for thread in threads() - before)
    return hold.until_batch, len(saves_in_flight()), of_gloo


@pytest.mark.parametrize(("world", "how", "place"), [(*ONE, "upload"), (2, "parallelism=ddp", "write")])
def test_training_goes_on_past_a_slow_save_which_still_holds_its_own_batch(
    recipes, ranks, s3, world, how, place
):
    run = recipes.new(how, DROPOUT, "save_interval=4ba", f"save_folder={s3}/saved")
    assert ranks.run(_trained_past, run, place, world=world) == [(8, 0, 0)] * world

    kept = RunFolder(run.checkpoint(4))
    for name in ("metrics", "evals", "stages"):
        assert kept.read(name) == [line for line in run.log(name) if line["batch"] <= 4]
    assert storage.read_bytes(f"{s3}/saved/ba000004/metrics.jsonl") == kept.log("metrics").read_bytes()
    assert RemoteStore(f"{s3}/saved").newest() == "ba000012"
    assert_identical(cut_back(run, 4, recipes, "save_folder=null").train(world), run)


def _killed_while_saving(run, victim):
    with held_up(run, 6) as hold:
        if int(os.environ["RANK"]) == victim:
            during(run, 9, lambda: hold.reached.wait(120) and die(), overlap=True)
        else:
            hold.released.set()
            run.here()


@pytest.mark.parametrize(("world", "how"), LAYOUTS)
def test_a_kill_during_a_background_save_hangs_no_rank_and_resumes_bit_for_bit(recipes, ranks, world, how):
    run = recipes.new(how, DROPOUT, "save_interval=3ba", "save_num_checkpoints_to_keep=1")
    job = ranks.Job(_killed_while_saving, run, world - 1, world=world)
    for process in job.processes:
        process.join(120)  # with no launcher to end it, the other rank must notice by itself
    assert job.wait(0) == [1] * (world - 1) + [-signal.SIGKILL]
    assert run.saved() == [3] and run.column("batch")[-1] == 8

    assert_identical(run.train(world), recipes.finished(how, DROPOUT, world=world))
    assert sorted(path.name for path in (run.out / "checkpoints").iterdir()) == ["ba000012", "latest"]


def test_a_signal_pauses_only_once_both_saves_are_whole_and_uploaded(recipes, s3):
    run = recipes.new("save_interval=4ba", f"save_folder={s3}/saved")
    with held_up(run, 4, "upload") as hold:
        ending = during(run, 6, lambda: signal.raise_signal(signal.SIGTERM), overlap=True)

    assert isinstance(ending, RunPaused) and hold.until_batch == 6
    assert run.saved() == [4, 6] and not saves_in_flight()
    remote = RemoteStore(f"{s3}/saved")
    assert remote.newest() == "ba000006" and remote.download("ba000004", run.out / "copy").batch == 4


def test_the_time_limit_allows_for_the_save_in_flight(recipes, monkeypatch):
    clock, skew = time.monotonic, [0]
    monkeypatch.setattr(time, "monotonic", lambda: clock() + skew[0])
    run = recipes.new("save_interval=4ba", "time_limit=1h")
    with held_up(run, 4):
        # 2,600 seconds are then left: enough for a batch and a save of 1,000 each, but not for two saves.
        ending = during(run, 5, lambda: skew.insert(0, 1000), overlap=True)
    assert "after batch 5 of 12, at `time_limit`" in str(ending) and run.saved() == [4, 5]


def test_a_save_in_flight_outlives_bad_steps_and_the_launchers_sigterm(recipes):
    run = recipes.new("save_interval=4ba", "max_bad_steps=2")
    with (
        held_up(run, 4, then=lambda: os.kill(os.getpid(), signal.SIGTERM)) as hold,
        pytest.raises(RunFailed, match="2 steps in a row"),
    ):
        planted(run, "loss", [5, 6])
    assert hold.until_batch == 6 and not saves_in_flight()
    assert_identical(run.train(), recipes.finished())
    assert run.saved() == [4, 8, 12]


def test_a_run_that_keeps_no_weights_ends_its_save_before_it_drops_them(recipes):
    run = recipes.new("save_interval=10ba", "keep_weights=false")
    with held_up(run, 10) as hold:
        run.train()
    assert hold.until_batch == 12 and not (run.out / "checkpoints").exists()


def _interrupted_twice(run, place):
    def interrupt_twice():
        assert hold.reached.wait(120)
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    with held_up(run, 4, place) as hold:
        during(run, 5, interrupt_twice, overlap=True)


@pytest.mark.parametrize("place", ["write", pytest.param("upload", marks=pytest.mark.long)])
def test_a_second_ctrl_c_ends_the_process_though_a_save_is_stuck(recipes, ranks, s3, place):
    run = recipes.new("save_interval=2ba", f"save_folder={s3}/saved")
    assert ranks.Job(_interrupted_twice, run, place, world=1).wait(100) == [
        130
    ]  # it is stuck for 120 seconds
    assert run.saved() == ([2] if place == "write" else [2, 4])
    assert RemoteStore(f"{s3}/saved").newest() == "ba000002"
    assert_identical(run.train(), recipes.finished())
    assert not list(run.out.rglob("*.partial"))


def _upload_fails(run):
    def refuse():
        if os.environ["RANK"] == "1":
            raise UserError("The bucket is gone.")

    with held_up(run, 4, "upload", then=refuse) as hold, mock.patch.object(uploads.log, "warning") as warning:
        hold.released.set()
        run.here()
    return [call.args[1] for call in warning.call_args_list]


def test_a_refused_upload_on_one_rank_is_a_warning_and_the_next_one_arrives(recipes, ranks, s3):
    run = recipes.new(TWO[1], "save_interval=4ba", f"save_folder={s3}/saved")
    said, _ = ranks.run(_upload_fails, run, world=2)
    assert len(said) == 1 and "ba000004 is saved, but its upload failed. The bucket is gone." in said[0]
    assert run.saved() == [4, 8, 12] and (run.out / "hf").exists()
    assert list(RemoteStore(f"{s3}/saved").names()) == ["ba000012", "ba000008"]


@pytest.mark.long
def test_a_failure_of_the_save_in_flight_is_told_beside_the_one_that_ended_the_run(recipes, s3, caplog):
    run = recipes.new("save_interval=4ba", "max_bad_steps=1", f"save_folder={s3}/saved")
    bucket = boto3.Session().resource("s3").Bucket(s3.removeprefix("s3://"))

    def delete():
        bucket.objects.all().delete()  # The run has claimed its folder.
        bucket.delete()

    with held_up(run, 4, "upload", then=delete), pytest.raises(RunFailed, match="1 steps in a row"):
        planted(run, "loss", [5])
    assert "its upload failed" in caplog.text and "NoSuchBucket" in caplog.text


def _with_no_way_to_the_background(run, obstacle):
    def refuse(*arguments, **options):
        raise RuntimeError("Gloo connectFullMesh failed")

    poorer = mock.patch.object(
        host_memory, "free_host_memory", lambda: 10 ** (3 if os.environ["RANK"] == "1" else 12)
    )
    with (
        poorer if obstacle == "memory" else mock.patch.object(torch.distributed, "new_group", refuse),
        mock.patch.object(checkpointer, "start_writing", side_effect=AssertionError("nothing may be copied")),
        mock.patch("logging.Logger.warning") as warning,
    ):
        run.here()
    return [call.args[0] for call in warning.call_args_list if call.args[0].startswith("Training w")]


@pytest.mark.parametrize(
    ("obstacle", "remedy"),
    [("memory", "more memory"), pytest.param("gloo", "GLOO_SOCKET_IFNAME", marks=pytest.mark.long)],
)
def test_where_the_background_cannot_be_used_every_rank_saves_in_the_foreground(
    recipes, ranks, obstacle, remedy
):
    run = recipes.new(TWO[1], DROPOUT, "save_interval=4ba")
    (said,), _ = ranks.run(_with_no_way_to_the_background, run, obstacle, world=2)
    assert remedy in said and run.saved() == [4, 8, 12]
    assert_identical(run, recipes.finished(TWO[1], DROPOUT, world=2))


def test_a_save_from_a_thread_warns_of_nothing(recipes):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        recipes.new("save_interval=1ba", "max_duration=3ba").train()
    assert not [w.message for w in caught if "checkpoint" in w.filename]


def test_a_run_is_stored_with_its_versions_and_a_newer_one_is_refused(recipes, tmp_path):
    path = Path(shutil.copytree(recipes.finished().checkpoint(12), tmp_path / "ba000012"))
    index, config = json.loads((path / "checkpoint.json").read_text()), (path / "config.yaml").read_text()
    assert index["version"] == 5 and "format: 7" in config
    checkpoint = open_checkpoint(path)

    (path / "config.yaml").write_text(config.replace("format: 7", "format: 8"))
    with pytest.raises(UserError, match="Upgrade to open it"):
        checkpoint.config()
    (path / "checkpoint.json").write_text(json.dumps({"version": 6}))
    with pytest.raises(UserError, match="from a newer apex-composer"):
        open_checkpoint(path)


@pytest.mark.gpu
def test_on_a_gpu_a_slow_save_still_holds_its_own_batch(recipes):
    run = recipes.new("save_interval=4ba", "compile=false")
    with held_up(run, 4) as hold:
        run.train()
    assert hold.until_batch == 8
    again = cut_back(run, 4, recipes).train()
    assert again.column("loss")[4] == pytest.approx(run.column("loss")[4], rel=1e-4)
    assert again.column("loss") == pytest.approx(run.column("loss"), rel=1e-2)

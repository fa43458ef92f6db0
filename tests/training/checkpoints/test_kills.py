"""Kills, signals and failing disks, each followed by the same command."""

import os
import random
import resource
import shutil
import signal
import threading
import time
from pathlib import Path
from unittest import mock

import pytest
import torch.distributed.checkpoint.filesystem as dcp_files

from apex_composer.errors import RunFailed, RunPaused, UserError
from apex_composer.export import model_folder
from apex_composer.method.expansion import Expansion
from apex_composer.training.callbacks.steps import Steps
from apex_composer.training.checkpoints.background import THREAD_NAME
from tests.runner import assert_equal_to_rounding, assert_identical

DROPOUT = "model.config_overrides.attention_dropout=0.1"
LAYOUTS = [(1, "parallelism=ddp"), (2, "parallelism=fsdp")]
SAVING = ("save_interval=2ba", "save_num_checkpoints_to_keep=1")


def saves_in_flight():
    settle(1)  # A thread lives for a moment after its work is done.
    return [thread for thread in threading.enumerate() if thread.name == THREAD_NAME]


def settle(seconds=None):
    for thread in threading.enumerate():
        if thread.name == THREAD_NAME:
            thread.join(seconds)


def during(run, batch, act, where=(Steps, "after_loss"), matches=lambda *arguments: True, *, overlap=False):
    """Train, and call `act` on the way into the first matching call of `where` from `batch` on.

    Without `overlap`, each batch waits for the save before it, so that what `act` finds on disk is certain.
    """
    now, done, start, original = [0], [], Steps.batch_start, getattr(*where)

    def counting(steps, state, logger):
        if not overlap:
            settle()
        now[0] = state.timestamp.batch.value + 1
        start(steps, state, logger)

    def interrupted(*arguments, **options):
        if now[0] >= batch and not done and matches(*arguments):
            done.append(True)
            act()
        return original(*arguments, **options)

    with mock.patch.object(Steps, "batch_start", counting), mock.patch.object(*where, interrupted):
        try:
            run.here()
        except (RunPaused, RunFailed) as ending:
            return ending


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def nth(count):
    calls = iter(range(count))
    return lambda *arguments: next(calls) == count - 1


# In the order of a run: from which batch on, where, and the checkpoints that the kill must leave.
POINTS = {
    "step": (3, (Steps, "after_loss"), nth(1), [2]),
    "fuse": (4, (Expansion, "zero_operator"), nth(3), [2]),
    "write": (6, (dcp_files, "_write_item"), nth(20), [4]),
    "relink": (8, (Path, "replace"), lambda path, target: target.name == "latest", [6, 8]),
    "deletion": (10, (shutil, "rmtree"), lambda path: "ba000008" in str(path) and path.exists(), [10]),
    "export": (12, (model_folder, "write_card"), nth(1), [12]),
}


def _killed_at(run, point, marker):
    batch, where, matches, _ = POINTS[point]

    def mark_and_die():
        marker.touch()
        die()

    during(run, batch, mark_and_die, where, matches)


@pytest.mark.parametrize(("world", "how"), LAYOUTS)
def test_a_kill_at_any_named_point_costs_only_the_batches_since_the_checkpoint(
    recipes, ranks, tmp_path, world, how
):
    run, kept = recipes.new(how, DROPOUT, *SAVING), []
    for point, (*_, left) in POINTS.items():
        codes = ranks.Job(_killed_at, run, point, tmp_path / point, world=world).wait()
        assert (tmp_path / point).exists() and -signal.SIGKILL in codes, point
        assert run.saved() == left and not (run.out / "hf").exists(), point
        assert run.column("seconds")[: len(kept)] == kept, point  # so nothing saved was trained again
        kept = run.column("seconds")[: left[-1]]
    run.train(world)

    assert_identical(run, recipes.finished(how, DROPOUT, world=world))
    assert sorted(path.name for path in (run.out / "checkpoints").iterdir()) == ["ba000012", "latest"]
    assert (run.out / "checkpoints" / "latest").resolve() == run.checkpoint(12)
    assert not list(run.out.glob(".*.partial"))


def _killed_after(run, batch, delay, victim):
    def light_the_fuse():
        if int(os.environ["RANK"]) == victim:
            threading.Timer(delay, die).start()

    during(run, batch, light_the_fuse, overlap=True)
    time.sleep(60)  # should the run have finished first


@pytest.mark.parametrize("kills", [3, pytest.param(25, marks=pytest.mark.long)])
@pytest.mark.parametrize(("world", "how"), LAYOUTS)
def test_kills_at_random_moments_change_nothing(recipes, ranks, world, how, kills):
    length = f"max_duration={4 * kills}ba"
    run = recipes.new(how, DROPOUT, length, "save_interval=1ba", "save_num_checkpoints_to_keep=2")
    chance, struck = random.Random(kills + world), 0
    while struck < kills and max(run.saved(), default=0) < 4 * kills - 1:
        batch = max(run.saved(), default=0) + chance.randint(1, 2)
        job = ranks.Job(
            _killed_after, run, batch, chance.uniform(0, 0.2), chance.randrange(world), world=world
        )
        assert -signal.SIGKILL in job.wait()
        struck += not (run.out / "hf").exists()
    assert struck
    assert_identical(run.train(world), recipes.new(how, DROPOUT, length).train(world))


def _signalled(run, number, victim):
    return during(run, 5, lambda: int(os.environ["RANK"]) == victim and os.kill(os.getpid(), number))


@pytest.mark.parametrize(
    ("world", "how", "number"),
    [(*LAYOUTS[0], signal.SIGTERM), (*LAYOUTS[0], signal.SIGINT), (*LAYOUTS[1], signal.SIGTERM)],
)
def test_a_signal_to_one_rank_saves_first(recipes, ranks, world, how, number):
    run = recipes.new(how, DROPOUT)
    endings = ranks.run(_signalled, run, number, world - 1, world=world)
    assert all(isinstance(ending, RunPaused) for ending in endings)
    assert run.saved() == [5]
    before = run.column("seconds")
    assert_identical(run.train(world), recipes.finished(how, DROPOUT, world=world))
    assert run.column("seconds")[:5] == before


def test_the_time_limit_leaves_room_for_another_batch(recipes, monkeypatch):
    clock, skew = time.monotonic, [0]
    monkeypatch.setattr(time, "monotonic", lambda: clock() + skew[0])
    run = recipes.new()
    ending = during(
        run.changed("time_limit=1h"), 5, lambda: skew.insert(0, 2000)
    )  # a second batch as slow would overrun

    assert ending.exit_status == 75 and "after batch 5 of 12, at `time_limit`" in str(ending)
    assert run.saved() == [5]
    assert during(run, 7, lambda: skew.insert(0, 9000)) is None  # the limit was that job's alone
    assert_identical(run, recipes.finished())


def test_checkpoints_follow_the_clock(recipes, monkeypatch):
    clock, skew = time.monotonic, [0]
    monkeypatch.setattr(time, "monotonic", lambda: clock() + skew[0])
    run = recipes.new("save_interval=30m")
    during(run, 5, lambda: skew.insert(0, 1800))
    assert run.saved() == [5, 12]


def test_a_killed_run_resumes_on_fewer_ranks_and_then_on_more(recipes, ranks, tmp_path):
    run = recipes.new("parallelism=fsdp", *SAVING)
    ranks.Job(_killed_at, run, "step", tmp_path / "step", world=2).wait()
    ranks.Job(_killed_at, run, "deletion", tmp_path / "deletion", world=1).wait()
    assert run.saved() == [10]
    assert_equal_to_rounding(run.train(2), recipes.finished())


@pytest.mark.parametrize("file", ["tensors/trained/__0_0.distcp", "checkpoint.json"])
def test_a_truncated_newest_checkpoint_is_set_aside(recipes, ranks, cli, file):
    run = recipes.new("save_interval=2ba")
    ranks.run(_signalled, run, signal.SIGTERM, 0, world=1)
    damaged = run.checkpoint(5) / file
    os.truncate(damaged, damaged.stat().st_size // 2)

    result = cli("train", run.recipe, *run.overrides)
    assert "ba000005 is damaged" in result.err and f"Resuming from {run.checkpoint(4)}" in result.err
    assert (run.out / "checkpoints" / "ba000005.damaged" / file).exists()
    assert_identical(run, recipes.finished())


def _disk_fills(run, victim):
    def fill():
        if int(os.environ["RANK"]) == victim:
            resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, resource.RLIM_INFINITY))

    return during(run, 5, fill)


@pytest.mark.parametrize(("world", "how"), LAYOUTS)
@pytest.mark.pinned
def test_a_full_disk_stops_every_rank_and_leaves_the_last_checkpoint_good(recipes, ranks, world, how):
    run = recipes.new(how, DROPOUT, *SAVING)
    for ending in ranks.run(_disk_fills, run, world - 1, world=world):
        assert isinstance(ending, RunFailed) and "make room, and the same command resumes" in str(ending)
    assert sorted(path.name for path in (run.out / "checkpoints").iterdir()) == ["ba000004", "latest"]
    assert_identical(run.train(world), recipes.finished(how, DROPOUT, world=world))


def _waits(run, waiting, go_on):
    def wait():
        waiting.touch()
        while not go_on.exists():
            time.sleep(0.05)

    during(run, 3, wait)


def test_a_running_job_keeps_its_folder_shares_its_shards_and_outlives_its_neighbours_kill(
    recipes, ranks, tmp_path
):
    how = "parallelism=fsdp"
    run, neighbour = recipes.new(how, DROPOUT), recipes.new(how, DROPOUT, *SAVING)
    job = ranks.Job(_waits, run, tmp_path / "waiting", tmp_path / "go", world=2)
    try:
        ranks.Job(_killed_at, neighbour, "step", tmp_path / "step", world=2).wait()
        while not (tmp_path / "waiting").exists() and job.processes[0].is_alive():
            time.sleep(0.05)
        with pytest.raises(UserError, match=rf"Another job \(process {job.processes[0].pid} on"):
            run.changed("parallelism=auto").train()
        neighbour.train(2)
    finally:
        (tmp_path / "go").touch()
    job.results()
    for each in (run, neighbour):
        assert_identical(each, recipes.finished(how, DROPOUT, world=2))


def test_a_half_written_checkpoint_is_gone_before_the_free_space_is_checked(recipes, monkeypatch):
    run = recipes.new("max_duration=3ba")
    leftover = run.out / "checkpoints" / ".ba000003.partial"
    during(run, 1, lambda: signal.raise_signal(signal.SIGTERM))
    leftover.mkdir()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: mock.Mock(free=0 if leftover.exists() else 10**9))
    assert run.train().saved() == [1, 3]

"""Each tracker gets the run's figures, read back through the tracker's own library."""

import json
import signal
import sqlite3
from unittest import mock

import pytest

from apex_composer.errors import UserError
from apex_composer.training.callbacks import records
from tests.training.checkpoints.test_kills import during


def _interrupted_run(run):
    during(run, 2, lambda: signal.raise_signal(signal.SIGTERM))
    run.here()


def tensorboard_losses(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    (logs,) = (folder / "tensorboard").iterdir()
    return [event.value for event in EventAccumulator(str(logs)).Reload().Scalars("loss/train/total")]


def mlflow_losses(folder):
    with sqlite3.connect(folder / "mlflow.db") as store:
        assert store.execute("select count(*) from runs").fetchone() == (1,)
        rows = store.execute("select value from metrics where key = 'loss/train/total' order by step")
        return [value for (value,) in rows]


def wandb_losses(folder):
    files = sorted((folder / "wandb").glob("offline-run-*/*.wandb"))
    assert len({file.name for file in files}) == 1
    found = [part for file in files for part in file.read_bytes().split(b"loss/train/total\x82\x01")[1:]]
    return [json.loads(part[1 : 1 + part[0]]) for part in found]


def test_each_tracker_has_one_run_with_every_batch_after_a_resume(recipes, ranks, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    run = recipes.new("loggers={wandb: {}, tensorboard: {}, mlflow: {}}", "max_duration=4ba")
    ranks.run(_interrupted_run, run, world=1)
    for read in (tensorboard_losses, mlflow_losses, wandb_losses):
        assert read(run.out) == pytest.approx(run.column("loss")), read.__name__


def test_a_trackers_unknown_key_is_refused(recipes):
    with pytest.raises(UserError, match=r"`loggers\.tensorboard`.*logdir"):
        recipes.new("loggers.tensorboard.logdir=x").train()


def test_mfu_is_logged_where_the_devices_peak_is_known(recipes):
    with mock.patch.object(records, "get_gpu_flops_available", lambda state: 1e12):
        line = recipes.new("max_duration=3ba").train().log("metrics")[-1]
    # Two layers of 6,976 parameters, a head of 320 x 32, and attention over 32 tokens.
    flops = 6 * (2 * 6976 + 320 * 32) + 12 * 2 * 32 * 32
    assert line["mfu"] == pytest.approx(256 / line["seconds"] * flops / 1e12)

"""Each tracker gets the run's figures, read back through the tracker's own library."""

import inspect
import json
import os
import signal
import sqlite3
import sys
import threading
from dataclasses import fields
from pathlib import Path
from unittest import mock

import psutil
import pytest
from composer.loggers import MLFlowLogger, TensorboardLogger, WandBLogger

from apex_composer.errors import RunPaused, UserError
from apex_composer.training.callbacks import loggers, records
from apex_composer.training.callbacks.tracker_clients import MLflow, TensorBoard, TrackedRun, WandB
from tests.faults.servers import wandb_server
from tests.runner import assert_identical
from tests.training.checkpoints.test_kills import during


@mock.patch.object(loggers, "SECONDS_TO_CLOSE", 600)  # MLflow is slow to make its database
def _one_job(run, pause):
    with mock.patch.object(loggers.log, "warning") as warning:
        during(run, 2 if pause else 3, lambda: pause and signal.raise_signal(signal.SIGTERM))
    assert not warning.call_args_list
    assert "MLFLOW_TRACKING_URI" not in os.environ  # A comparison's next run would log there.


def tensorboard_losses(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    (logs,) = (folder / "tensorboard").iterdir()
    return [event.value for event in EventAccumulator(str(logs)).Reload().Scalars("loss/train/total")]


def mlflow_losses(folder):
    with sqlite3.connect(folder / "mlflow.db") as store:
        assert store.execute("select status from runs").fetchall() == [("FINISHED",)]
        rows = store.execute("select value from metrics where key = 'loss/train/total' order by step")
        return [value for (value,) in rows]


def wandb_losses(folder):
    files = sorted((folder / "wandb").glob("offline-run-*/*.wandb"))
    assert len({file.name for file in files}) == 1
    found = [part for file in files for part in file.read_bytes().split(b"loss/train/total\x82\x01")[1:]]
    return [json.loads(part[1 : 1 + part[0]]) for part in found]


def test_each_tracker_has_one_run_with_every_batch_after_a_resume(recipes, ranks, monkeypatch):
    monkeypatch.setenv("WANDB_MODE", "offline")
    signed = ("prompts=['https://me:made-up@host/a?sig=made-up']", "max_answer_tokens=1")
    run = recipes.new("loggers={wandb: {}, tensorboard: {}, mlflow: {}}", "max_duration=4ba", *signed)
    ranks.run(_one_job, run.changed(f"out_dir={run.out}-before", "time_limit=1h"), True, world=1)
    Path(f"{run.out}-before").rename(run.out)
    ranks.run(_one_job, run, False, world=1)  # in another folder, and with a changed setting
    for read in (tensorboard_losses, mlflow_losses, wandb_losses):
        assert read(run.out) == pytest.approx(run.column("loss")), read.__name__
    for sent in (run.out / "mlflow.db", *run.out.glob("wandb/offline-run-*/*.wandb")):
        assert b"host/a" in sent.read_bytes() and b"made-up@" not in sent.read_bytes()


def _pre_empted(run):
    def as_slurm_does():
        services = psutil.Process().children(recursive=True)
        assert services
        for service in services:
            service.kill()
        signal.raise_signal(signal.SIGTERM)

    start, started = WandB.start, threading.Event()
    with (
        mock.patch.object(WandB, "start", lambda *given: (start(*given), started.set())),
        mock.patch.object(loggers, "SECONDS_TO_CLOSE", 1),
    ):
        return during(run, 6, lambda: started.wait(60) and as_slurm_does())


def test_an_online_wandb_run_resumes_and_is_saved_though_the_service_dies_first(
    recipes, ranks, monkeypatch, tmp_path
):
    run = recipes.new("loggers.wandb={}")
    with wandb_server() as server:
        for name in ("CACHE", "CONFIG", "DATA"):
            monkeypatch.setenv(f"WANDB_{name}_DIR", str(tmp_path))
        monkeypatch.setenv("WANDB_BASE_URL", server.url)
        monkeypatch.setenv("WANDB_API_KEY", "0" * 40)
        (ending,) = ranks.run(_pre_empted, run.changed("time_limit=1h"), world=1)
        assert isinstance(ending, RunPaused) and run.saved() == [6]
        ranks.run(type(run).here, run.changed("time_limit=2h"), world=1)

    assert_identical(run, recipes.finished())
    (config,) = map(json.loads, server.configs.values())
    assert config["time_limit"]["value"] == "2h"
    losses = [line["loss/train/total"] for line in server.history if "loss/train/total" in line]
    assert losses[-6:] == pytest.approx(run.column("loss")[6:])


def _with_broken_trackers(run):
    with (
        mock.patch.object(WandB, "start", side_effect=ConnectionError("no server")),
        mock.patch.object(TensorBoard, "log_metrics", lambda *_: threading.Event().wait()),
        mock.patch.object(loggers, "SECONDS_TO_CLOSE", 0.2),
        mock.patch.object(loggers.log, "warning") as warning,
    ):
        run.here()
    return sorted(call.args[1:] for call in warning.call_args_list)


def test_a_tracker_that_fails_or_hangs_is_a_warning_and_holds_up_no_rank(recipes, ranks):
    run = recipes.new("parallelism=fsdp", "loggers={wandb: {}, tensorboard: {}}")
    assert ranks.run(_with_broken_trackers, run, world=2) == [
        [("tensorboard", "it did not finish within 0.2 seconds"), ("wandb", "ConnectionError: no server")],
        [],
    ]
    assert_identical(run, recipes.finished("parallelism=fsdp", world=2))


def test_a_trackers_unknown_key_is_refused(recipes):
    with pytest.raises(UserError, match=r"`loggers\.tensorboard`.*logdir"):
        recipes.new("loggers.tensorboard.logdir=x").train()


@pytest.mark.parametrize(
    ("client", "theirs"), [(WandB, WandBLogger), (TensorBoard, TensorboardLogger), (MLflow, MLFlowLogger)]
)
def test_a_tracker_has_the_keys_of_composers_logger(client, theirs):
    assert {each.name for each in fields(client)} == set(inspect.signature(theirs).parameters)


def _mlflow_with_keys(store):
    client = MLflow(
        tracking_uri=f"sqlite:///{store}",
        experiment_name="trials",
        run_name="shown",
        run_group="small",
        tags={"who": "me"},
        log_system_metrics=False,
        logging_buffer_seconds=None,
        rename_metrics={"loss": "nats"},
        ignore_metrics=["time/*"],
        ignore_hyperparameters=["data.*"],
        log_duplicated_metric_every_n_steps=2,
    )
    client.start(TrackedRun("first", "0", store.parent))
    client.log_settings({"seed": 1, "data.path": "shards"})
    for step in range(3):
        client.log_metrics({"loss": 5 - step, "time/batch": step, "c++": 7}, step)
    client.finish(failed=True)


def test_mlflows_keys_name_the_run_and_choose_its_figures(ranks, tmp_path):
    ranks.run(_mlflow_with_keys, tmp_path / "own.db", world=1)
    with sqlite3.connect(tmp_path / "own.db") as store:
        runs, tags, settings, metrics = (
            set(store.execute(f"select {what}"))
            for what in (
                "runs.name, status, experiments.name from runs join experiments using (experiment_id)",
                "key, value from tags",
                "key, value from params",
                "key, step, value from metrics",
            )
        )
    assert runs == {("shown", "FAILED", "trials")}
    assert tags >= {("who", "me"), ("run_group", "small"), ("run_name", "first")}
    assert settings == {("seed", "1")}
    assert metrics == {("nats", 0, 5), ("nats", 1, 4), ("nats", 2, 3), ("c__", 0, 7), ("c__", 2, 7)}


def test_wandbs_keys_go_over_the_defaults_and_name_each_rank(monkeypatch, tmp_path):
    wandb = mock.Mock()
    monkeypatch.setitem(sys.modules, "wandb", wandb)
    with mock.patch.dict(os.environ):
        client = WandB(project="p", init_kwargs={"project": "q", "resume": "never"}, rank_zero_only=False)
    client.start(TrackedRun("first", "abc", tmp_path))
    wandb.init.assert_called_once_with(
        id="abc",
        resume="never",
        dir=str(tmp_path),
        allow_val_change=True,
        project="p",
        name="first-rank0",
        group="first",
    )


def test_mfu_is_logged_where_the_devices_peak_is_known(recipes):
    with mock.patch.object(records, "get_gpu_flops_available", lambda state: 1e12):
        line = recipes.new("max_duration=3ba").train().log("metrics")[-1]
    # Two layers of 6,976 parameters, a head of 320 x 32, and attention over 32 tokens.
    flops = 6 * (2 * 6976 + 320 * 32) + 12 * 2 * 32 * 32
    assert line["mfu"] == pytest.approx(256 / line["seconds"] * flops / 1e12)

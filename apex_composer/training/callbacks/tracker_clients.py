"""The calls to W&B, TensorBoard and MLflow. Each class's fields are the keys of its entry under `loggers`.

A client is made in the main thread, and imports its library there, since two threads that import at once can deadlock.
Its methods run in its `Tracker`'s thread. By default its files lie in the run folder, and a resume continues its log.
"""

import os
import re
import sys
from dataclasses import dataclass
from fnmatch import fnmatch
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from composer.utils import dist

from apex_composer.errors import redacted


class TrackedRun(NamedTuple):
    name: str
    id: str
    folder: Path


@dataclass
class WandB:
    project: str | None = None
    group: str | None = None
    name: str | None = None
    entity: str | None = None
    tags: list[str] | None = None
    init_kwargs: dict[str, Any] | None = None
    rank_zero_only: bool = True
    log_artifacts: bool = False  # A run has no artifacts to send.

    def __post_init__(self) -> None:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # it goes to a third party
        # It would send the command line, where a key such as another tracker's address may have a password.
        if any("loggers" in word or redacted(word) != word for word in sys.argv):
            os.environ["WANDB__DISABLE_META"] = "true"
        self._wandb = import_module("wandb")

    def start(self, run: TrackedRun) -> None:
        options = {"id": run.id, "resume": "allow", "dir": str(run.folder), "allow_val_change": True}
        options |= self.init_kwargs or {}
        for key in ("project", "group", "name", "entity", "tags"):
            if getattr(self, key) is not None:
                options[key] = getattr(self, key)
        options["name"] = options.get("name") or run.name
        if not self.rank_zero_only:
            options.setdefault("group", options["name"])
            options["name"] = f"{options['name']}-rank{dist.get_global_rank()}"
        self._run = self._wandb.init(**options)

    def log_settings(self, settings: dict[str, Any]) -> None:
        # A resumed job may have another `time_limit`.
        self._run.config.update(settings, allow_val_change=True)

    def log_metrics(self, metrics: dict[str, Any], step: int) -> None:
        self._run.log(metrics, step=step)

    def finish(self, *, failed: bool) -> None:
        self._run.finish(exit_code=int(failed))


@dataclass
class TensorBoard:
    log_dir: str | None = None
    flush_interval: int = 100  # in batches
    rank_zero_only: bool = True

    def __post_init__(self) -> None:
        self._tensorboard = import_module("torch.utils.tensorboard")

    def start(self, run: TrackedRun) -> None:
        self._writer = self._tensorboard.SummaryWriter(
            Path(self.log_dir or run.folder / "tensorboard", run.name)
        )

    def log_settings(self, settings: dict[str, Any]) -> None:
        """Send nothing, since TensorBoard takes settings only together with a run's final figures."""

    def log_metrics(self, metrics: dict[str, Any], step: int) -> None:
        for name, value in metrics.items():
            self._writer.add_scalar(name, value, step)
        if step % self.flush_interval == 0:
            self._writer.flush()

    def finish(self, *, failed: bool) -> None:
        self._writer.close()


@dataclass
class MLflow:
    tracking_uri: str | None = None
    experiment_name: str | None = None
    run_name: str | None = None
    run_group: str | None = None
    tags: dict[str, Any] | None = None
    resume: bool = True
    rank_zero_only: bool = True
    synchronous: bool = False
    logging_buffer_seconds: int | None = 10
    log_system_metrics: bool = True
    rename_metrics: dict[str, str] | None = None
    ignore_metrics: list[str] | None = None
    ignore_hyperparameters: list[str] | None = None
    log_duplicated_metric_every_n_steps: int = 100
    flush_interval: int = 10  # `logging_buffer_seconds` decides this.
    model_registry_prefix: str = ""  # A run registers no model.
    model_registry_uri: str | None = None

    def __post_init__(self) -> None:
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        if self.logging_buffer_seconds:
            os.environ["MLFLOW_ASYNC_LOGGING_BUFFERING_SECONDS"] = str(self.logging_buffer_seconds)
        self._mlflow = import_module("mlflow")
        self._users_store = os.environ.get("MLFLOW_TRACKING_URI")
        self._last_sent: dict[str, tuple[float, int]] = {}  # each metric's value and step

    def start(self, run: TrackedRun) -> None:
        mlflow = self._mlflow
        mlflow.set_tracking_uri(self.tracking_uri or self._users_store or f"sqlite:///{run.folder}/mlflow.db")
        mlflow.set_system_metrics_sampling_interval(5)
        mlflow.set_system_metrics_samples_before_logging(6)
        tags = {**(self.tags or {}), "run_name": os.environ.get("RUN_NAME", run.name)}
        if self.run_group:
            tags["run_group"] = self.run_group
        run_id = os.environ.get("MLFLOW_RUN_ID") or self._find_or_create(run, tags["run_name"])
        started = mlflow.start_run(run_id, tags=tags, log_system_metrics=self.log_system_metrics)
        self._parameters = set(started.data.params)

    def _find_or_create(self, run: TrackedRun, tag: str) -> str:
        """Return the id of the run that has this `run_name` tag, or else of a new one."""
        client = self._mlflow.MlflowClient()
        experiment = os.environ.get("MLFLOW_EXPERIMENT_ID")
        if not experiment:
            title = self.experiment_name or os.environ.get("MLFLOW_EXPERIMENT_NAME", "my-mlflow-experiment")
            if found := client.get_experiment_by_name(title):
                experiment = found.experiment_id
            else:
                experiment = client.create_experiment(title)
        if self.resume and (earlier := client.search_runs([experiment], f'tags.run_name = "{tag}"')):
            return earlier[0].info.run_id
        name = self.run_name or run.name
        if not self.rank_zero_only:
            name += f"-rank{dist.get_global_rank()}"
        return client.create_run(experiment, run_name=name).info.run_id

    def log_settings(self, settings: dict[str, Any]) -> None:
        """Send the settings that are new. MLflow never lets a parameter change, so its first value stands."""
        wanted = _without(settings, self.ignore_hyperparameters)
        new = {key: value for key, value in wanted.items() if key not in self._parameters}
        self._parameters.update(new)
        self._mlflow.log_params(new, synchronous=self.synchronous)

    def log_metrics(self, metrics: dict[str, Any], step: int) -> None:
        # For one name with any other character, MLflow drops all the metrics that are sent with it.
        named = {re.sub(r"[^\w\-. :/]", "_", name): float(value) for name, value in metrics.items()}
        due = {}
        for name, value in _without(named, self.ignore_metrics).items():
            last_value, last_step = self._last_sent.get(name, (None, 0))
            if value != last_value or step >= last_step + self.log_duplicated_metric_every_n_steps:
                self._last_sent[name] = value, step
                due[(self.rename_metrics or {}).get(name, name)] = value
        self._mlflow.log_metrics(due, step=step, synchronous=self.synchronous)

    def finish(self, *, failed: bool) -> None:
        self._mlflow.flush_async_logging()
        self._mlflow.end_run("FAILED" if failed else "FINISHED")
        self._mlflow.set_tracking_uri(self._users_store)  # or this process's next run would take this store


def _without(values: dict[str, Any], patterns: list[str] | None) -> dict[str, Any]:
    """Return the entries whose names match none of the glob patterns."""
    return {name: each for name, each in values.items() if not any(fnmatch(name, p) for p in patterns or ())}

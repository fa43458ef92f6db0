"""The recipe's experiment trackers. Whatever one does, training neither stops nor waits for it."""

import inspect
import logging
import os
import re
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import find_spec
from queue import SimpleQueue
from threading import Thread
from types import SimpleNamespace
from typing import Any

import composer.loggers
from composer import Logger, State
from composer.loggers import LoggerDestination

from apex_composer.compat.trackers import init_alone, restore_get_url
from apex_composer.errors import UserError, redacted
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.merging import merged
from apex_composer.runs.start import folder_of
from apex_composer.training.ranks import is_first

log = logging.getLogger(__name__)

SECONDS_TO_CLOSE = 30
_SHARE_WHEN_STOPPED = 0.25  # of those seconds, since a kill follows a SIGTERM after 30
_CLASSES = {"wandb": "WandBLogger", "tensorboard": "TensorboardLogger", "mlflow": "MLFlowLogger"}


def missing_logger(recipe: Recipe) -> str | None:
    absent = [name for name in recipe.loggers.model_dump(exclude_none=True) if find_spec(name) is None]
    return f"`loggers.{absent[0]}` needs a package: pip install {absent[0]}" if absent else None


def _defaults(name: str, recipe: Recipe, run_id: str) -> dict[str, Any]:
    """A logger's default arguments. They keep its files in the run folder, and let a resumed run continue its log."""
    folder = folder_of(recipe).path.resolve()
    if name == "wandb":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # it goes to a third party
        # It would send the command line, where a key such as another tracker's address may have a password.
        if any("loggers" in word or redacted(word) != word for word in sys.argv):
            os.environ["WANDB__DISABLE_META"] = "true"
        restore_get_url()
        return {
            "init_kwargs": {"id": run_id, "resume": "allow", "dir": str(folder), "allow_val_change": True}
        }
    if name == "mlflow":
        os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
        import_module("mlflow")
        store = os.environ.get("MLFLOW_TRACKING_URI", f"sqlite:///{folder / 'mlflow.db'}")
        return {"tracking_uri": store, "resume": True}
    import_module("torch.utils.tensorboard")  # here, since two threads that import at once can deadlock
    return {"log_dir": str(folder / "tensorboard")}


def build_loggers(recipe: Recipe, run_id: str) -> list["Tracker"]:
    if missing := missing_logger(recipe):
        raise UserError(missing)
    trackers = []
    for name, options in recipe.loggers.model_dump(exclude_none=True).items():
        arguments = merged(_defaults(name, recipe, run_id), options, None)
        try:
            inspect.signature(getattr(composer.loggers, _CLASSES[name])).bind(**arguments)
        except TypeError as error:
            raise UserError(
                f"`loggers.{name}`: {error}. Its keys are the arguments of Composer's {_CLASSES[name]}."
            ) from None
        if is_first() or not arguments.get("rank_zero_only", True):
            trackers.append(Tracker(name, arguments))
    return trackers


def _without_secrets(value: Any) -> Any:
    """A copy of nested keys and lists, with the secrets of each address hidden."""
    if isinstance(value, Mapping):
        return {key: _without_secrets(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_without_secrets, value))
    if isinstance(value, str):
        return redacted(value)
    return value


class Tracker(LoggerDestination):
    """Runs one of Composer's loggers in a thread of its own, and turns its failures into one warning."""

    def __init__(self, name: str, arguments: Mapping[str, Any]) -> None:
        self._name, self._arguments = name, arguments
        self._inner: Any = None
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = Thread(target=self._work, name=name, daemon=True)
        self._warned = self._finished = False
        self._mlflow_parameters: set[str] = set()

    def init(self, state: State, logger: Logger) -> None:
        self._state = SimpleNamespace(run_name=state.run_name)
        self._thread.start()

    def log_hyperparameters(self, hyperparameters: dict[str, Any]) -> None:
        self._calls.put(lambda: self._log_settings(_without_secrets(hyperparameters)))

    def log_metrics(self, metrics: dict[str, Any], step: int | None = None) -> None:
        # For one name with any other character, MLflow drops all the metrics that are sent with it.
        refused = r"[^\w\-. :/]" if self._name == "mlflow" else "(?!)"
        named = {re.sub(refused, "_", name): value for name, value in metrics.items()}
        self._calls.put(lambda: self._inner.log_metrics(named, step))

    def batch_end(self, state: State, logger: Logger) -> None:
        now = SimpleNamespace(timestamp=state.timestamp)
        self._calls.put(lambda: self._inner.batch_end(now, None))

    def close(self, state: State, logger: Logger) -> None:
        if self._thread.is_alive():
            self._finished = sys.exception() is None
            self._calls.put(self._finish)
            self._calls.put(None)

    def post_close(self) -> None:
        seconds = SECONDS_TO_CLOSE * (1 if self._finished else _SHARE_WHEN_STOPPED)
        if self._thread.is_alive():
            self._thread.join(seconds)
        if self._thread.is_alive():
            self._warn(f"it did not finish within {seconds:g} seconds")

    def _work(self) -> None:
        started = self._attempt(self._start)
        while call := self._calls.get():
            if started:
                self._attempt(call)

    def _attempt(self, call: Callable[[], None]) -> bool:
        try:
            call()
        except (Exception, SystemExit) as error:
            self._warn(f"{type(error).__name__}: {error}")
            return False
        return True

    def _warn(self, cause: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning(
                "`loggers.%s` failed (%s). The run is not affected, and its folder's logs have every figure.",
                *(self._name, cause),
            )

    def _start(self) -> None:
        self._inner = getattr(composer.loggers, _CLASSES[self._name])(**self._arguments)
        init_alone(self._inner, self._state)
        if self._name == "mlflow":
            self._mlflow_parameters.update(sys.modules["mlflow"].active_run().data.params)

    def _log_settings(self, settings: dict[str, Any]) -> None:
        """A resumed job logs the settings again, and some, such as `time_limit`, have changed."""
        if self._name == "wandb":
            sys.modules["wandb"].config.update(settings, allow_val_change=True)
            return
        if self._name == "mlflow":  # It never lets a parameter change, so the first value stands.
            settings = {key: value for key, value in settings.items() if key not in self._mlflow_parameters}
            self._mlflow_parameters.update(settings)
        self._inner.log_hyperparameters(settings)

    def _finish(self) -> None:
        self._inner.close(self._state, None)
        if self._finished:
            self._inner.post_close()
            return
        # The loggers mark a run as failed if they close while an exception is handled.
        try:
            raise InterruptedError
        except InterruptedError:
            self._inner.post_close()

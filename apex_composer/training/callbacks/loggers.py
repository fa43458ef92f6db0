"""The recipe's experiment trackers. Whatever one does, training neither stops nor waits for it."""

import logging
import sys
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from queue import SimpleQueue
from threading import Thread
from typing import Any

from composer import Logger, State
from composer.loggers import LoggerDestination

from apex_composer.errors import UserError, redacted
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.tracker_clients import MLflow, TensorBoard, TrackedRun, WandB
from apex_composer.training.ranks import is_first

log = logging.getLogger(__name__)

SECONDS_TO_CLOSE = 30
_CLIENTS: dict[str, Any] = {"wandb": WandB, "tensorboard": TensorBoard, "mlflow": MLflow}


def missing_logger(recipe: Recipe) -> str | None:
    """Say how to install a tracker that the recipe names and this environment lacks, if there is one."""
    for name in recipe.loggers.model_dump(exclude_none=True):
        if find_spec(name) is None:
            return f"`loggers.{name}` needs a package: pip install {name}"
    return None


def build_loggers(recipe: Recipe, run_id: str) -> list["Tracker"]:
    """Return this rank's trackers. Every rank checks their keys."""
    if missing := missing_logger(recipe):
        raise UserError(missing)
    folder = folder_of(recipe).path.resolve()
    trackers = []
    for name, options in recipe.loggers.model_dump(exclude_none=True).items():
        keys = [each.name for each in fields(_CLIENTS[name])]
        if unknown := sorted(options.keys() - keys):
            raise UserError(f"`loggers.{name}` has no key `{unknown[0]}`. Its keys are {', '.join(keys)}.")
        if is_first() or not options.get("rank_zero_only", True):
            trackers.append(Tracker(name, _CLIENTS[name](**options), run_id, folder))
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
    """Runs a tracker's client in a thread of its own, and turns its failures into one warning."""

    def __init__(self, name: str, client: WandB | TensorBoard | MLflow, run_id: str, folder: Path) -> None:
        self._name = name
        self._client = client
        self._run_id = run_id
        self._folder = folder
        self._calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._thread = Thread(target=self._work, name=name, daemon=True)
        self._warned = False
        self._finished = False

    def init(self, state: State, logger: Logger) -> None:
        self._run = TrackedRun(state.run_name, self._run_id, self._folder)
        self._thread.start()

    def log_hyperparameters(self, hyperparameters: dict[str, Any]) -> None:
        self._calls.put(partial(self._client.log_settings, _without_secrets(hyperparameters)))

    def log_metrics(self, metrics: dict[str, Any], step: int) -> None:
        self._calls.put(partial(self._client.log_metrics, dict(metrics), step))

    def close(self, state: State, logger: Logger) -> None:
        if self._thread.is_alive():
            self._finished = sys.exception() is None
            self._calls.put(partial(self._client.finish, failed=not self._finished))
            self._calls.put(None)

    def post_close(self) -> None:
        # A run that was stopped has less time, since a kill follows a SIGTERM after 30 seconds.
        seconds = SECONDS_TO_CLOSE if self._finished else SECONDS_TO_CLOSE / 4
        if self._thread.is_alive():
            self._thread.join(seconds)
        if self._thread.is_alive():
            self._warn(f"it did not finish within {seconds:g} seconds")

    def _work(self) -> None:
        started = self._attempt(partial(self._client.start, self._run))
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
                self._name,
                cause,
            )

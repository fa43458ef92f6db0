"""APEX as `train` runs it, by direct calls and with no hook on the optimizer."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from fractions import Fraction
from typing import Any

from torch import Tensor, nn
from torch.distributed.tensor import Shard
from torch.optim import Optimizer

from apex_composer.algorithms.adapter import metrics_of, replicated_tensors
from apex_composer.compat.torch.distributed import keep_from_ddp
from apex_composer.method import surgery
from apex_composer.method.algorithm import ApexHandle, Position, StageDriver
from apex_composer.method.expansion import expansions_of
from apex_composer.method.settings import LARGE_BUDGET, Settings
from apex_composer.model.sites import ROWS
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.methods.base import Method


class Apex(Method):
    needs_sites = True
    trains_slices = "under a budget"
    has_state = True

    def freezes_embeddings(self) -> bool:
        return self.keys.trainable < LARGE_BUDGET

    def _settings(self) -> Settings:
        return Settings(**{field.name: getattr(self.keys, field.name) for field in fields(Settings)})

    def attach(self, model: nn.Module, *, fresh: bool) -> str | None:
        k = surgery.attach(model, self._settings(), self.seed)
        if k == self.keys.k:
            return None
        return f"K is lowered from {self.keys.k:.2%} to {k:.2%} to fit the budget"

    @staticmethod
    def merge(part: nn.Module) -> None:
        surgery.fuse_apex(part)

    def operators(self, model: nn.Module) -> dict[Tensor, float]:
        return {p: self.keys.lr_scale for each in expansions_of(model) for p in each.operator_parameters()}

    def sharding(self, model: nn.Module, shards: int) -> dict[str, Any]:
        """Give each rank the whole operator and a part of every row of P and N, so a step needs one all-reduce."""
        by_features = {
            id(part.tensor)
            for expansion in expansions_of(model)
            for part in expansion.parts()
            # FSDP pads only along the first axis, where O and down have their features already.
            if part.axis == ROWS and part.tensor.ndim == 2 and part.tensor.shape[1] % shards == 0
        }
        return {
            "shard_placement_fn": lambda parameter: Shard(1) if id(parameter) in by_features else None,
            "ignored_params": set(self.operators(model)),
        }

    def prepare(self, model: nn.Module, optimizer: Optimizer, timeline: Timeline) -> None:
        super().prepare(model, optimizer, timeline)
        self._handle = ApexHandle(model, self._settings(), self.seed)
        self._handle.ballot.context = self.context
        self._driver = StageDriver(self._handle)
        self._start, *self._boundaries, self._end = timeline.stage_edges
        keep_from_ddp(model, replicated_tensors(model))

    def begin(self, done: int, assessed: Iterable[Any], forward: Callable[[Any], Tensor | None]) -> None:
        self._driver.begin(self._position(done), self.optimizer)
        if self._handle.stage == 0 and self._start == self.timeline.begin:
            self._driver.assess(self._position(done), assessed, forward)

    def forget_passes(self) -> None:
        self._handle.step.fold()  # in case it was the update that ran out of memory
        self._handle.ballot.discard()

    def before_clipping(self, done: int) -> None:
        self._handle.step.apply_chain_rule()

    def before_update(self) -> None:
        self._handle.before_update(self.optimizer)

    def after_step(self, done: int, tokens: int, log_metrics: Callable) -> dict[str, Any] | None:
        self._handle.step.fold()
        if record := self._driver.after_step(self._position(done, tokens), self.optimizer):
            log_metrics(metrics_of(record))
        return record

    def _position(self, done: int, tokens: int = 0) -> Position:
        progress = Fraction(done, self._end)
        return Position(done, tokens, progress, done >= self._start, done in self._boundaries)

    def state_dict(self) -> dict[str, Any]:
        return self._driver.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._driver.load_state_dict(state)

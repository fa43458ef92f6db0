"""The work around each optimizer step: setting its rate and random seed, clipping, and skipping a bad step."""

import logging
import math
from functools import reduce
from typing import Any

import torch
from composer import Callback, Logger, State
from composer.utils import dist
from torch.distributed.tensor import DTensor
from torch.nn.utils import clip_grads_with_norm_, get_total_norm

from apex_composer.errors import RunFailed
from apex_composer.method.expansion import seeded
from apex_composer.method.mechanics.optimizer import follow_leader
from apex_composer.parallel import gathered
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.optimizer import RATE_SCALE

log = logging.getLogger(__name__)


class Steps(Callback):
    """Prepares and guards each step. `lr`, `grad_norm` and `skipped` describe the batch that has just trained."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._recipe = timeline.recipe
        self._bad_in_a_row = 0
        self.lr = self.grad_norm = math.nan
        self.skipped: str | None = None

    def batch_start(self, state: State, logger: Logger) -> None:
        # Composer's schedulers lag a batch, so a warm-up would spend two at a rate of zero.
        self.lr = self.timeline.lr(state.timestamp.batch.value + 1)
        for group in state.optimizers[0].param_groups:
            group["lr"] = self.lr * group.get(RATE_SCALE, 1)
        follow_leader(state.optimizers[0])

    def before_train_batch(self, state: State, logger: Logger) -> None:
        # Dropout then depends on the batch's number alone, and a resume has no random state to restore.
        place = (self._recipe.seed, state.timestamp.batch.value, dist.get_global_rank())
        torch.manual_seed(seeded(*place).initial_seed())
        self._losses = torch.zeros((), device=next(state.model.parameters()).device)

    def after_loss(self, state: State, logger: Logger) -> None:
        self._losses += state.loss.detach()

    def after_train_batch(self, state: State, logger: Logger) -> None:
        parameters = [p for group in state.optimizers[0].param_groups for p in group["params"]]
        # Under FSDP the operators are whole on every rank, and torch takes one kind of tensor at a time.
        kinds = [
            [p for p in parameters if p.grad is not None and isinstance(p, DTensor) == sharded]
            for sharded in (True, False)
        ]
        norm = reduce(
            torch.hypot, (gathered(get_total_norm([p.grad for p in each])) for each in kinds if each)
        )
        dist.all_reduce(self._losses)
        self.grad_norm, losses = torch.stack([norm, self._losses]).tolist()
        batch = state.timestamp.batch.value + 1
        if batch in self._recipe.skip_batches:
            self.skipped = "skip_batches"
        elif not math.isfinite(losses + self.grad_norm):
            self.skipped = f"non-finite {'gradient' if math.isfinite(losses) else 'loss'}"
            self._bad_in_a_row += 1
            log.warning("batch %d: %s. The step is skipped.", batch, self.skipped)
        else:
            self.skipped, self._bad_in_a_row = None, 0
        threshold = self._recipe.optimizer.clipping_threshold
        if self.skipped:
            # With no gradients, the optimizer changes nothing: no weight, no moment, no step count.
            state.optimizers[0].zero_grad(set_to_none=True)
            for algorithm in state.algorithms:
                algorithm.discard_batch()
        elif threshold is not None and self.grad_norm > threshold:
            for each in kinds:
                clip_grads_with_norm_(each, threshold, norm)

    def batch_checkpoint(self, state: State, logger: Logger) -> None:
        if self._bad_in_a_row >= self._recipe.max_bad_steps:
            raise RunFailed(
                f"{self._bad_in_a_row} steps in a row, up to batch {state.timestamp.batch.value}, had a non-finite "
                "loss or gradient; none reached the weights. Go back with a new `out_dir` and "
                f"`load_path={self._recipe.out_dir}` (or an earlier checkpoint in it), plus a lower "
                "`optimizer.lr` or `skip_batches=[...]`."
            )

    def state_dict(self) -> dict[str, Any]:
        return {"bad_in_a_row": self._bad_in_a_row}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._bad_in_a_row = state["bad_in_a_row"]

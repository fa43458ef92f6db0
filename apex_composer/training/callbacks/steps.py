"""One step of `train`, from top to bottom. Composer calls the methods of `Steps` in the order in which they stand.

Composer's own parts of the step are comments between them. `self.method` is the recipe's, from training/methods/.
"""

import logging
import math
from collections.abc import Iterable
from functools import partial, reduce
from typing import Any

import torch
from composer import Callback, Logger, State
from composer.utils import dist
from torch.distributed.tensor import DTensor
from torch.nn.utils import clip_grads_with_norm_, get_total_norm

from apex_composer.algorithms.apex import assessment_pass
from apex_composer.errors import RunFailed
from apex_composer.model.moments import parameters_of
from apex_composer.model.seeds import seeded
from apex_composer.parallel import gathered
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.training.methods.base import Method
from apex_composer.training.optimizer import RATE_SCALE

log = logging.getLogger(__name__)


class Steps(Callback):
    """Prepares and guards each step. `lr`, `grad_norm`, `skipped` and `ended_stage` describe the latest one."""

    def __init__(self, timeline: Timeline, method: Method, assessed: Iterable[Any]) -> None:
        self.timeline = timeline
        self.method = method
        self._assessed = assessed
        self._recipe = timeline.recipe
        self._bad_in_a_row = 0
        self.lr = self.grad_norm = math.nan
        self.skipped: str | None = None
        self.ended_stage: dict[str, Any] | None = None

    def init(self, state: State, logger: Logger) -> None:
        self.method.prepare(state.model, state.optimizers[0], self.timeline)

    def fit_start(self, state: State, logger: Logger) -> None:
        self.method.begin(state.timestamp.batch.value, self._assessed, partial(assessment_pass, state))

    # For each step, Composer takes a batch from the loader.

    def batch_start(self, state: State, logger: Logger) -> None:
        # Composer's schedulers lag a batch, so a warm-up would spend two at a rate of zero.
        self.lr = self.timeline.lr(state.timestamp.batch.value + 1)
        for group in state.optimizers[0].param_groups:
            group["lr"] = self.lr * group.get(RATE_SCALE, 1)

    def before_train_batch(self, state: State, logger: Logger) -> None:
        # Dropout then depends on the batch's number alone, and a resume has no random state to restore.
        place = (self._recipe.seed, state.timestamp.batch.value, dist.get_global_rank())
        torch.manual_seed(seeded(*place).initial_seed())
        self._losses = torch.zeros((), device=next(state.model.parameters()).device)
        self.method.forget_passes()  # after running out of memory, Composer begins here again

    # Composer clears the gradients, and splits the batch into microbatches.

    def before_forward(self, state: State, logger: Logger) -> None:
        self.method.before_forward(state.batch)

    # Composer runs `CausalLM` on the microbatch. APEX's units vote in this pass.

    def after_loss(self, state: State, logger: Logger) -> None:
        self._losses += state.loss.detach()
        state.loss = self.method.training_loss(state.loss, state.batch)

    # Composer backpropagates the loss, weighted by its tokens. After the last microbatch it averages over the ranks.

    def after_train_batch(self, state: State, logger: Logger) -> None:
        optimizer = state.optimizers[0]
        done = state.timestamp.batch.value
        self.method.before_clipping(done)  # APEX applies the chain rule
        # Under FSDP the operators are whole on every rank, and torch takes one kind of tensor at a time.
        trained: list[Any] = [p for p in parameters_of(optimizer) if p.grad is not None]
        sharded: list[Any] = [p for p in trained if isinstance(p, DTensor)]
        whole = [p for p in trained if not isinstance(p, DTensor)]
        kinds = [each for each in (sharded, whole) if each]
        norm = reduce(torch.hypot, (gathered(get_total_norm([p.grad for p in each])) for each in kinds))
        dist.all_reduce(self._losses)
        self.grad_norm, losses = torch.stack([norm, self._losses]).tolist()
        if done + 1 in self._recipe.skip_batches:
            self.skipped = "skip_batches"
        elif math.isfinite(losses + self.grad_norm):
            self.skipped = None
            self._bad_in_a_row = 0
        else:
            self.skipped = "non-finite gradient" if math.isfinite(losses) else "non-finite loss"
            self._bad_in_a_row += 1
            log.warning("batch %d: %s. The step is skipped.", done + 1, self.skipped)
        if self.skipped:
            # With no gradients, the optimizer changes nothing: no weight, no moment, no step count.
            optimizer.zero_grad(set_to_none=True)
            self.method.forget_passes()
            return
        threshold = self._recipe.optimizer.clipping_threshold
        if threshold is not None and self.grad_norm > threshold:
            for each in kinds:
                clip_grads_with_norm_(each, threshold, norm)
        self.method.before_update()  # APEX unfolds its weights

    # Composer calls `optimizer.step()`, and counts the batch and its tokens.

    def batch_end(self, state: State, logger: Logger) -> None:
        now = state.timestamp
        # APEX folds its weights, and at a boundary it fuses them and selects new units.
        self.ended_stage = self.method.after_step(now.batch.value, now.token.value, logger.log_metrics)

    # The other callbacks log and evaluate. The checkpoint comes after this last check.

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

"""Held-out loss and the answers to `prompts`: before the first batch, at intervals and at the end."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

from composer import Callback, Logger, State
from composer.core import get_precision_context
from transformers import PreTrainedModel

from apex_composer.evaluation.perplexity import evaluate
from apex_composer.parallel import reshard
from apex_composer.runs.pooling import pooled
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.answers import Answers
from apex_composer.training.hardware import Hardware
from apex_composer.training.model.composer_model import logits_of_host_batch
from apex_composer.training.ranks import is_first

log = logging.getLogger(__name__)


class HeldOutLoss(Callback):
    """Measures and logs the held-out loss. Composer's evaluators would pad the last batch and count the padding."""

    def __init__(
        self,
        model: PreTrainedModel,
        held_out: Any,
        hardware: Hardware,
        timeline: Timeline,
        answers: Answers | None,
    ) -> None:
        self._answers = answers
        self._model, self._held_out, self._hardware = model, held_out, hardware
        recipe, self._folder = timeline.recipe, folder_of(timeline.recipe)
        self._interval, self._last = timeline.batches(recipe.eval_interval), timeline.total
        subset = recipe.eval_subset_num_batches
        self._max_rows = subset * recipe.global_train_batch_size if subset else None

    def fit_start(self, state: State, logger: Logger) -> None:
        earlier = self._folder.read("evals") if is_first() else []
        # Older runs weighted domains by their held-out tokens. A resumed one keeps to that, so its curve has no jump.
        self._by_shares = not earlier or "shares" in earlier[0]
        if state.timestamp.batch.value == 0:
            self._evaluate(state, logger)

    def batch_end(self, state: State, logger: Logger) -> None:
        batch = state.timestamp.batch.value
        if batch % self._interval == 0 or batch == self._last:
            self._evaluate(state, logger)

    def _evaluate(self, state: State, logger: Logger) -> None:
        with get_precision_context(state.precision):
            result = evaluate(
                self._model,
                self._held_out,
                batch_size=self._hardware.eval_batch,
                mesh=self._hardware.mesh,
                max_rows=self._max_rows,
                logits_of=partial(logits_of_host_batch, self._model, state.device),
            )
        if self._by_shares:
            shares = dict(self._held_out.shares)
            result |= {**pooled(result["domains"], shares), "shares": shares}
        batch = state.timestamp.batch.value
        sets = _named_sets(result)
        logger.log_metrics(
            {f"eval/{name}/{key}": s[key] for name, s in sets.items() for key in ("loss", "perplexity")}
        )
        losses = "; ".join(f"{name} loss {s['loss']:.4f}" for name, s in sets.items())
        log.info("batch %d: %s", batch, losses or "no held-out loss")
        if self._answers:
            with get_precision_context(state.precision):
                result["answers"] = self._answers.of(self._model)
        reshard(self._model)
        if is_first():
            # `tokens` means tokens trained on in every log, so the count of held-out ones takes another name.
            counts = {"tokens": state.timestamp.token.value, "held_out_tokens": result["tokens"]}
            self._folder.append("evals", {"batch": batch, **result, **counts})


def _named_sets(result: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    overall = {"held-out": result} if result["tokens"] else {}
    domains = result["domains"] if len(result["domains"]) > 1 else {}
    return {**overall, **domains, **{f"watched {name}": figures for name, figures in result["watch"].items()}}

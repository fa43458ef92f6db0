"""Held-out loss and the answers to `prompts`: before the first batch, at intervals and at the end.

Rows beyond the base model's context add the loss by position, and a passkey test at the start and at the end.
"""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

from composer import Callback, Logger, State
from composer.core import get_precision_context

from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.passkey import passkey_lengths, passkey_test
from apex_composer.evaluation.perplexity import evaluate
from apex_composer.evaluation.positions import bin_edges
from apex_composer.parallel import reshard
from apex_composer.runs import long_context, upgrade
from apex_composer.runs.pooling import pooled
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.timeline import Timeline
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.answers import Answers
from apex_composer.training.callbacks.drift import Drift
from apex_composer.training.hardware import Hardware
from apex_composer.training.model.composer_model import CausalLM
from apex_composer.training.model.unquantised import QuantisedEvaluation
from apex_composer.training.ranks import is_first

log = logging.getLogger(__name__)


def max_eval_rows(recipe: Recipe) -> int | None:
    """Return the most rows of each held-out set that an evaluation reads, or None if it reads them all."""
    if not recipe.eval_subset_num_batches:
        return None
    return recipe.eval_subset_num_batches * recipe.global_train_batch_size


class HeldOutLoss(Callback):
    """Measures and logs the held-out loss. Composer's evaluators would pad the last batch and count the padding."""

    def __init__(
        self,
        model: CausalLM,
        held_out: Any,
        hardware: Hardware,
        timeline: Timeline,
        answers: Answers | None,
        drift: Drift,
        anew: bool,
        *,
        base_context: int | None,
        tokenizer: Any,
    ) -> None:
        recipe = timeline.recipe
        self._model = model
        self._held_out = held_out
        self._hardware = hardware
        self._answers = answers
        self._drift = drift
        self._anew = anew  # whether a phase or a branch measures other tokens than the run before it
        self._folder = folder_of(recipe)
        self._interval = timeline.batches(recipe.eval_interval)
        self._timeline = timeline
        self._max_rows = max_eval_rows(recipe)
        self._length = timeline.seq_len
        self._base_context = base_context or self._length
        self._tokenizer = tokenizer
        self._edges = []  # of the bins of positions, if the rows are longer than the base's context
        if self._length > self._base_context:
            self._edges = bin_edges(self._base_context, self._length)

    def fit_start(self, state: State, logger: Logger) -> None:
        earlier = self._folder.read("evals") if is_first() else []
        self._by_shares = upgrade.pools_by_shares(earlier)
        if state.timestamp.batch.value == 0:
            self._evaluate(state, logger, passkeys=True)
        elif self._anew:
            self._evaluate(state, logger, passkeys=True, at_start=True)

    def batch_end(self, state: State, logger: Logger) -> None:
        batch = state.timestamp.batch.value
        is_last = batch == self._timeline.total
        if batch % self._interval == 0 or is_last:
            self._evaluate(state, logger, passkeys=is_last)

    def _evaluate(self, state: State, logger: Logger, *, passkeys: bool, **marks: bool) -> None:
        if not (self._held_out or self._answers or self._drift.rows or (self._edges and passkeys)):
            return
        measure: Any = evaluate
        if self._hardware.recipe.method.quantised:
            measure = QuantisedEvaluation(
                self._hardware, self._timeline, state.timestamp.batch.value, **marks
            )
        with get_precision_context(state.precision):
            result = measure(
                self._model,
                self._held_out,
                batch_size=self._hardware.eval_batch,
                mesh=self._hardware.mesh,
                max_rows=self._max_rows,
                predict=partial(self._model.predict, state.device),
                position_edges=self._edges,
            )
        result["watch"] |= self._drift.measure(state)
        if self._by_shares:
            shares = dict(self._held_out.shares)
            result |= pooled(result["domains"], shares)
            result["shares"] = shares
        batch = state.timestamp.batch.value
        sets = _named_sets(result)
        metrics = {}
        for name, figures in sets.items():
            metrics[f"eval/{name}/loss"] = figures["loss"]
            metrics[f"eval/{name}/perplexity"] = figures["perplexity"]
        if self._edges:
            result[long_context.KEY] = self._on_long_rows(state, result.pop("by_position"), passkeys)
            metrics |= long_context.for_trackers(result[long_context.KEY])
        logger.log_metrics(metrics)
        losses = "; ".join(f"{name} loss {figures['loss']:.4f}" for name, figures in sets.items())
        log.info("batch %d: %s", batch, losses or "no held-out loss")
        if self._answers:
            with get_precision_context(state.precision):
                result["answers"] = self._answers.of(self._model.model)
        reshard(self._model)
        if is_first():
            # `tokens` means tokens trained on in every log, so the count of held-out ones takes another name.
            counts = {"tokens": state.timestamp.token.value, "held_out_tokens": result["tokens"]}
            self._folder.append("evals", {"batch": batch, **marks, **result, **counts})

    def _on_long_rows(self, state: State, bins: list[dict[str, Any]], passkeys: bool) -> dict[str, Any]:
        figures = {"base_context": self._base_context, "length": self._length, "by_position": bins}
        if passkeys:
            with get_precision_context(state.precision):
                figures["passkey"] = passkey_test(
                    self._model,
                    Encoder(self._tokenizer),
                    passkey_lengths(self._base_context, self._length),
                    predict=partial(self._model.predict, state.device),
                    mesh=self._hardware.mesh,
                )
        return figures


def _named_sets(result: Mapping[str, Any]) -> dict[str, Mapping[str, Any]]:
    """Return an evaluation's figures under the names that the log and the trackers show."""
    sets = {}
    if result["tokens"]:
        sets["held-out"] = result
    if len(result["domains"]) > 1:
        sets |= result["domains"]
    for name, figures in result["watch"].items():
        sets[f"watched {name}"] = figures
    return sets

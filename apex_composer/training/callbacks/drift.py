"""Drift: a run's loss on a small fixed sample of what its base model wrote before the first batch.

The model drew that sample from its own distribution. So the rise in this loss estimates the Kullback-Leibler
divergence from the base to the trained model, and needs none of the base's training data.
"""

import logging
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from composer import Callback, Logger, State
from composer.core import get_precision_context
from numpy.typing import NDArray

from apex_composer.compat.transformers.running import attending_with
from apex_composer.data.shards.manifest import ChatRecord, read_manifest
from apex_composer.data.shards.rows import Row
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError
from apex_composer.evaluation.held_out import HeldOut
from apex_composer.evaluation.own_text.drawing import ModelWriter
from apex_composer.evaluation.own_text.rows import own_kind
from apex_composer.evaluation.own_text.shards import OwnShards
from apex_composer.evaluation.perplexity import evaluate, in_eval_mode
from apex_composer.evaluation.prompts import context_of
from apex_composer.files.atomic import is_vacant, new_folder, remove_folder
from apex_composer.files.storage import digest_of
from apex_composer.parallel import reshard
from apex_composer.runs.recipe.eval_keys import DRIFT
from apex_composer.runs.start import folder_of
from apex_composer.training.callbacks.answers import for_generation
from apex_composer.training.model.composer_model import CausalLM
from apex_composer.training.model.extension import learnt_tokens
from apex_composer.training.model.source import open_source
from apex_composer.training.ranks import is_first, on_every_rank

if TYPE_CHECKING:
    from apex_composer.training.trainer import Job

log = logging.getLogger(__name__)

# The sample's rows, and the tokens that the model writes in each. A short run can afford only a small one.
SHORT_RUN_TOKENS = 4_000_000
SHORT_TEXT = 16, 32
SHORT_CHAT = 8, 64
FULL_SIZE = 32, 256
_NOTE = "The base model's own text, on which a run measures its drift."


class Drift(Callback):
    """Makes the sample, and measures the loss on it. Checkpoints hold it, so it goes wherever the weights go.

    It must come before the callback that evaluates. It uses none of the run's random numbers.
    """

    def __init__(self, model: CausalLM, job: "Job") -> None:
        self._model = model.model
        self._predict = model.predict
        self._job = job
        self._sample: dict[str, Any] = {"rows": [], "chat": None}
        self._wanted = job.start.recipe.measure_drift
        inherited = None
        if job.start.checkpoint:
            inherited = job.start.checkpoint.progress["state"].get(DRIFT)
        if inherited:
            self._sample = inherited
        if self._wanted and DRIFT in {*job.corpus.held_out.watch, *job.corpus.held_out.domains}:
            if self._sample["rows"] and job.start.resumed:
                raise UserError(
                    f"This run measures `{DRIFT}` itself. Rename the set of that name under `data`."
                )
            log.warning("The run does not measure its drift, since a set under `data` is named `%s`.", DRIFT)
            self._wanted = False
        # A run that has begun without a sample cannot get one: its base model is gone.
        self._is_due = self._wanted and not self._sample["rows"] and not job.start.resumed
        self.has_state = self._is_due or inherited is not None

    @property
    def rows(self) -> list[list[int]]:
        """The rows to measure on. A conversation has `~id` for each token of its answer."""
        if not self._wanted:
            return []
        return self._sample["rows"]

    def state_dict(self) -> dict[str, Any]:
        return self._sample

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sample = state

    def fit_start(self, state: State, logger: Logger) -> None:
        if self._is_due:
            try:
                with get_precision_context(state.precision):
                    self._sample = self._make()
            except Exception as error:  # No fault in a measure is worth the run.
                log.warning("The run goes on without measuring its drift. %s", error)
            reshard(self._model)
        if self.rows and is_first():
            try:
                self._write_shards()
            except (OSError, UserError) as error:
                log.warning("The run measures its drift, but cannot store that text as shards: %s", error)

    def measure(self, state: State) -> dict[str, dict[str, Any]]:
        """Return the figures to add to the watched sets'. Every rank must call it."""
        if not self.rows:
            return {}
        job = self._job
        is_chat = self._sample["chat"] is not None
        rows = [_as_row(np.array(ids), is_chat) for ids in self.rows]
        batch_tokens = job.hardware.eval_batch * job.timeline.seq_len
        own = job.corpus.held_out
        with get_precision_context(state.precision):
            result = evaluate(
                self._model,
                HeldOut({}, {DRIFT: rows}, own.mask_documents, own.byte_lengths),
                batch_size=max(1, batch_tokens // max(map(len, self.rows))),
                mesh=job.hardware.mesh,
                predict=partial(self._predict, state.device),
            )
        return {DRIFT: {**result["watch"][DRIFT], "sampled": "conversations" if is_chat else "text"}}

    def _make(self) -> dict[str, Any]:
        job = self._job
        recipe = job.start.recipe
        source = job.source
        # The run's tokenizer has the template of its data, which the base may never have seen.
        if job.corpus.chat:
            source = on_every_rank(lambda: open_source(recipe.model, job.start.checkpoint))
        kind = own_kind(source.tokenizer, source.eos_ids, cut_questions=True)
        count, written = FULL_SIZE
        if job.timeline.total * recipe.global_train_batch_size * job.timeline.seq_len < SHORT_RUN_TOKENS:
            count, written = SHORT_CHAT if kind.chat else SHORT_TEXT
        length = min(kind.overhead + written, context_of(source.config))
        vocab_size = kind.encoder.vocab_size
        if not job.start.checkpoint:
            vocab_size = on_every_rank(lambda: learnt_tokens(recipe.model.name_or_path, vocab_size))
        writer = ModelWriter(self._model, vocab_size)
        with in_eval_mode(self._model), attending_with(self._model, for_generation(self._model)):
            rows = kind.rows(writer, count, length, seed=DRIFT)
        if not rows:
            raise UserError("The model wrote no conversation that has a question and an answer.")
        return {"rows": rows, "chat": kind.chat.model_dump() if kind.chat else None}

    def _write_shards(self) -> None:
        """Put the sample in the run's folder, for `merge` and `perplexity`. The run itself never reads it there."""
        out = folder_of(self._job.start.recipe).path / DRIFT
        digest = digest_of(self._sample)
        if not is_vacant(out):
            found = read_manifest(str(out))
            if not found or found.notes != [_NOTE]:
                raise UserError(f"{out} holds something else.")
            if found.settings_digest == digest:
                return
            remove_folder(out)
        chat = None
        if self._sample["chat"]:
            chat = ChatRecord(**self._sample["chat"])
        with new_folder(out) as folder:
            shards = OwnShards(
                folder, DRIFT, Encoder(self._job.source.tokenizer), max(map(len, self.rows)), chat
            )
            shards.write("train", self.rows)
            shards.finish(digest, [_NOTE])


def _as_row(signed: NDArray[np.int64], is_chat: bool) -> Row:
    starts = np.zeros(1, np.int64)
    if not is_chat:
        return Row(signed, starts)
    return Row(np.where(signed < 0, ~signed, signed), starts, (signed < 0).astype(np.uint8))

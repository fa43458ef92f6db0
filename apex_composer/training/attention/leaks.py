"""Finding out whether a model keeps the documents of a row apart. Some families ignore the positions that mark them."""

import logging

import torch
from composer import Callback, Logger, State
from composer.core import get_precision_context
from transformers import PreTrainedModel

from apex_composer.method.mechanics.shards import reshard
from apex_composer.training.attention.interface import TUNED_FAMILIES
from apex_composer.training.microbatches import with_documents
from apex_composer.training.model.composer_model import logits_of

log = logging.getLogger(__name__)


class LeakWarning(Callback):
    """Before the first batch, runs two rows whose first documents differ, and compares their second ones."""

    def __init__(self, model: PreTrainedModel, *, bf16: bool) -> None:
        self._model = model
        self._rounding = 0.03 if bf16 else 1e-4  # an expert's depends on its other tokens

    def fit_start(self, state: State, logger: Logger) -> None:
        if self._model.config.model_type in TUNED_FAMILIES:
            return
        ids = torch.tensor([[1, 2, 3, 4], [5, 6, 3, 4]])
        batch = with_documents({"input_ids": ids, "position_ids": torch.tensor([0, 1, 0, 1]).repeat(2, 1)})
        with torch.no_grad(), get_precision_context(state.precision):
            one, other = logits_of(self._model.eval(), state.device.batch_to_device(batch)).float()
        reshard(self._model.train())
        first, second = (one - other).abs().chunk(2)
        if second.max() > self._rounding * first.max():
            log.warning(
                "This `%s` model ignores the edges between documents, so each one sees those before it in its row. "
                "Where that matters, convert chat data without --pack.",
                self._model.config.model_type,
            )

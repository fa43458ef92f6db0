"""Refusing a model that ignores the positions which mark the documents of a row."""

from functools import partial

from composer import Callback, Logger, State
from composer.core import get_precision_context
from composer.utils import dist
from transformers import PreTrainedModel

from apex_composer.compat.transformers.running import keeps_documents_apart
from apex_composer.errors import UserError
from apex_composer.parallel import reshard
from apex_composer.training.attention.documents import describe_leak
from apex_composer.training.families import TUNED_FAMILIES
from apex_composer.training.model.composer_model import logits_of_host_batch


class LeakCheck(Callback):
    """Tests before the first batch whether documents can see one another, with the run's own attention."""

    def __init__(self, model: PreTrainedModel, *, bf16: bool) -> None:
        self._model = model
        self._tolerance = 0.03 if bf16 else 1e-4

    def fit_start(self, state: State, logger: Logger) -> None:
        if self._model.config.model_type in TUNED_FAMILIES:
            return
        run = partial(logits_of_host_batch, self._model, state.device)
        self._model.eval()
        with get_precision_context(state.precision):
            apart = keeps_documents_apart(self._model, run, self._tolerance)
        self._model.train()
        reshard(self._model)
        if not all(dist.all_gather_object(apart)):
            raise UserError(describe_leak(self._model.config.model_type))

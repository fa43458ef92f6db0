"""The model's answers to a recipe's `prompts`, which join each evaluation's record."""

import logging
from typing import Any

from transformers import PreTrainedModel

from apex_composer.compat.transformers.running import attending_with, attention_of, supports
from apex_composer.errors import printable
from apex_composer.evaluation.perplexity import in_eval_mode
from apex_composer.evaluation.prompts import encode_prompts, greedy_answer, instruct_template
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.attention.interface import PREFIX
from apex_composer.training.families import changes_scores
from apex_composer.training.model.source import ModelSource

log = logging.getLogger(__name__)


class Answers:
    """Answers the prompts without changing the run: it draws no random number, and casts no vote."""

    def __init__(self, recipe: Recipe, source: ModelSource, *, chat: bool) -> None:
        self._recipe, self._tokenizer, self._stops = recipe, source.tokenizer, source.stops
        template = source.tokenizer.chat_template
        if not chat:
            template = instruct_template(source.tokenizer, source.stops)
        self._ids = encode_prompts(recipe.prompts, source.tokenizer, template, source.config)

    def of(self, model: PreTrainedModel) -> list[dict[str, Any]]:
        """Log and return each `prompt`, its `answer`, and whether the model `stopped`. Every rank must call it."""
        most = self._recipe.max_answer_tokens
        with in_eval_mode(model), attending_with(model, _for_generation(model)):
            answers = [greedy_answer(model, ids, self._stops, most) for ids in self._ids]
        records = []
        for prompt, ids in zip(self._recipe.prompts, answers, strict=True):
            stopped = ids[-1] in self._stops
            text = self._tokenizer.backend_tokenizer.decode(ids[:-1] if stopped else ids, False)
            records.append({"prompt": prompt, "answer": text, "stopped": stopped})
            log.info("  %s -> %s%s", printable(prompt), printable(text), "" if stopped else " [did not stop]")
        return records


def _for_generation(model: PreTrainedModel) -> str:
    """The attention of training takes no cache, and SDPA takes no cap and no sinks."""
    if not attention_of(model).startswith(PREFIX):
        return attention_of(model)
    if changes_scores(model.config) or not supports(model.config, "sdpa"):
        return "eager"
    return "sdpa"

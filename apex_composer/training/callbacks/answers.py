"""The model's answers to a recipe's `prompts`, which join each evaluation's record."""

import logging
from typing import Any

from transformers import PreTrainedModel

from apex_composer.compat.transformers.running import attending_with, attention_of, supports
from apex_composer.errors import printable
from apex_composer.evaluation.perplexity import in_eval_mode
from apex_composer.evaluation.prompts import encode_prompts, greedy_answer, instruct_template, own_template
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.training.attention.interface import PREFIX
from apex_composer.training.families import changes_scores
from apex_composer.training.model.source import ModelSource

log = logging.getLogger(__name__)


class Answers:
    """Answers the prompts without changing the run: it draws no random number, and casts no vote."""

    def __init__(self, recipe: Recipe, source: ModelSource, *, chat: bool) -> None:
        self._recipe = recipe
        self._source = source
        self._asked: list[tuple[str, list[int], set[int]]] = []  # each prompt's title, ids and stops
        stops = set(source.stops)
        template, ends = own_template(source.tokenizer)
        if chat:
            self._ask(source.tokenizer.chat_template, stops)
        elif template is None or instruct_template(source.tokenizer, stops):
            self._ask(template, stops)
        else:  # Nothing in their files tells Qwen's base models from Gemma 2's tuned ones.
            self._ask(None, stops)
            self._ask(template, stops | ends, " (as a user's message)")

    def _ask(self, template: str | None, stops: set[int], suffix: str = "") -> None:
        prompts = self._recipe.prompts
        encoded = encode_prompts(prompts, self._source.tokenizer, template, self._source.config)
        self._asked += [(prompt + suffix, ids, stops) for prompt, ids in zip(prompts, encoded, strict=True)]

    def of(self, model: PreTrainedModel) -> list[dict[str, Any]]:
        """Log and return each `prompt`, its `answer`, and whether the model `stopped`. Every rank must call it."""
        most = self._recipe.max_answer_tokens
        with in_eval_mode(model), attending_with(model, _for_generation(model)):
            answers = [greedy_answer(model, ids, stops, most) for _, ids, stops in self._asked]
        records = []
        for (prompt, _, stops), ids in zip(self._asked, answers, strict=True):
            stopped = ids[-1] in stops
            text = self._source.tokenizer.backend_tokenizer.decode(ids[:-1] if stopped else ids, False)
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

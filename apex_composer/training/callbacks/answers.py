"""The model's answers to a recipe's `prompts`, which join each evaluation's record."""

import logging
from typing import Any, NamedTuple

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


class _Question(NamedTuple):
    title: str
    ids: list[int]
    eos_ids: set[int]


class Answers:
    """Answers the prompts without changing the run: it draws no random number, and casts no vote."""

    def __init__(self, recipe: Recipe, source: ModelSource, *, chat: bool) -> None:
        self._recipe = recipe
        self._source = source
        self._questions: list[_Question] = []
        eos_ids = set(source.eos_ids)
        template, ends_of_turn = own_template(source.tokenizer)
        if chat:
            self._ask(source.tokenizer.chat_template, eos_ids)
        elif template is None or instruct_template(source.tokenizer, eos_ids):
            self._ask(template, eos_ids)
        else:  # Nothing in their files tells Qwen's base models from Gemma 2's tuned ones.
            self._ask(None, eos_ids)
            self._ask(template, eos_ids | ends_of_turn, " (as a user's message)")

    def _ask(self, template: str | None, eos_ids: set[int], suffix: str = "") -> None:
        prompts = self._recipe.prompts
        encoded = encode_prompts(prompts, self._source.tokenizer, template, self._source.config)
        for prompt, ids in zip(prompts, encoded, strict=True):
            self._questions.append(_Question(prompt + suffix, ids, eos_ids))

    def of(self, model: PreTrainedModel) -> list[dict[str, Any]]:
        """Log and return each `prompt`, its `answer`, and whether the model `stopped`. Every rank must call it."""
        with in_eval_mode(model), attending_with(model, for_generation(model)):
            return [self._answer(model, question) for question in self._questions]

    def _answer(self, model: PreTrainedModel, question: _Question) -> dict[str, Any]:
        ids = greedy_answer(model, question.ids, question.eos_ids, self._recipe.max_answer_tokens)
        stopped = ids[-1] in question.eos_ids
        remark = " [did not stop]"
        if stopped:
            ids = ids[:-1]
            remark = ""
        text = self._source.tokenizer.backend_tokenizer.decode(ids, skip_special_tokens=False)
        log.info("  %s -> %s%s", printable(question.title), printable(text), remark)
        return {"prompt": question.title, "answer": text, "stopped": stopped}


def for_generation(model: PreTrainedModel) -> str:
    """Return the attention to generate with. Training's takes no cache, and SDPA takes no cap and no sinks."""
    if not attention_of(model).startswith(PREFIX):
        return attention_of(model)
    if changes_scores(model.config) or not supports(model.config, "sdpa"):
        return "eager"
    return "sdpa"

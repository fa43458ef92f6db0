"""A model's config, tokenizer and generation settings, from the hub, a folder or a checkpoint."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from transformers import GenerationConfig, PretrainedConfig, PreTrainedTokenizerFast

from apex_composer.compat.transformers.configs import load_config, load_generation_config, save_configs
from apex_composer.compat.transformers.tokenizers import load_tokenizer, save_tokenizer
from apex_composer.data.tokenize.text import match_specials_as_written
from apex_composer.runs.checkpoints import Checkpoint
from apex_composer.runs.recipe.keys import Model

if TYPE_CHECKING:
    from apex_composer.training.corpus import Corpus


@dataclass(frozen=True)
class ModelSource:
    config: PretrainedConfig
    tokenizer: PreTrainedTokenizerFast
    generation: GenerationConfig

    def save(self, folder: Path) -> None:
        save_configs(self.config, self.generation, folder)
        save_tokenizer(self.tokenizer, folder)

    def trained_on(self, corpus: "Corpus") -> "ModelSource":
        """A copy for a model trained on `corpus`. Chat data gives it the shards' template and end-of-turn token."""
        if corpus.chat is None:
            return self
        tokenizer, generation = copy.deepcopy(self.tokenizer), copy.deepcopy(self.generation)
        tokenizer.chat_template = corpus.chat.template
        match_specials_as_written(tokenizer.backend_tokenizer)
        # The tokenizer keeps its own EOS, which is part of the fingerprint that the shards are matched by.
        before = generation.eos_token_id
        stops = [corpus.chat.end_of_turn, *(before if isinstance(before, list) else [before])]
        generation.eos_token_id = [each for each in dict.fromkeys(stops) if each is not None]
        return ModelSource(self.config, tokenizer, generation)


def open_source(
    model: Model, checkpoint: Checkpoint | None, check: Callable[[PretrainedConfig], None] | None = None
) -> ModelSource:
    """Open the checkpoint's files if there is one, so that a resume or an export needs no network or original model."""
    place = str(checkpoint.model) if checkpoint else model.name_or_path
    config = load_config(place, model.config_overrides)
    if check:
        check(config)  # An unsupported architecture is reported before an unreadable tokenizer.
    return ModelSource(config, load_tokenizer(place), load_generation_config(place, config))

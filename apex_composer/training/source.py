"""Everything about a run's model but its weights: from the hub, a folder or a checkpoint."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from transformers import GenerationConfig, PretrainedConfig, PreTrainedTokenizerFast

from apex_composer.compat.transformers import (
    load_config,
    load_generation_config,
    load_tokenizer,
    save_generation_config,
    save_tokenizer,
)
from apex_composer.runs.checkpoints import Checkpoint
from apex_composer.runs.recipe import Model


@dataclass(frozen=True)
class ModelSource:
    config: PretrainedConfig
    tokenizer: PreTrainedTokenizerFast
    generation: GenerationConfig

    def save(self, folder: Path) -> None:
        self.config.save_pretrained(folder)
        save_tokenizer(self.tokenizer, folder)
        save_generation_config(self.generation, folder)


def open_source(
    model: Model, checkpoint: Checkpoint | None, check: Callable[[PretrainedConfig], None] | None = None
) -> ModelSource:
    """A checkpoint has it all, so a resume or an export needs neither the network nor the first model."""
    place = str(checkpoint.model) if checkpoint else model.name_or_path
    config = load_config(place, model.config_overrides)
    if check:
        check(config)  # the architecture is the bigger news, should the tokenizer be unreadable too
    return ModelSource(config, load_tokenizer(place), load_generation_config(place, config))

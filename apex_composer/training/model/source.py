"""A model's config, tokenizer and generation settings, from the hub, a folder or a checkpoint."""

import copy
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from transformers import AddedToken, GenerationConfig, PretrainedConfig, PreTrainedTokenizerFast

from apex_composer.compat.huggingface_hub import Stamp, model_stamp, require_stamp
from apex_composer.compat.transformers.configs import load_config, load_generation_config, save_configs
from apex_composer.compat.transformers.context import fit_context
from apex_composer.compat.transformers.tokenizers import load_tokenizer, save_tokenizer, spelling_of
from apex_composer.compat.transformers.untrained import Untrained, find_untrained, read_untrained
from apex_composer.data.shards.manifest import with_own_tokens
from apex_composer.data.tokenize.text import match_specials_as_written
from apex_composer.runs.checkpoints import Checkpoint
from apex_composer.runs.folder import CONFIG
from apex_composer.runs.recipe.keys import Model
from apex_composer.training.model.token_vectors import TOKENS_FILE

if TYPE_CHECKING:
    from apex_composer.training.corpus import Corpus

_DATA_FILE = "trained_on.json"
UNTRAINED = "untrained"  # in a checkpoint's `model`


@dataclass(frozen=True)
class ModelSource:
    config: PretrainedConfig
    tokenizer: PreTrainedTokenizerFast
    generation: GenerationConfig
    unlearnt: tuple[int, ...] = ()  # the tokens whose vectors the run trains in frozen embeddings
    data: Sequence[dict[str, Any]] = ()  # the domains that it is trained on, for its card
    untrained: Untrained = field(default_factory=Untrained)  # empty until `with_untrained`
    # The base model's files, as they were before any of them was read.
    stamps: dict[str, Stamp] = field(default_factory=dict)

    @property
    def eos_ids(self) -> list[int]:
        """The ids on which generation ends."""
        given = self.generation.eos_token_id
        if not isinstance(given, list):
            given = [given]
        return _distinct([*given, self.tokenizer.eos_token_id])

    def require_unchanged(self) -> None:
        """Call this once the weights are loaded, to be sure that they belong with the rest."""
        for place, stamp in self.stamps.items():
            require_stamp(place, stamp)

    def save(self, folder: Path) -> None:
        save_configs(self.config, self.generation, folder)
        save_tokenizer(self.tokenizer, folder)
        if self.unlearnt:
            (folder / TOKENS_FILE).write_text(json.dumps(self.unlearnt), encoding="utf-8")
        self.untrained.save(folder / UNTRAINED)
        (folder / _DATA_FILE).write_text(json.dumps(self.data), encoding="utf-8")

    def trained_on(self, corpus: "Corpus") -> "ModelSource":
        """A copy for a model trained on `corpus`. Chat data gives it the shards' template and end-of-turn token."""
        source = self
        if chat := corpus.chat:
            source = self._for_chat(chat.template, chat.end_of_turn, chat.end_of_call, chat.markers)
        return replace(source, data=corpus.described()).fitted_to_its_rows()

    def fitted_to_its_rows(self) -> "ModelSource":
        """A copy whose config and tokenizer allow the length of the rows that it is trained on."""
        length = max((domain["seq_len"] for domain in self.data), default=0)
        config = copy.deepcopy(self.config)
        fit_context(config, length)
        tokenizer = self.tokenizer
        if tokenizer.model_max_length < length:
            tokenizer = copy.deepcopy(tokenizer)
            tokenizer.model_max_length = length
        return replace(self, config=config, tokenizer=tokenizer)

    def with_untrained(self, model: Model, checkpoint: Checkpoint | None) -> "ModelSource":
        """A copy that holds in memory what an export keeps and no run trains, from where `open_source` looked."""
        if checkpoint:
            untrained = read_untrained(checkpoint.model / UNTRAINED)
            stored_config = load_config(str(checkpoint.model))
            return replace(self, untrained=untrained.renumbered(stored_config, self.config))
        return replace(self, untrained=find_untrained(model.name_or_path, self.config))

    def with_end_of_turn_as_eos(self) -> "ModelSource":
        """Mend an older checkpoint of a chat run, which has the end of a turn in its generation config alone."""
        tokenizer = self.tokenizer
        first = self.eos_ids[0]
        is_written = str(spelling_of(tokenizer, first)) in (tokenizer.chat_template or "")
        if is_written and first != tokenizer.eos_token_id and not tokenizer.end_of_turn:
            return self._for_chat(tokenizer.chat_template, first)
        return self

    def _for_chat(
        self, template: str, end: int, end_of_call: int | None = None, markers: Sequence[dict[str, Any]] = ()
    ) -> "ModelSource":
        config, tokenizer, generation = map(copy.deepcopy, (self.config, self.tokenizer, self.generation))
        added = tokenizer.get_added_vocab()
        tokenizer.add_tokens([AddedToken(**each) for each in markers if each["content"] not in added])
        match_specials_as_written(tokenizer.backend_tokenizer)
        # Each server looks for the EOS in its own choice of these three places.
        spelling = spelling_of(tokenizer, end)
        tokenizer.end_of_turn = spelling
        eos_ids = _distinct([end, end_of_call, *self.eos_ids])
        generation.eos_token_id = eos_ids
        config.eos_token_id = eos_ids if isinstance(getattr(config, "eos_token_id", None), list) else end
        # A template that writes `eos_token` must go on writing the same token once the EOS is another.
        before = {"eos_token": tokenizer.eos_token}
        tokenizer.chat_template = with_own_tokens(template, before, {"eos_token": spelling or ""})
        return replace(self, config=config, tokenizer=tokenizer, generation=generation)


def _distinct(ids: Sequence[int | None]) -> list[int]:
    return [each for each in dict.fromkeys(ids) if each is not None]


def open_source(
    model: Model, checkpoint: Checkpoint | None, check: Callable[[PretrainedConfig], None] | None = None
) -> ModelSource:
    """Open the checkpoint's files if there is one, so that a resume or an export needs no network or original model."""
    place = str(checkpoint.model) if checkpoint else model.name_or_path
    stamps = {} if checkpoint else {place: model_stamp(place)}
    overrides = dict(model.config_overrides)
    if checkpoint and (checkpoint.path / CONFIG).exists():
        # An inherited context is in the checkpoint's config already, and longer rows may have raised it since.
        earlier = checkpoint.config().recipe.model.config_overrides
        if overrides.get("max_position_embeddings") == earlier.get("max_position_embeddings"):
            overrides.pop("max_position_embeddings", None)
    config = load_config(place, overrides)
    if check:
        check(config)  # An unsupported architecture is reported before an unreadable tokenizer.
    record = Path(place, _DATA_FILE)
    data = json.loads(record.read_bytes()) if checkpoint and record.exists() else ()
    tokenizer = load_tokenizer(place)
    if "max_position_embeddings" in model.config_overrides:
        tokenizer.model_max_length = max(tokenizer.model_max_length, config.max_position_embeddings)
    return ModelSource(config, tokenizer, load_generation_config(place, config), data=data, stamps=stamps)

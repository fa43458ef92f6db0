"""The card of a merged model: what went into it, and by which arithmetic."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from apex_composer.compat.transformers.tokenizers import spelling_of
from apex_composer.export.card import CARD, bullets, escaped, model_name, task_of
from apex_composer.runs.recipe.yaml_files import to_yaml
from apex_composer.training.model.source import ModelSource


@dataclass(frozen=True)
class Credit:
    """How a card names a model. A card is made to be published, so a folder is given by its last name alone."""

    place: str
    revision: str | None = None  # of a hub model
    batch: int | None = None  # of a checkpoint
    trained_from: "Credit | None" = None
    extended_from: "Credit | None" = None

    def __str__(self) -> str:
        text = f'"{model_name(self.place)}"'
        if self.revision:
            text = f"{self.place}, at revision {self.revision}"
        if self.batch is not None:
            text += f" after batch {self.batch:,}"
        if self.trained_from:
            text += f", which apex-composer trained from {self.trained_from}"
        if self.extended_from:
            text += f", which is {self.extended_from} with more tokens"
        return text


@dataclass(frozen=True)
class Card:
    """What the card says. `lead` is the one of `models` whose config the result has."""

    models: Sequence[Credit]
    lead: Credit
    base: Credit | None
    instruct: Credit | None

    def write(self, folder: Path, source: ModelSource, keep: float) -> None:
        formula = "model"
        if len(self.models) > 1:
            formula = "mean of the models"
        if keep < 1:
            formula = f"base + {keep:g} × ({formula} − base)"
        if self.instruct:
            formula += " + (instruct − base)"
        roles = [("Model", each) for each in self.models]
        if self.base and (keep < 1 or self.instruct):
            roles.append(("Base", self.base))
        if self.instruct:
            roles.append(("Instruct", self.instruct))

        header: dict[str, Any] = {
            "library_name": "transformers",
            "pipeline_tag": task_of(source),
            "tags": ["apex-composer", "merge"],
        }
        credits = [each for _, one in roles for each in (one, one.trained_from, one.extended_from) if each]
        if on_hub := [each.place for each in credits if each.revision]:
            header |= {"base_model": list(dict.fromkeys(on_hub)), "base_model_relation": "merge"}
        parts = [
            f"---\n{to_yaml(header)}---",
            "# A merge of models",
            "apex-composer worked these weights out from other models', with no training:",
            f"    {formula}",
            bullets(f"{role}: {credit}" for role, credit in roles),
            f"{self._usage(source)} The licences of these models and of their data may limit its use.",
            "## Results",
            "What was measured on those models does not hold for this one. Any results of its own follow.",
        ]
        (folder / CARD).write_text("\n\n".join(parts) + "\n", encoding="utf-8")

    def _usage(self, source: ModelSource) -> str:
        lines = []
        if len(self.models) > 1:
            lines.append(f"Its config and vocabulary are those of {self.lead}.")
        if self.instruct:
            lines.append("It has the instruct model's chat template and special tokens.")
        elif source.tokenizer.chat_template:
            lines.append("Its tokenizer has a chat template.")
        names = [spelling_of(source.tokenizer, each) for each in source.eos_ids]
        lines.append(f"Generation stops on {' or '.join(filter(None, names))}.")
        return escaped(" ".join(lines))

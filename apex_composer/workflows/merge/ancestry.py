"""What runs record of the models that they began from, and which of those is a merge's base."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from apex_composer.compat.huggingface_hub import (
    hub_revision_in,
    identity_if_at_hand,
    model_identity,
    use_revision,
)
from apex_composer.errors import UserError
from apex_composer.export.card import CARD
from apex_composer.files.atomic import user_path
from apex_composer.runs.folder import CONFIG, StoredConfig, read_config
from apex_composer.runs.phase_list import run_in
from apex_composer.training.model.extension import read_extension
from apex_composer.workflows.models import Subject

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Ancestor:
    """A model that a run began from. The earliest runs did not record its identity."""

    place: str
    identity: str | None

    def is_at_hand(self) -> bool:
        """Tell whether the model is still there, unchanged. A hub model is from then on read at the run's revision."""
        if revision := hub_revision_in(self.identity):
            use_revision(self.place, revision)
        found = identity_if_at_hand(self.place, self.identity)
        return found is not None and self.identity in (None, found)


def record_of(subject: Subject) -> StoredConfig | None:
    """Return the stored config of the run that made a model, if one did."""
    if subject.checkpoint:
        return subject.checkpoint.config()
    if subject.run:
        return read_config(subject.run.path / CONFIG)
    return None


def ancestors_of(subject: Subject) -> list[Ancestor]:
    """List the model that a run began from, then the one that this was trained or extended from, and so on."""
    ancestors: list[Ancestor] = []
    record = record_of(subject)
    while record:
        ancestor = Ancestor(record.recipe.model.name_or_path, record.fingerprints.get("model"))
        if ancestor in ancestors:
            break
        ancestors.append(ancestor)
        if (extension := read_extension(ancestor.place)) and ancestor.is_at_hand():
            ancestor = Ancestor(extension.model, extension.identity)
            ancestors.append(ancestor)
        export = user_path(ancestor.place).resolve()
        record = None
        config = run_in(export.parent) / CONFIG
        if export.name == "hf" and config.is_file() and ancestor.is_at_hand():
            record = read_config(config)
    return ancestors


class Ancestry:
    """The records of a merge's models. `instruct` is the model of `--chat`."""

    def __init__(self, models: Sequence[Subject], instruct: Subject | None) -> None:
        self._instruct = instruct
        self._name = models[0].name
        # By the name of each model that has a record.
        self.lines: dict[str, list[Ancestor]] = {}
        for subject in filter(None, (*models, instruct)):
            if ancestors := ancestors_of(subject):
                self.lines[subject.name] = ancestors
        if instruct and not instruct.checkpoint:
            identity = model_identity(instruct.place)
            if heirs := [name for name in self.lines if identity in self.identities(name)]:
                raise UserError(
                    f"{heirs[0]} was trained from {instruct.name}, so it has that model's difference already. "
                    "To get back more of it, use --keep in place of --chat."
                )

    def identities(self, name: str) -> set[str]:
        """Return the recorded identities of a model's ancestors."""
        return {each.identity for each in self.lines.get(name, ()) if each.identity}

    def shared(self) -> list[Ancestor]:
        """Return the ancestors that all the records agree on, the nearest first, and refuse records that share none."""
        recorded = [name for name in self.lines if self.identities(name)]
        if not recorded:
            return next(iter(self.lines.values()), [])
        first = recorded[0]
        shared = self.lines[first]
        for name in recorded[1:]:
            shared = [each for each in shared if each.identity in self.identities(name)]
            if not shared:
                raise UserError(
                    f"{first} and {name} do not share a base: they were trained from {self.lines[first][0].place} "
                    f"and from another model, {self.lines[name][0].place}. If both of those come from one model, "
                    "name it with --base, and the weights will decide."
                )
        return shared

    def base(self) -> str:
        """Return the place of the base that the records name."""
        shared = self.shared()
        if not shared:
            raise UserError(
                f"{self._name} is not a run, so nothing says what its base is. Name that with --base."
            )
        # Measured from a model that was itself adapted, the instruct model's difference would undo that adaptation.
        is_sibling = self._instruct is not None and self._instruct.name not in self.lines
        base = shared[-1] if is_sibling else shared[0]
        if not base.is_at_hand():
            raise UserError(
                f"The base, {base.place}, is gone or has changed since the run began. Name a copy of it with --base."
            )
        card = Path(base.place, CARD)
        if is_sibling and card.is_file() and b"apex-composer" in card.read_bytes():
            raise UserError(
                f"The run began from {base.place}, which was itself trained or merged. Name the model that the "
                "instruct model was tuned from with --base."
            )
        return base.place

    def check_named(self, base: Subject, identity: str | None, *, must_match: bool) -> None:
        """Warn if `--base` is not what a run began from. With `must_match`, refuse it if that model is at hand."""
        for name, line in self.lines.items():
            if self.identities(name) and identity not in self.identities(name):
                problem = f"{name} was trained from {line[0].place}, and --base {base.name} is another model"
                if must_match and len(self.lines) == 1 and line[0].is_at_hand():
                    raise UserError(f"{problem}. Leave --base out.")
                log.warning("%s. The weights will decide whether they are related.", problem)

"""The steps of `merge`, from the models' names to the folder."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from apex_composer.compat.huggingface_hub import hub_revision_in, model_identity, revision_of
from apex_composer.errors import UserError, printable
from apex_composer.export.card import add_to_card
from apex_composer.export.destination import vacant_folder, writing_model
from apex_composer.export.merging.arithmetic import Member, Merge, correlation
from apex_composer.export.merging.card import Card, Credit
from apex_composer.export.merging.weights import Weights, unpack
from apex_composer.runs.recipe.keys import Model
from apex_composer.training.model.extension import read_extension
from apex_composer.workflows.merge.ancestry import Ancestry
from apex_composer.workflows.merge.gain import Yardstick, gain_table, yardstick_of
from apex_composer.workflows.models import Subject, opened

log = logging.getLogger(__name__)

# Models that were pretrained apart have a correlation near 0, and a tuned model and its base one near 1.
LEAST_CORRELATION = 0.5


def merge(
    names: Sequence[str],
    *,
    out: str | None,
    keep: Sequence[float] = (),
    chat: str | None = None,
    base: str | None = None,
) -> dict[str, Any]:
    """Write the merged model to `out`. With several values in `keep`, measure each, and give each a folder in `out`.

    Return the folders that were `written`, and what was `measured` for each value and for 0 and 1.
    """
    destination = vacant_folder(out) if out else None
    with ExitStack() as stack:

        def open_model(name: str) -> Subject:
            return stack.enter_context(opened([name]))[0]

        models = [open_model(name) for name in names]
        instruct = None
        if chat is not None:
            instruct = open_model(chat)
            if not instruct.source.tokenizer.chat_template:
                raise UserError(f"--chat {chat}: it has no chat template. Give the base's instruct model.")
        ancestry = Ancestry(models, instruct)
        parent = None
        if base is not None:
            parent = open_model(base)
        elif keep or instruct:
            parent = open_model(ancestry.base())
            log.info("Base model: %s", parent.name)
        related = _related_by_record(
            ancestry, parent, is_named=base is not None, must_match=bool(keep) and not chat
        )
        if parent and instruct and Path(parent.place).resolve() == Path(instruct.place).resolve():
            raise UserError(
                f"--chat {chat} is the base itself. Give --base the model that it was tuned from."
            )
        yardstick = yardstick_of(models) if len(keep) > 1 else None

        folder = stack.enter_context(_folder_for(destination))
        scratch = Path(stack.enter_context(TemporaryDirectory(dir=folder)))
        merged = _checked_merge(models, parent, instruct, related, scratch)
        credits = [_credit(each, ancestry) for each in models]
        card = Card(
            credits,
            credits[names.index(merged.lead.weights.name)],
            _credit(parent, ancestry) if parent else None,
            _credit(instruct, ancestry) if instruct else None,
        )
        measured = []
        if yardstick:
            measured = _measure_each(merged, card, yardstick, keep, folder, stays=destination is not None)
        else:
            share = keep[0] if keep else 1.0
            merged.write(folder, share)
            card.write(folder, merged.source, share)
        for subject in filter(None, (*models, parent, instruct)):
            subject.source.require_unchanged()

    written = []
    if out and yardstick:
        written = [str(Path(out, _name_of(share))) for share in keep]
    elif out:
        written = [out]
    return {"written": written, "measured": measured}


def _related_by_record(
    ancestry: Ancestry, base: Subject | None, *, is_named: bool, must_match: bool
) -> set[str]:
    """Return the names of the models that the records show to share the base."""
    if not (base and is_named):
        ancestry.shared()
        return {name for name in ancestry.lines if ancestry.identities(name)}
    identity = None if base.checkpoint else model_identity(base.place)
    ancestry.check_named(base, identity, must_match=must_match)
    return {name for name in ancestry.lines if identity in ancestry.identities(name)}


@contextmanager
def _folder_for(destination: Path | None) -> Iterator[Path]:
    if destination:
        with writing_model(destination) as folder:
            yield folder
    else:
        with TemporaryDirectory() as temporary:
            yield Path(temporary)


def _checked_merge(
    models: Sequence[Subject],
    base: Subject | None,
    instruct: Subject | None,
    related: set[str],
    scratch: Path,
) -> Merge:
    """Open the weights, and refuse any model that neither a record nor its weights show to be a relative."""
    subjects = {each.name: each for each in (base, *models, instruct) if each}
    members = {
        name: _member(each, scratch / str(number)) for number, (name, each) in enumerate(subjects.items())
    }
    merged = Merge(
        [members[each.name] for each in models],
        members[base.name] if base else None,
        members[instruct.name] if instruct else None,
    )
    reference = base.name if base else min(related, default=models[0].name)
    for name in subjects:
        if name == reference or name in related:
            continue
        found = correlation(members[name].weights, members[reference].weights)
        if found < LEAST_CORRELATION:
            raise UserError(
                f"{name} and {reference} do not share a base: their weights have a correlation of {found:.2f}, "
                f"and a merge needs {LEAST_CORRELATION}. Merge models that were trained from one."
            )
    return merged


def _member(subject: Subject, scratch: Path) -> Member:
    """Open a model's weights. A checkpoint's are first unpacked into `scratch`."""
    source = subject.source.with_untrained(Model(name_or_path=subject.place), subject.checkpoint)
    place = subject.place
    if subject.checkpoint:
        source = source.with_end_of_turn_as_eos().fitted_to_its_rows()
        unpack(subject.checkpoint, source, scratch)
        place = str(scratch)
    source = replace(
        source, untrained=replace(source.untrained, tensors={})
    )  # They are merged like the rest.
    return Member.of(source, Weights(subject.name, place, source.config))


def _credit(subject: Subject, ancestry: Ancestry) -> Credit:
    if not Path(subject.place).is_dir():
        return Credit(subject.place, revision_of(subject.place))
    place = Path(subject.place).resolve()
    if subject.run and subject.checkpoint:
        place = subject.run.path
    trained_from = None
    if line := ancestry.lines.get(subject.name):
        trained_from = Credit(line[0].place, hub_revision_in(line[0].identity))
    extended_from = None
    if extension := read_extension(subject.place):
        extended_from = Credit(extension.model, hub_revision_in(extension.identity))
    batch = subject.described()["batch"]
    return Credit(str(place), batch=batch, trained_from=trained_from, extended_from=extended_from)


def _measure_each(
    merged: Merge, card: Card, yardstick: Yardstick, keep: Sequence[float], folder: Path, *, stays: bool
) -> list[dict[str, Any]]:
    """Write and measure a model for each value, and for 0 and 1. If `stays`, those that were asked for are kept."""
    measured = []
    for share in sorted({0.0, *keep, 1.0}):
        log.info("Measuring --keep %g.", share)
        model = folder / _name_of(share)
        model.mkdir()
        merged.write(model, share)
        card.write(model, merged.source, share)
        measured.append({"keep": share, **yardstick.measure(model)})
        if not (stays and share in keep):
            shutil.rmtree(model)
    for share in keep:
        add_to_card(folder / _name_of(share), gain_table(measured))
    return measured


def _name_of(share: float) -> str:
    return f"keep-{share}".removesuffix(".0")


def render(result: dict[str, Any]) -> str:
    """Describe the result of `merge` for the user."""
    lines = []
    if result["measured"]:
        lines.append(gain_table(result["measured"]).as_text())
    lines += [f"Wrote {printable(folder)}" for folder in result["written"]]
    if not result["written"]:
        lines.append("To write one of these, run the command again with that --keep and --out.")
    return "\n".join(lines)

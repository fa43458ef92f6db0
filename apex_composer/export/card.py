"""The model card: what an export was made from, how it was trained, and what was measured."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from apex_composer.compat.huggingface_hub import hub_revision_in, identity_if_at_hand
from apex_composer.compat.transformers.tokenizers import spelling_of
from apex_composer.errors import printable, redacted
from apex_composer.report.tables import Table
from apex_composer.runs import upgrade
from apex_composer.runs.folder import RunFolder
from apex_composer.runs.recipe.course import Course
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.yaml_files import to_yaml
from apex_composer.runs.verdict import before_and_after, in_phase
from apex_composer.training.model.extension import read_extension
from apex_composer.training.model.source import ModelSource

CARD = "README.md"
# A card is made to be published, so it shows the keys that decide the result and name no place.
_SHOWN_KEYS = {"seed", "max_duration", "global_train_batch_size", "optimizer", "scheduler", "method"}


def write_card(
    recipe: Recipe,
    logs: RunFolder,
    source: ModelSource,
    folder: Path,
    *,
    adapter: bool,
    base_identity: str | None = None,
    phases: Sequence[Course] = (),
) -> None:
    """Write the card of a model or an adapter into `folder`. `logs` are those of its checkpoint."""
    base = recipe.model.name_or_path
    is_extended = False
    # An adapter fits the extended model alone, so its card names that.
    if base_identity and not adapter and (extension := read_extension(base)):
        is_extended = identity_if_at_hand(base, base_identity) == base_identity
        if is_extended:
            base = extension.model
            base_identity = extension.identity
    header: dict[str, Any] = {}
    name = model_name(base)
    if is_on_hub(base, base_identity):
        name = header["base_model"] = base
    header["library_name"] = "peft" if adapter else "transformers"
    header["pipeline_tag"] = task_of(source)
    recipes = [phase.recipe for phase in phases] or [recipe]
    methods = list(dict.fromkeys(each.method.name for each in recipes))
    header["tags"] = ["apex-composer", *methods]
    keys = _shown_keys(recipe)
    if phases:
        keys = {"phases": [{"name": phase.name, **_shown_keys(phase.recipe)} for phase in phases]}
    parts = [
        f"---\n{to_yaml(header)}---",
        f"# {escaped(name)}, trained with {escaped(' and '.join(methods))}",
        _origin(recipes[0], logs, name, hub_revision_in(base_identity), adapter=adapter),
        _usage(source, is_extended=is_extended),
        *_phases(phases, logs),
        "## Data",
        bullets(_data(recipe, source.data)),
        "## Training",
        re.sub(r"(?m)^", "    ", to_yaml(keys).rstrip()),
        "## Results",
        bullets(
            before_and_after(logs.read("evals")) or ["No held-out loss was measured after training began."]
        ),
    ]
    (folder / CARD).write_text(redacted("\n\n".join(parts)) + "\n", encoding="utf-8")


def _shown_keys(recipe: Recipe) -> dict[str, Any]:
    keys = recipe.model_dump(include=_SHOWN_KEYS, exclude_none=True)
    if recipe.train_only:
        keys["train_only"] = recipe.train_only
    if recipe.model.config_overrides:
        keys["model"] = {"config_overrides": recipe.model.config_overrides}
    return keys


def _phases(phases: Sequence[Course], logs: RunFolder) -> list[str]:
    """Return the section on a project's phases, or nothing for a plain run."""
    lines = []
    for phase in phases:
        data = phase.recipe.data
        folders = " and ".join(f'"{last_part(each.path)}"' for each in (data, *data.mix.values()))
        results = before_and_after(in_phase(logs.read("evals"), phase.begin, phase.end))[:1]
        trained = f"{phase.name}: batches {phase.begin + 1:,} to {phase.end:,}, on the shards in {folders}"
        lines.append(". ".join([trained, *results]))
    if not lines:
        return []
    return ["## Phases", bullets(lines), "The data below is the last phase's."]


def is_on_hub(base: str, identity: str | None) -> bool:
    """Tell whether a run's base model is a hub model."""
    if identity:
        return hub_revision_in(identity) is not None
    return upgrade.is_named_as_on_hub(base)


def add_to_card(folder: Path, table: Table) -> None:
    """Append a table of results to the card, if the folder has one. What the user has written there stays."""
    if (folder / CARD).exists():
        head, *rows = (f"| {' | '.join(map(escaped, row))} |" for row in (table.head, *table.rows))
        lines = "\n".join([head, "|" + "---|" * len(table.head), *rows])
        with (folder / CARD).open("a", encoding="utf-8") as file:
            file.write(f"\n### {escaped(table.title)}\n\n{lines}\n\n{escaped(' '.join(table.notes))}\n")


def _origin(recipe: Recipe, logs: RunFolder, base: str, revision: str | None, *, adapter: bool) -> str:
    """Say what the export was made from, and for how long it trained."""
    text = f"This is a model made from {escaped(base)}"
    if adapter:
        text = f"This is a peft adapter for {escaped(base)}"
    if revision:
        text += f", at revision {revision}"
    if adapter:
        text += ", which takes the config in `base_config`"
    last = {"batch": 0, "tokens": 0}
    if metrics := logs.read("metrics"):
        last = metrics[-1]
    text += f". apex-composer trained it for {last['batch']:,} batches, which held {last['tokens']:,} tokens."
    if recipe.load_path:
        text += f" It began from a checkpoint, {escaped(last_part(recipe.load_path))}."
    return f"{text} The licences of the base model and of the data may limit its use."


def task_of(source: ModelSource) -> str:
    if source.untrained.outer and "vision_config" in source.untrained.outer.config:
        return "image-text-to-text"
    return "text-generation"


def _usage(source: ModelSource, *, is_extended: bool) -> str:
    names = (spelling_of(source.tokenizer, each) for each in source.eos_ids)
    lines = []
    if is_extended:
        lines.append("Its vocabulary was extended before training.")
    if source.untrained.outer:
        lines.append("Only the text model was trained. Its other towers are the base model's.")
    elif source.untrained.tensors:
        lines.append("Its further heads, such as multi-token prediction layers, are the base model's.")
    if source.tokenizer.chat_template:
        lines.append("Its tokenizer has a chat template.")
    lines.append(f"Generation stops on {' or '.join(escaped(name) for name in names if name)}.")
    return " ".join(lines)


def _data(recipe: Recipe, domains: Sequence[dict[str, Any]]) -> list[str]:
    lines = [f'The token shards in the folder "{last_part(recipe.data.path)}"']
    for mixed in recipe.data.mix.values():
        lines.append(f'Those in "{last_part(mixed.path)}", as {mixed.proportion:.1%} of the rows')
    for each in domains:
        kind = "text"
        if each["template"]:
            template, _, place = each["template"].partition(" of ")
            kind = f"conversations, rendered with {template}"
            if place:
                kind += f" of {last_part(place)}"
        lines.append(
            f'Domain "{each["domain"]}" gives {each["share"]:.1%} of the rows. It has {each["rows"]:,} rows of up to '
            f"{each['seq_len']:,} tokens of {kind}.{_cleaning(each)}"
        )
    return lines


def _cleaning(domain: dict[str, Any]) -> str:
    sentences = ""
    if domain.get("deduplicated"):
        sentences += " Near-copies and boilerplate were removed."
    if benchmarks := domain.get("decontaminated"):
        sentences += f" Quotations of these benchmarks were removed: {', '.join(benchmarks)}."
    return sentences


def model_name(place: str) -> str:
    """Return the last name of a model's folder. A run's `hf` takes the name of the run."""
    return last_part(place.rstrip("/").removesuffix("/hf"))


def last_part(place: str) -> str:
    """Return the last name in a path or a URL, without the user, the host or the signature that a URL may have."""
    if "://" in place:
        place = urlsplit(place).path
    name = Path(place).name
    if name in ("", Path.home().name):
        return "(unnamed)"
    return name


def bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {escaped(line)}" for line in lines)


def escaped(words: str) -> str:
    """Escape a user's words, so that Markdown makes no markup, link or new line of them."""
    return re.sub(r"[\\`*_\[\]<>|&#~$@]|:(?=\S)|(?<=www)\.", r"\\\g<0>", printable(redacted(words)))

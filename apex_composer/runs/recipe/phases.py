"""A recipe's `phases`, each as the draft of an ordinary run: the recipe with that phase's keys laid over it."""

import re
from dataclasses import dataclass
from typing import Any

from apex_composer.errors import UserError
from apex_composer.runs.recipe.loading import PHASES, Draft
from apex_composer.runs.recipe.merging import Keys

Layer = tuple[str, Keys]  # some keys, and the place that gave them

# These keys hold for the whole project, so no phase may give them.
WHOLE_PROJECT = (
    "out_dir",
    "seed",
    "load_path",
    "load_weights_only",
    "save_folder",
    "time_limit",
    "export_dtype",
    "keep_weights",
    "benchmarks",
    PHASES,
)
# A name is a folder's, so it cannot be one by which a run, a checkpoint or a model is recognised.
_NAME = re.compile(
    r"(?!(hf|checkpoints|benchmarks|analyses|tensors|ba\d+)$)[a-z0-9][\w-]{0,63}", re.ASCII | re.IGNORECASE
)
_EXAMPLE = "`- {name: main, max_duration: 1ep}`"


@dataclass(frozen=True)
class Phase(Draft):
    """The draft of one phase. Its `out_dir` and its `save_folder` lie inside the project's."""

    name: str
    after: str | None  # the `out_dir` of the phase before it
    has_scheduler: bool  # whether it begins a schedule of its own


def read_phases(draft: Draft) -> list[Phase]:
    """Return the phases of a recipe, with each one's keys checked. A plain recipe has none."""
    given = phase_layers(draft)
    if not given:
        return []
    common = [(place, _without(keys, PHASES)) for place, keys in draft.layers]
    phases: list[Phase] = []
    lasting: list[Layer] = []  # the keys of earlier phases that still hold
    for name, own in given.items():
        schedule = _only(own, "scheduler")
        if schedule:
            lasting = [(place, keys) for place, keys in lasting if "scheduler" not in keys]
        layers = [*common, *lasting, *_over(common, own)]
        recipe = Draft(tuple(layers)).recipe()
        keys: Keys = {"out_dir": f"{recipe.out_dir.rstrip('/')}/{name}"}
        if recipe.save_folder:
            keys["save_folder"] = f"{recipe.save_folder.rstrip('/')}/{name}"
        after = None
        if phases:
            after = phases[-1].recipe().out_dir
            keys |= {"load_path": None, "load_weights_only": False}
        if len(phases) < len(given) - 1:
            keys |= {"keep_weights": True, "benchmarks": None}
        phases.append(Phase((*layers, (own[0][0], keys)), name, after, bool(schedule)))
        # The model keeps the config that it was trained with.
        lasting += [*schedule, (own[0][0], {"model": {"config_overrides": recipe.model.config_overrides}})]
    return phases


def phase_layers(draft: Draft) -> dict[str, list[Layer]]:
    """Return each phase's own keys. A list gives the phases, and a later mapping changes or removes some by name."""
    phases: dict[str, list[Layer]] = {}
    stray_length = None
    for place, keys in draft.layers:
        given = keys.get(PHASES, {})
        if isinstance(given, dict):
            _change(phases, given, place)
        else:
            phases = _listed(given, place)
            stray_length = None
        if "max_duration" in keys:
            stray_length = place
    if phases and stray_length:
        raise UserError(
            f"{stray_length}: each phase has its own `max_duration`, so the recipe takes none. Remove it, or "
            f"change one phase, as in `phases.{next(iter(phases))}.max_duration=100ba`."
        )
    for layers in phases.values():
        _check_keys(layers)
    return phases


def _listed(given: Any, place: str) -> dict[str, list[Layer]]:
    if given is None:
        return {}
    if not isinstance(given, list) or not given:
        raise UserError(f"{place}: `phases` must be a list, with lines such as {_EXAMPLE}.")
    phases: dict[str, list[Layer]] = {}
    for number, keys in enumerate(given, 1):
        if not isinstance(keys, dict) or not isinstance(keys.get("name"), str):
            raise UserError(f"{place}: phase {number} needs a `name` that is text, as in {_EXAMPLE}.")
        name = keys["name"]
        if not _NAME.fullmatch(name):
            raise UserError(
                f"{place}: `{name}` cannot name a phase's folder. Use letters, digits, `-` and `_`, and "
                "no name of a run's own, such as `hf` or `checkpoints`."
            )
        if name.lower() in map(str.lower, phases):
            raise UserError(f"{place}: two phases are named `{name}`. Rename one.")
        phases[name] = [(f"{place}, phase `{name}`", _without(keys, "name"))]
    return phases


def _change(phases: dict[str, list[Layer]], changes: Keys, place: str) -> None:
    for name, keys in changes.items():
        if not phases:
            raise UserError(f"{place}: `phases.{name}` changes no phase. List the phases, as in {_EXAMPLE}.")
        if name not in phases:
            raise UserError(f"{place}: there is no phase `{name}`. The recipe has: {', '.join(phases)}.")
        if keys is None:
            del phases[name]
        elif isinstance(keys, dict):
            phases[name].append((f"{place}, phase `{name}`", keys))
        else:
            raise UserError(
                f"{place}: `phases.{name}` must hold keys of its own, or be null to leave it out."
            )


def _check_keys(layers: list[Layer]) -> None:
    if not _only(layers, "max_duration"):
        raise UserError(f"{layers[0][0]}: `max_duration` is missing. Give each phase its own.")
    for place, keys in layers:
        refused = [key for key in WHOLE_PROJECT if key in keys]
        if "name_or_path" in _section(keys, "model"):
            refused.append("model.name_or_path")
        if refused:
            raise UserError(f"{place}: `{refused[0]}` holds for all phases. Give it outside `phases`.")


def _over(common: list[Layer], own: list[Layer]) -> list[Layer]:
    """Return a phase's layers, with further ones that empty a part of `data`, since merging only ever adds keys."""
    layers: list[Layer] = []
    if _data_path(own) not in (None, _data_path(common)):  # The weights name the other folder's domains.
        layers += _emptying("weights", own[0][0])
    for place, keys in own:
        for key in ("weights", "mix", "watch"):
            if _section(keys, "data").get(key) == {}:
                layers += _emptying(key, place)
        layers.append((place, keys))
    return layers


def _emptying(key: str, place: str) -> list[Layer]:
    return [(place, {"data": {key: None}}), (place, {"data": {key: {}}})]


def _data_path(layers: list[Layer]) -> Any:
    path = None
    for _, keys in layers:
        path = _section(keys, "data").get("path", path)
    return path


def _section(keys: Keys, name: str) -> Keys:
    """Return a section's keys. Any other value is left for the schema to refuse."""
    if isinstance(keys.get(name), dict):
        return keys[name]
    return {}


def _only(layers: list[Layer], key: str) -> list[Layer]:
    return [(place, {key: keys[key]}) for place, keys in layers if key in keys]


def _without(keys: Keys, key: str) -> Keys:
    return {name: value for name, value in keys.items() if name != key}

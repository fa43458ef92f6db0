"""From files and overrides to a checked recipe, with errors that say where a key came from."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files.atomic import user_path
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.merging import Keys, advice_for_unknown, merged, names, variants
from apex_composer.runs.recipe.yaml_files import MOST_LEVELS, parse_yaml, read_yaml

# The extra keys of a run folder's config.yaml. They are ignored here, so that the file can serve as a recipe.
RECORDS = ("versions", "fingerprints", "began_with")
PHASES = "phases"  # phases.py makes a recipe of each, so the schema lacks this key
_COMMAND_LINE = "command line"
_SHOWN_CHARACTERS = 200


@dataclass(frozen=True)
class Draft:
    """A recipe that is not checked yet: the keys of each file and override in turn, with the place they came from."""

    layers: tuple[tuple[str, Keys], ...]

    def keys(self) -> Keys:
        """Merge the layers, without checking them."""
        keys: Keys = {}
        for _, layer in self.layers:
            if layer.get(
                "train_only"
            ):  # The layers are frozen, so an earlier `method` has nothing to act on.
                keys = merged(keys, {"method": {"name": "full"}}, Recipe)
            keys = merged(keys, layer, Recipe)
        if keys.get(PHASES) is None:
            keys.pop(PHASES, None)
        return keys

    def recipe(self, stored: Keys | None = None) -> Recipe:
        """Merge and check the layers. Keys that no layer gives come from `stored`, or else from the defaults."""
        keys = merged(stored or {}, self.keys(), Recipe, whole_values=True)
        for key, value in keys.items():
            options = variants(Recipe, key)
            if len(options) > 1 and isinstance(value, dict):  # Without a `name`, it is the first variant.
                keys[key] = {"name": names(options[0])[0], **value}
        try:
            return Recipe.model_validate(keys)
        except ValidationError as error:
            # A misspelt key also shows up as a missing one. Report the misspelling.
            problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            raise UserError(self._explain(problems[0], keys)) from None

    def _explain(self, problem: Mapping[str, Any], keys: Keys) -> str:
        """Turn one of pydantic's errors into a message that names the key and the place that gave it."""
        kind = problem["type"]
        given = problem["input"]
        path = _path(problem["loc"], keys, absent=kind == "missing")
        if kind == "union_tag_invalid":
            path = (*path, "name")
            given = given["name"]
        key = ".".join(path)
        place = self._place_of(path)
        if kind == "extra_forbidden":
            return f"{place}: unknown key `{key}`. {advice_for_unknown(path, keys, Recipe)}"
        if kind == "missing":
            return f"{place}: `{key}` is missing. Add it to the recipe."
        if kind == "union_tag_invalid":
            rule = f"must be one of {problem['ctx']['expected_tags']}"
        elif kind in ("model_type", "model_attributes_type", "dict_type"):
            rule = "must hold keys of its own, as in `{key: value}`"
        else:
            rule = problem["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if kind == "value_error" and isinstance(given, dict):
            return f"{place}: `{key}` {rule.rstrip('.')}."
        if kind == "invalid_key" or problem["loc"][-1:] == ("[key]",):
            return f"{place}: the key `{key}` must be text. Put it in quotes."
        return f"{place}: `{key}` is {_shown(given)}, but {rule.rstrip('.')}."

    def _place_of(self, path: Sequence[str]) -> str:
        """Return the last layer that gives a key, or else the last file."""
        for place, layer in reversed(self.layers):
            if _has(layer, path):
                return place
        return next(place for place, _ in reversed(self.layers) if place != _COMMAND_LINE)


def _shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, default=str, skipkeys=True)
    if len(text) > _SHOWN_CHARACTERS:
        return f"{text[:_SHOWN_CHARACTERS]}..."
    return text


def _path(location: Sequence[Any], keys: Any, absent: bool) -> tuple[str, ...]:
    """Return the recipe's keys along a pydantic error's location, which also names the members of unions."""
    if absent:  # The last step is the key that is missing.
        return (*_path(location[:-1], keys, absent=False), str(location[-1]))
    path = []
    for step in location:
        if (isinstance(keys, dict) and step in keys) or (isinstance(keys, list) and isinstance(step, int)):
            path.append(str(step))
            keys = keys[step]
    return tuple(path)


def _has(keys: Any, path: Sequence[str]) -> bool:
    if not path or isinstance(keys, list):
        return True
    return isinstance(keys, dict) and path[0] in keys and _has(keys[path[0]], path[1:])


def shipped_recipes() -> dict[str, Path]:
    """Return the recipes that come with the package, by name."""
    package = Path(__file__).parents[2]
    folder = package / "yamls"
    if not folder.is_dir():  # They lie inside a wheel's package, and beside a checkout's.
        folder = package.parent / "yamls"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def _locate(name: str, beside: Path) -> Path:
    path = beside / user_path(name)
    shipped = shipped_recipes()
    with explaining_os_errors(str(path), "Give the path of a YAML file."):
        if name in shipped and not path.is_file():
            return shipped[name]
        if not path.exists():
            raise UserError(f"{path}: no such recipe. Give a YAML file, or one of: {', '.join(shipped)}.")
    return path


def _file_layers(path: Path, extending: tuple[Path, ...] = ()) -> list[tuple[str, Keys]]:
    if path.resolve() in extending:
        raise UserError(f"{path} extends itself, directly or through another recipe. Remove an `extends`.")
    if len(extending) > MOST_LEVELS:
        raise UserError(f"{extending[0]} extends more than {MOST_LEVELS} recipes in a chain. Join some.")
    keys = {key: value for key, value in read_yaml(path).items() if key not in RECORDS}
    base = keys.pop("extends", None)
    if base is None:
        return [(str(path), keys)]
    if not isinstance(base, str):
        raise UserError(f"{path}: `extends` must be the path or the name of one recipe.")
    return [*_file_layers(_locate(base, path.parent), (*extending, path.resolve())), (str(path), keys)]


# Their values are taken as typed: `out_dir=2025` and `data.path=a#b` are paths, not YAML.
_TEXT_KEYS = re.compile(
    r"out_dir|model\.name_or_path|(phases\.[^.]+\.)?data\.((mix|watch)\.[^.]+\.)?path|load_path"
)


def override_layer(override: str) -> tuple[str, Keys]:
    key, equals, text = override.partition("=")
    if not equals or not all(key.split(".")):
        raise UserError(f"`{override}` is not an override. Write key=value, such as optimizer.lr=1e-4.")
    if key.count(".") >= MOST_LEVELS:
        raise UserError(f"`{key}`: a recipe may be nested {MOST_LEVELS} levels deep. Check the key.")
    value: Any = text
    if text == "null" or not _TEXT_KEYS.fullmatch(key):
        value = parse_yaml(text, f"`{override}`")
    for part in reversed(key.split(".")):
        value = {part: value}
    return _COMMAND_LINE, value


def read_draft(recipe: str | Path, overrides: Sequence[str] = ()) -> Draft:
    """Read a recipe file, or a shipped recipe by its name, with what it extends and `a.b=c` overrides."""
    path = _locate(str(recipe), Path())
    return Draft((*_file_layers(path), *_place_of_a_moved_run(path), *map(override_layer, overrides)))


def _place_of_a_moved_run(path: Path) -> list[tuple[str, Keys]]:
    """Return a layer that sets `out_dir`, if `path` is the config.yaml of a run that has been moved."""
    folder = path.parent
    in_a_run = (folder / "metrics.jsonl").exists() and not (folder / "checkpoint.json").exists()
    if path.name != "config.yaml" or not in_a_run:
        return []
    keys = read_yaml(path)
    if "versions" in keys and user_path(str(keys.get("out_dir"))).resolve() != folder.resolve():
        return [(str(path), {"out_dir": str(folder)})]
    return []

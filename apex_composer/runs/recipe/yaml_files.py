"""Reading and writing YAML 1.2, which takes `1e-4` for a number and refuses a key that is given twice."""

import copy
import io
from functools import lru_cache
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError, events
from ruamel.yaml.constructor import DuplicateKeyError, SafeConstructor

from apex_composer.errors import UserError, explaining_os_errors

# A recipe's limits. An alias counts as all that it stands for.
MOST_BYTES = 1 << 20
MOST_VALUES = 10_000
MOST_LEVELS = 20
# A run's config.yaml is its recipe with every default written out, so it needs more room.
STORED_ROOM = 8


class _Constructor(SafeConstructor):
    """Reads dates as text, since 2025-01-31 may be the name of a folder."""


_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    yaml.default_flow_style = False
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    return yaml


def _check_limits(text: str | bytes, place: str, room: int) -> None:
    """Refuse a document that is too large or too deep. This reads the parser's events, so nothing is built."""

    def refusal(problem: str) -> UserError:
        return UserError(f"{place}, line {event.start_mark.line + 1}: {problem}.")

    values: list[tuple[int, int]] = []  # the depth and the length of each, with aliases written out
    anchored: dict[str | None, Any] = {}  # the same for each anchor, or None until it has ended
    inside: list[tuple[str | None, int]] = []  # each open collection's anchor, and its place in `values`
    characters = 0
    for event in _yaml().parse(text):
        if isinstance(event, events.CollectionEndEvent):
            anchor, start = inside.pop()
            anchored[anchor] = [(depth - len(inside), length) for depth, length in values[start:]]
            continue
        if isinstance(event, events.CollectionStartEvent):
            inside.append((event.anchor, len(values)))
            anchored[event.anchor] = None
            new = [(0, 0)]
        elif isinstance(event, events.ScalarEvent):
            new = anchored[event.anchor] = [(0, len(event.value))]
        elif isinstance(event, events.AliasEvent):
            if (target := anchored.get(event.anchor, [(0, 0)])) is None:
                raise refusal(f"`*{event.anchor}` lies inside the value that it stands for. Remove it")
            new = target
        else:
            continue
        values += [(len(inside) + depth, length) for depth, length in new]
        characters += sum(length for _, length in new)
        if len(inside) + max(depth for depth, _ in new) > MOST_LEVELS * room:
            raise refusal(f"a recipe may be nested {MOST_LEVELS * room} levels deep. Check its brackets")
        if len(values) > MOST_VALUES * room or characters > MOST_BYTES * room:
            raise refusal(
                f"a recipe may have {MOST_VALUES * room:,} values and {MOST_BYTES * room:,} characters, "
                "counting each alias in full. Shorten it"
            )


@lru_cache(maxsize=8)
def _load(text: str | bytes, place: str, room: int) -> Any:
    """Parse with a cache, since a run reads its config several times and the parser is slow."""
    if len(text) > MOST_BYTES * room:
        raise UserError(
            f"{place}: a recipe may have {MOST_BYTES * room:,} bytes. Check that this is the recipe."
        )
    _check_limits(text, place, room)
    return _yaml().load(text)


def parse_yaml(text: str | bytes, place: str, room: int = 1) -> Any:
    """Parse a document that is within `room` times the limits."""
    try:
        return copy.deepcopy(_load(text, place, room))
    except UserError:
        raise
    except (LookupError, TypeError, AssertionError):  # These come from a value that does not suit its tag.
        raise UserError(f"{place}: not valid YAML. Check its tags, such as `!!bool`, and its keys.") from None
    except (YAMLError, ValueError) as error:
        if mark := getattr(error, "problem_mark", None):
            place = f"{place}, line {mark.line + 1}"
        problem = getattr(error, "problem", None)
        if isinstance(error, DuplicateKeyError):
            cause = f"{str(problem).partition(' with value')[0]}. Keep one of the two."
        elif problem:
            cause = f"not valid YAML: {problem}. Check the quotes and brackets, and indent with spaces."
        else:
            cause = f"not valid YAML: {str(error).splitlines()[0]}. Save it as UTF-8 text."
        raise UserError(f"{place}: {cause}") from None


def read_yaml(path: Path, room: int = 1) -> dict[str, Any]:
    with explaining_os_errors(str(path), "Give the path of a YAML file."), path.open("rb") as file:
        keys = parse_yaml(file.read(MOST_BYTES * room + 1), str(path), room)
    if not isinstance(keys, dict):
        raise UserError(f"{path}: expected lines of `key: value`, such as `out_dir: runs/first`.")
    return keys


def to_yaml(keys: dict[str, Any]) -> str:
    text = io.StringIO()
    _yaml().dump(keys, text)
    return text.getvalue()

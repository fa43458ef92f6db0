"""Reading and writing YAML 1.2, which takes `1e-4` for a number and refuses a key that is given twice."""

import copy
import io
from functools import lru_cache
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import DuplicateKeyError, SafeConstructor

from apex_composer.errors import UserError, explaining_os_errors


class _Constructor(SafeConstructor):
    """Reads dates as text, since 2025-01-31 may be the name of a folder."""


_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def _yaml() -> YAML:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    yaml.default_flow_style = False
    yaml.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    return yaml


@lru_cache(maxsize=8)
def _load(text: str | bytes) -> Any:
    """Parse with a cache, since a run reads its config several times and the parser is slow."""
    return _yaml().load(text)


def parse_yaml(text: str | bytes, place: str) -> Any:
    try:
        return copy.deepcopy(_load(text))
    except (YAMLError, ValueError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        if isinstance(error, DuplicateKeyError):
            cause = f"{str(problem).partition(' with value')[0]}. Keep one of the two."
        elif problem:
            cause = f"not valid YAML: {problem}. Check the quotes and brackets, and indent with spaces."
        else:
            cause = f"not valid YAML: {str(error).splitlines()[0]}. Save it as UTF-8 text."
        raise UserError(f"{place}{f', line {mark.line + 1}' if mark else ''}: {cause}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    with explaining_os_errors(str(path), "Give the path of a YAML file."):
        keys = parse_yaml(path.read_bytes(), str(path))
    if not isinstance(keys, dict):
        raise UserError(f"{path}: expected lines of `key: value`, such as `out_dir: runs/first`.")
    return keys


def to_yaml(keys: dict[str, Any]) -> str:
    text = io.StringIO()
    _yaml().dump(keys, text)
    return text.getvalue()

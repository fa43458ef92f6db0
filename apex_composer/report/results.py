"""The benchmark scores and analyses that a run folder keeps: one file for each model and set of settings."""

import json
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from apex_composer.files.atomic import write_text
from apex_composer.files.storage import digest_of
from apex_composer.runs import upgrade
from apex_composer.runs.folder import RunFolder

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
Kind = Literal["benchmarks", "analyses"]
KINDS: tuple[Kind, ...] = ("benchmarks", "analyses")


def result_path(
    run: RunFolder, kind: Kind, settings: Mapping[str, Any], other: str | None, batch: int | None
) -> Path:
    """The file for one result. `other` names a model measured beside the run's own, such as its base model."""
    return run.path / kind / f"{digest_of([settings, other, batch], 16)}.json"


def store_result(
    run: RunFolder, kind: Kind, settings: Mapping[str, Any], result: Mapping[str, Any], own: bool
) -> None:
    other = None if own else result["model"]
    path = result_path(run, kind, settings, other, result["batch"])
    path.parent.mkdir(exist_ok=True)
    write_text(path, json.dumps({"version": FORMAT_VERSION, "settings": settings, "own": own, **result}))


def result_files(run: RunFolder, kind: Kind) -> list[Path]:
    return sorted((run.path / kind).glob("[!.]*.json"))


def read_results(run: RunFolder, kind: Kind) -> list[dict[str, Any]]:
    results = []
    for path in result_files(run, kind):
        try:
            result = json.loads(path.read_bytes())
        except ValueError:
            result = None
        if not isinstance(result, dict) or not {"version", "settings", "own", "model"} <= result.keys():
            log.warning("%s is not a result of `eval` or `analyze`, so the report leaves it out.", path)
        elif result["version"] > FORMAT_VERSION:
            log.warning("%s is from a newer apex-composer, so the report leaves it out. Upgrade.", path)
        else:
            results.append(upgrade.result(result))
    return results

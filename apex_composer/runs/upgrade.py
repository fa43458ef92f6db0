"""Migrations of what earlier releases stored: run folders, checkpoints and comparisons.

Each function takes what was read from a file, and returns it as this release would have stored it. Where an old run
behaved differently, that becomes a setting, so no other code looks at a version. docs/formats.md lists the versions.
"""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from apex_composer.runs.pooling import pooled
from apex_composer.runs.recipe.keys import Recipe
from apex_composer.runs.recipe.times import parse_time

Record = dict[str, Any]


def config(stored: Record) -> Record:
    """Complete a run's config.yaml with the settings that its release did not yet record."""
    fingerprints = stored.get("fingerprints", {})
    unrecorded: Record = {
        # Before format 4, the data had one lane, and the run's place gave its name and id in the trackers.
        "lanes": 1,
        "name": None,
        "id": None,
        # Before format 5, the optimizer took stacked biases for weights.
        "groups": "by shape",
        # A run could then also begin on shards that had lost their manifest. It has no fingerprint of its model.
        "needs_manifests": "model" in fingerprints,
        # Each epoch drew its rows afresh, and the held-out sets were measured whole and at their stored length.
        "by_passes": False,
        "seen": None,
        # Before format 6, a run had no phases, and a branch read its parent's data in its parent's order.
        "phases": [],
        "position": [],
        "batches_before": 0,
    }
    return {**stored, "fingerprints": fingerprints, "began_with": unrecorded | stored.get("began_with", {})}


def with_tracker_names(began_with: Record, folder: Path, recipe: Recipe) -> Record:
    """Give a run from before format 4 the name and the id that the trackers know it by."""
    if began_with["id"]:
        return began_with
    place = folder.resolve()
    later_keys = ("dropout", "targets", "quantize")
    method = " ".join(f"{key}={value!r}" for key, value in recipe.method if key not in later_keys)
    digest = hashlib.sha256(f"{place} {recipe.model} {method}".encode()).hexdigest()
    return {**began_with, "name": place.name, "id": digest[:16]}


def is_named_as_on_hub(base: str) -> bool:
    """Tell from its name whether the base of a run from before format 5 is a hub model. It has no fingerprint."""
    return bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", base)) and not Path(base).parent.exists()


def status(recipe: Recipe, trained: int, saved: int | None) -> Record:
    """Work out the status.json of a run from before format 4, from the batches that it has trained and saved."""
    length, unit = parse_time(recipe.max_duration)
    batches = int(length) if unit == "ba" else None
    if saved == trained:
        return {"state": "paused", "batches": batches}
    if saved is None and trained == batches:
        return {"state": "finished", "batches": batches}
    return {"state": "failed", "batches": batches}


def ranks_of(metrics: Mapping[str, Any], assumed: int) -> int:
    """Return the number of ranks that trained a batch. Before format 3, its line did not record that."""
    return metrics.get("gpus") or metrics.get("cpus") or assumed


def pools_by_shares(evals: Sequence[Record]) -> bool:
    """Tell whether a run weighs its domains by their shares. One from before format 3 goes by held-out tokens."""
    return not evals or "shares" in evals[0]


def pooled_alike(runs: list[list[Record]]) -> list[list[Record]]:
    """Make several runs' evaluations comparable. If one weighs its domains by held-out tokens, then all do."""
    lines = [line for evals in runs for line in evals]
    if all("shares" in line or len(line.get("domains", {})) < 2 for line in lines):
        return runs
    return [list(map(_pooled_by_tokens, evals)) for evals in runs]


def _pooled_by_tokens(line: Record) -> Record:
    if "shares" not in line:
        return line
    kept = {key: value for key, value in line.items() if key != "shares"}
    return kept | pooled(line["domains"], None)


def held_out_checksums(lines: Sequence[Record]) -> list[Record]:
    """Return each evaluation's checksums by domain. If an older run has none, every run gets stand-ins."""
    recorded = all("checksum" in line for line in lines)

    def checksum(figures: Record) -> Any:
        if recorded:
            return figures["checksum"]
        if not figures.get("bits_per_byte") or not math.isfinite(figures["loss"]):
            return figures.get("tokens")
        text_bytes = round(figures["loss"] * figures["tokens"] / math.log(2) / figures["bits_per_byte"])
        return figures["tokens"], text_bytes

    return [{name: checksum(figures) for name, figures in line["domains"].items()} for line in lines]


def result(stored: Record) -> Record:
    """Complete a stored result of `eval` or `analyze`. An early one does not say which model and data it measured."""
    completed = {"identity": None, "measured_on": "", "unit": "nats a token", **stored}
    for score in completed.get("scores", ()):
        score.setdefault("share", True)
    # Layers had no numbers while every one had both kinds of unit.
    for kind in ("heads", "channels"):
        for layer, figures in enumerate(completed.get(kind, ())):
            figures.setdefault("layer", layer)
    return completed


def checkpoint_index(stored: Record) -> Record:
    """Complete a checkpoint.json. Before version 3 it has no hashes, so only its files' sizes can be checked."""
    return {"hashes": {}, **stored}


def tensor_folders(checkpoint: Path, parts: Iterable[str]) -> list[Path]:
    """Return the folders of a checkpoint that hold tensors. Before version 5, one folder held all the `parts`."""
    if (checkpoint / "tensors" / ".metadata").exists():
        return [checkpoint / "tensors"]
    return [checkpoint / part for part in parts if (checkpoint / part).exists()]


def comparison(stored: Record) -> Record:
    """Complete a comparison.json. Version 1 had no --refine, and the rate and the warm-up were not yet `auto`."""
    defaults = {"optimizer": {"lr": 1e-4}, "scheduler": {"t_warmup": "0.03dur"}}
    return {"refine": 0, "defaults": defaults, **stored}

"""The report's section on the stages: which units were chosen, how the choice changed, what each fuse did."""

import base64
import io
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from PIL import Image

from apex_composer.report.charts import Chart, Series, chart
from apex_composer.report.run import Run
from apex_composer.report.tables import NOTHING, Table, evenly_spaced, formatted

Stage = Mapping[str, Any]

# Rounding a weight to bf16 changes it by about 0.17% of its size, so a GPU would hardly see a smaller move.
NEXT_TO_NOTHING = 1e-3
KIND_NAMES = {"heads": "Heads", "query": "Query heads", "kv": "KV heads", "ffn": "FFN channels"}
ROLES = {"trained": (150, 150, 150), "strong": (0, 114, 178), "weak": (213, 94, 0)}
BLANK = (241, 243, 245)
_MOST_COLUMNS = 128
_MOST_STAGES = 6


@dataclass(frozen=True)
class UnitMap:
    block: ClassVar[str] = "map"
    title: str
    pictures: list[tuple[str, str]]  # each stage's caption and PNG address
    roles: dict[str, str]
    note: str


def _sites(stage: Stage, kind: str) -> dict[int, Mapping[str, Any]]:
    """A stage's sites of one kind, by layer. A site's name is layers.LAYER.KIND."""
    sites = stage.get("sites", {})
    return {int(name.split(".")[1]): site for name, site in sites.items() if name.endswith(f".{kind}")}


def _fused(run: Run) -> list[Stage]:
    """The stages that ended in a fuse. With K = 0 there are no sites, and no operator to find fault with."""
    return [stage for stage in run.stages if stage.get("sites") and stage["moved"] is not None]


def warnings(run: Run) -> list[str]:
    idle = [stage for stage in _fused(run) if stage["moved"] < NEXT_TO_NOTHING]
    if not idle:
        return []
    which = "stage " + ", ".join(str(stage["stage"]) for stage in idle)
    if len(idle) == len(run.stages) > 1:
        which = "every stage"
    return [
        f"The operator did next to nothing in {which}: the largest such fuse moved the weak units' weights by "
        f"{_percent(max(stage['moved'] for stage in idle))} on average, less than rounding them to bf16 would. "
        "Compare with method.name=full before you credit a gain to APEX. Longer stages or a higher method.lr_scale "
        "give the operator more effect."
    ]


def blocks(run: Run) -> list[Table | Chart | UnitMap | None]:
    if not run.stages:
        return []
    kinds = [kind for kind in KIND_NAMES if any(_sites(stage, kind) for stage in run.stages)]
    series = []
    for style, stage in enumerate(evenly_spaced(run.stages, _MOST_STAGES)):
        moves: dict[int, list[float]] = {}
        for kind in kinds:
            for layer, site in _sites(stage, kind).items():
                if site["moved"] is not None:
                    moves.setdefault(layer, []).append(site["moved"])
        points = [(layer, 100 * statistics.fmean(moves[layer])) for layer in sorted(moves)]
        series.append(Series(f"stage {stage['stage']}", points, style))
    by_layer = chart("Each fuse's move by layer, in percent", "layer", series, from_zero=True)
    maps = (_unit_map(run, kind) for kind in kinds)
    return [_stage_table(run, kinds), by_layer, _overlap_table(run, kinds), *maps]


def _percent(share: float | None) -> str:
    return NOTHING if share is None else f"{100 * share:.3g}%"


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None


def _stage_table(run: Run, kinds: Sequence[str]) -> Table:
    head = ["Stage", "Batches"]
    rows = [[str(each["stage"]), f"{each['first_batch']:,} to {each['batch']:,}"] for each in run.stages]
    if not _fused(run):
        return Table("Stages", head, rows, words=2)
    for row, stage in zip(rows, run.stages, strict=True):
        for kind in kinds:
            row.append(_percent(_mean(site["moved"] for site in _sites(stage, kind).values())))
        row.append(_percent(stage["moved"]))
    note = "The norm of the change that the fuse made to the weak units' weights, over their norm; mean over layers."
    head += [*(KIND_NAMES[kind] for kind in kinds), "All"]
    return Table("How far each fuse moved the weights", head, rows, [note], words=2)


def _overlap_table(run: Run, kinds: Sequence[str]) -> Table | None:
    """The Jaccard overlap |A ∩ B| / |A ∪ B| of each two stages' chosen units, as a mean over layers."""
    sites = [site for stage in run.stages for site in stage.get("sites", {}).values()]
    roles = [role for role in ("strong", "weak", "trained") if any(site.get(role) for site in sites)]
    if not roles or len(run.stages) < 2:
        return None

    def jaccard(earlier: Mapping[str, Any], later: Mapping[str, Any], role: str) -> float | None:
        first = set(earlier.get(role, ()))
        second = set(later.get(role, ()))
        return len(first & second) / len(first | second) if first or second else None

    rows = []
    for earlier, later in pairwise(run.stages):
        for kind in kinds:
            pairs = list(zip(_sites(earlier, kind).values(), _sites(later, kind).values(), strict=True))
            cells = [formatted(_mean(jaccard(*pair, role) for pair in pairs), ".2f") for role in roles]
            rows.append([f"{earlier['stage']} → {later['stage']}", KIND_NAMES[kind], *cells])
    note = "1 means that the same units were chosen again, 0 that none was; mean over layers."
    head = ["Stages", "Units", *(role.capitalize() for role in roles)]
    return Table("Jaccard overlap between stages", head, rows, [note], words=2)


def _unit_map(run: Run, kind: str) -> UnitMap | None:
    stages = evenly_spaced(run.stages, _MOST_STAGES)
    sites = [site for stage in stages for site in _sites(stage, kind).values()]
    roles = [role for role in ROLES if any(site.get(role) for site in sites)]
    if not roles:
        return None
    first = _sites(stages[0], kind)
    layers = 1 + max(first)
    units = max(len(site["votes"]) for site in sites)
    note = f"A row is a layer, the first on top; a column is one of {units:,} units."
    votes = np.zeros((layers, units))
    if units > _MOST_COLUMNS:  # By index, each column would blend unrelated units into one even tint.
        for layer, site in first.items():
            votes[layer] = site["chosen_by"] or 0
        note = (
            f"A row is a layer, the first on top. Its {units:,} units run from the most votes to the fewest at the "
            "first selection, several to a column: paler or scattered colour later on is a change of choice."
        )
    order = np.argsort(-votes, axis=1, kind="stable")

    pictures = []
    for stage in stages:
        pixels = np.full((layers, units, 3), BLANK, np.uint8)
        for layer, site in _sites(stage, kind).items():
            for role, colour in ROLES.items():
                pixels[layer, site.get(role, [])] = colour
        image = Image.fromarray(np.take_along_axis(pixels, order[:, :, None], axis=1))
        file = io.BytesIO()
        image.resize((min(units, _MOST_COLUMNS), layers), Image.Resampling.BOX).save(file, "PNG")
        address = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
        pictures.append((f"Stage {stage['stage']}", address))
    if len(stages) < len(run.stages):
        note += f" {len(stages)} of the {len(run.stages)} stages are shown."
    colours = {role: "#{:02x}{:02x}{:02x}".format(*ROLES[role]) for role in roles}
    return UnitMap(f"Chosen units: {KIND_NAMES[kind]}", pictures, colours, note)

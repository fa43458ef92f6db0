"""The report's section on the stages: which units were chosen, how the choice changed, what each fuse did."""

import base64
import io
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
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
    sites = {}
    for name, site in (stage.get("sites") or {}).items():
        parts = name.split(".")
        if parts[-1] == kind:
            sites[int(parts[1])] = site
    return sites


def _kinds(run: Run) -> list[str]:
    return [kind for kind in KIND_NAMES if any(_sites(stage, kind) for stage in run.stages)]


def _moved(stage: Stage) -> float | None:
    """The mean relative change that a stage's fuse made to the weak units' weights, if it had a fuse."""
    if not stage.get("sites"):  # With K = 0 there is no operator to find fault with.
        return None
    return stage.get("moved")


def warnings(run: Run) -> list[str]:
    idle = []
    for stage in run.stages:
        moved = _moved(stage)
        if moved is not None and moved < NEXT_TO_NOTHING:
            idle.append(stage)
    if not idle:
        return []
    if len(idle) == len(run.stages) > 1:
        which = "every stage"
    else:
        which = "stage " + ", ".join(str(stage["stage"]) for stage in idle)
    return [
        f"The operator did next to nothing in {which}: the largest such fuse moved the weak units' weights by "
        f"{_percent(max(stage['moved'] for stage in idle))} on average, less than rounding them to bf16 would. "
        "Compare with method.name=full before you credit a gain to APEX. Longer stages or a higher method.lr_scale "
        "give the operator more effect."
    ]


def blocks(run: Run) -> list[Table | Chart | UnitMap | None]:
    if not run.stages:
        return []
    kinds = _kinds(run)
    maps = (_unit_map(run, kind) for kind in kinds)
    return [_stage_table(run, kinds), _moves_by_layer(run), _overlap_table(run, kinds), *maps]


def _percent(share: float | None) -> str:
    if share is None:
        return NOTHING
    return f"{100 * share:.3g}%"


def _mean(values: Sequence[float]) -> float | None:
    return statistics.fmean(values) if values else None


def _mean_move(sites: Sequence[Mapping[str, Any]]) -> float | None:
    return _mean([site["moved"] for site in sites if site.get("moved") is not None])


def _stage_table(run: Run, kinds: Sequence[str]) -> Table:
    head = ["Stage", "Batches"]
    rows = [[str(each["stage"]), f"{each['first_batch']:,} to {each['batch']:,}"] for each in run.stages]
    if all(_moved(stage) is None for stage in run.stages):
        return Table("Stages", head, rows, words=2)
    for row, stage in zip(rows, run.stages, strict=True):
        for kind in kinds:
            row.append(_percent(_mean_move(list(_sites(stage, kind).values()))))
        row.append(_percent(_moved(stage)))
    note = "The norm of the change that the fuse made to the weak units' weights, over their norm; mean over layers."
    head += [*(KIND_NAMES[kind] for kind in kinds), "All"]
    return Table("How far each fuse moved the weights", head, rows, [note], words=2)


def _moves_by_layer(run: Run) -> Chart | None:
    series = []
    for style, stage in enumerate(evenly_spaced(run.stages, _MOST_STAGES)):
        layers: dict[int, list[Mapping[str, Any]]] = {}
        for kind in KIND_NAMES:
            for layer, site in _sites(stage, kind).items():
                layers.setdefault(layer, []).append(site)
        points = []
        for layer, sites in sorted(layers.items()):
            if (move := _mean_move(sites)) is not None:
                points.append((layer, 100 * move))
        series.append(Series(f"stage {stage['stage']}", points, style))
    return chart("Each fuse's move by layer, in percent", "layer", series, from_zero=True)


def jaccard(earlier: Stage, later: Stage, kind: str, role: str) -> float | None:
    """The Jaccard overlap |A ∩ B| / |A ∪ B| of two stages' chosen units, as a mean over layers."""
    before = _sites(earlier, kind)
    overlaps = []
    for layer, site in _sites(later, kind).items():
        first = set(before.get(layer, {}).get(role) or ())
        second = set(site.get(role) or ())
        if first or second:
            overlaps.append(len(first & second) / len(first | second))
    return _mean(overlaps)


def _overlap_table(run: Run, kinds: Sequence[str]) -> Table | None:
    roles = [role for role in ("strong", "weak", "trained") if _has(run.stages, kinds, role)]
    if not roles or len(run.stages) < 2:
        return None
    rows = []
    for earlier, later in pairwise(run.stages):
        for kind in kinds:
            cells = [formatted(jaccard(earlier, later, kind, role), ".2f") for role in roles]
            rows.append([f"{earlier['stage']} → {later['stage']}", KIND_NAMES[kind], *cells])
    note = "1 means that the same units were chosen again, 0 that none was; mean over layers."
    head = ["Stages", "Units", *(role.capitalize() for role in roles)]
    return Table("Jaccard overlap between stages", head, rows, [note], words=2)


def _has(stages: Sequence[Stage], kinds: Sequence[str], role: str) -> bool:
    """Whether some stage gave this role to a unit of one of these kinds."""
    sites: list[Mapping[str, Any]] = []
    for stage, kind in product(stages, kinds):
        sites += _sites(stage, kind).values()
    return any(site.get(role) for site in sites)


def _unit_map(run: Run, kind: str) -> UnitMap | None:
    stages = evenly_spaced(run.stages, _MOST_STAGES)
    roles = [role for role in ROLES if _has(stages, [kind], role)]
    if not roles:
        return None
    shown = [_sites(stage, kind) for stage in stages]
    layers = 1 + max(layer for sites in shown for layer in sites)
    units = max(_unit_count(site) for sites in shown for site in sites.values())
    note = f"A row is a layer, the first on top; a column is one of {units:,} units."
    order = None
    if units > _MOST_COLUMNS:
        # By index, each column would blend unrelated units into one even tint.
        votes = np.zeros((layers, units))
        for layer, site in shown[0].items():
            votes[layer] = site.get("chosen_by") or 0
        order = np.argsort(-votes, axis=1, kind="stable")
        note = (
            f"A row is a layer, the first on top. Its {units:,} units run from the most votes to the fewest at the "
            "first selection, several to a column: paler or scattered colour later on is a change of choice."
        )
    pictures = [
        (f"Stage {stage['stage']}", _picture(sites, layers, units, order))
        for stage, sites in zip(stages, shown, strict=True)
    ]
    if len(stages) < len(run.stages):
        note += f" {len(stages)} of the {len(run.stages)} stages are shown."
    colours = {role: "#{:02x}{:02x}{:02x}".format(*ROLES[role]) for role in roles}
    return UnitMap(f"Chosen units: {KIND_NAMES[kind]}", pictures, colours, note)


def _unit_count(site: Mapping[str, Any]) -> int:
    if site.get("votes"):
        return len(site["votes"])
    return 1 + max(max(site.get(role) or [0]) for role in ROLES)


def _picture(sites: Mapping[int, Mapping[str, Any]], layers: int, units: int, order: Any) -> str:
    pixels = np.full((layers, units, 3), BLANK, np.uint8)
    for layer, site in sites.items():
        for role, colour in ROLES.items():
            pixels[layer, site.get(role) or []] = colour
    if order is not None:
        pixels = np.take_along_axis(pixels, order[:, :, None], axis=1)
    image = Image.fromarray(pixels).resize((min(units, _MOST_COLUMNS), layers), Image.Resampling.BOX)
    file = io.BytesIO()
    image.save(file, "PNG")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()

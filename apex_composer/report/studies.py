"""The report's sections on benchmarks and analyses."""

import json
import math
import statistics
from collections.abc import Iterator, Sequence

from apex_composer.report.charts import Chart, Series, chart
from apex_composer.report.results import Kind
from apex_composer.report.run import Run
from apex_composer.report.tables import Result, Table, figures_by_layer, label, masking_table, spread_table


def grouped(runs: Sequence[Run], kind: Kind) -> Iterator[tuple[Result, list[Result]]]:
    """Group the runs' results by their settings and data, and yield each group's settings and results.

    Within a group, other models come first, and then each run's from early to late.
    """
    groups: dict[tuple[str, str], dict[tuple[int, str, float], Result]] = {}
    others = [result for run in runs for result in run.results[kind] if not result["own"]]
    for position, run in enumerate(runs):
        for result in run.results[kind]:
            model = run.name if result["own"] else result["model"]
            identities = {each["identity"] for each in others if each["model"] == model} - {None}
            if not result["own"] and len(identities) > 1 and result["identity"]:
                model += f" ({result['identity'][:6]})"  # The name has stood for other weights too.
            place = position if result["own"] else -1, model, result["batch"] or math.inf
            key = json.dumps(result["settings"], sort_keys=True), result["measured_on"]
            groups.setdefault(key, {})[place] = {**result, "model": model}
    for (settings, data), results in sorted(groups.items()):
        shown = json.loads(settings)
        if sum(each == settings for each, _ in groups) > 1:
            shown["which_data"] = f" (data {data[:6] or 'not recorded'})"
        yield shown, [results[place] for place in sorted(results)]


def analysis_title(settings: Result) -> str:
    return f"Activations on {settings['data']}{settings.get('which_data', '')}"


def analysis_blocks(results: Sequence[Result]) -> list[Table | Chart | None]:
    blocks: list[Table | Chart | None] = [masking_table(results), spread_table(results)]
    note = (
        "Each unit's energy over its layer's mean; the median over layers. A flat line at 1 is an even model."
    )
    for kind in ("heads", "channels"):
        series = []
        for style, result in enumerate(results):
            ranks = zip(*(layer["sorted"] for layer in result[kind]), strict=True)
            medians = [statistics.median(rank) for rank in ranks]
            points = [(100 * index / (len(medians) - 1), value) for index, value in enumerate(medians)]
            series.append(Series(label(result), points, style))
        title = f"Energy of {kind}, sorted"
        blocks.append(chart(title, "rank, in percent of the units", series, note=note, log=True))
    for kind in ("heads", "channels", "head_cosine"):
        series = [
            Series(label(result), list(figures_by_layer(result, kind).items()), style)
            for style, result in enumerate(results)
        ]
        title = "Cosine between heads" if kind == "head_cosine" else f"Spread of {kind}"
        blocks.append(chart(f"{title} by layer", "layer", series, from_zero=kind != "head_cosine"))
    return blocks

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
    """Results with equal settings, side by side: other models first, then each run's from early to late."""
    groups: dict[str, dict[tuple[int, str, float], Result]] = {}
    for position, run in enumerate(runs):
        for result in run.results[kind]:
            model = run.name if result["own"] else result["model"]
            place = position if result["own"] else -1, model, result["batch"] or math.inf
            group = groups.setdefault(json.dumps(result["settings"], sort_keys=True), {})
            group[place] = {**result, "model": model}
    for settings, results in sorted(groups.items()):
        yield json.loads(settings), [results[place] for place in sorted(results)]


def analysis_title(settings: Result) -> str:
    return f"Activations on {settings['data']}"


def analysis_blocks(results: Sequence[Result]) -> list[Table | Chart | None]:
    def by_layer(title: str, kind: str, from_zero: bool = False) -> Chart | None:
        series = (
            Series(label(result), list(figures_by_layer(result, kind).items()), style)
            for style, result in enumerate(results)
        )
        return chart(title, "layer", series, from_zero=from_zero)

    kinds = ("heads", "channels")
    return [
        masking_table(results),
        spread_table(results),
        *(_sorted_energies(results, kind) for kind in kinds),
        *(by_layer(f"Spread of {kind} by layer", kind, from_zero=True) for kind in kinds),
        by_layer("Cosine between heads by layer", "head_cosine"),
    ]


def _sorted_energies(results: Sequence[Result], kind: str) -> Chart | None:
    series = []
    for style, result in enumerate(results):
        ranks = zip(*(layer["sorted"] for layer in result[kind]), strict=True)
        medians = [statistics.median(rank) for rank in ranks]
        points = [(100 * index / (len(medians) - 1), value) for index, value in enumerate(medians)]
        series.append(Series(label(result), points, style))
    note = (
        "Each unit's energy over its layer's mean; the median over layers. A flat line at 1 is an even model."
    )
    return chart(f"Energy of {kind}, sorted", "rank, in percent of the units", series, note=note, log=True)

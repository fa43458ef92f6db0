"""The charts of a comparison. Close methods' curves hide each other, so most of them show differences."""

from itertools import groupby

from apex_composer.report.charts import Chart, Series, chart, intervals, minus_first, short
from apex_composer.report.tables import Result


def by_length(findings: Result) -> list[list[Result]]:
    """Group the methods' results by the length of their runs, shortest first.

    In each group the baseline comes first, and a method's place is its colour.
    """
    return [list(results) for _, results in groupby(findings["results"], lambda result: result["batches"])]


def tuning_title(results: list[Result], what: str = "Tuning loss") -> str:
    return f"{what} by rate, {short(results[0]['tokens'])} tokens"


def difference_charts(findings: Result) -> list[Chart | None]:
    """Chart each method's loss minus the baseline's: at the end, during the run, and by the run's length."""
    groups = by_length(findings)
    note = f"Minus that of {findings['baseline']}; below zero is better."
    bars = []
    during = []
    for style, result in enumerate(groups[-1]):
        difference = result["difference"]
        if difference and difference["mean"] is not None:
            values = [difference[key] for key in ("low", "mean", "high") if difference[key] is not None]
            bars.append((result["method"], style, values))
        points = [(100 * share, value) for share, value in result["progress"]]
        during.append(Series(result["method"], points, style))
    charts = [
        intervals("Difference in loss, with its interval", findings.get("unit", ""), bars, note),
        chart("Difference in loss during the run", "% of the run", during, note=note),
    ]
    if len(groups) > 1:
        baseline, *others = zip(*groups, strict=True)
        series = [Series(findings["baseline"], [(result["batches"], 0) for result in baseline])]
        for style, results in enumerate(others, 1):
            points = [(result["batches"], result["difference"]["mean"]) for result in results]
            series.append(Series(results[0]["method"], points, style))
        title = "Difference in loss by budget"
        charts.append(chart(title, "the baseline's batches", series, note=note, x_log=True))
    return charts


def tuning_charts(findings: Result) -> list[Chart | None]:
    charts = []
    for results in by_length(findings):
        series = [Series(result["method"], result["curve"], style) for style, result in enumerate(results)]
        charts.append(chart(tuning_title(results), "learning rate", series, log=None, x_log=True))
        gaps = minus_first(series)
        if any(each.points for each in gaps[1:]):
            note = f"Minus that of {findings['baseline']} at the same rate."
            title = tuning_title(results, "Difference")
            charts.append(chart(title, "learning rate", gaps, note=note, x_log=True))
    return charts

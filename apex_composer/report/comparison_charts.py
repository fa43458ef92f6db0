"""The charts of a comparison. Close methods' curves hide each other, so most of them show differences."""

from itertools import groupby

from apex_composer.report.charts import Chart, Series, chart, intervals, minus_first, short
from apex_composer.report.tables import Result


def budgets(found: Result) -> list[list[Result]]:
    """Each budget's results, the baseline's first. A method's place among them is its colour."""
    return [list(results) for _, results in groupby(found["results"], lambda result: result["batches"])]


def tuning_title(results: list[Result], what: str = "Tuning loss") -> str:
    return f"{what} by rate, {short(results[0]['tokens'])} tokens"


def difference_charts(found: Result) -> list[Chart | None]:
    last, note = budgets(found)[-1], f"Minus that of {found['baseline']}; below zero is better."
    bars = [
        (result["method"], style, [each[key] for key in ("low", "mean", "high") if each[key] is not None])
        for style, result in enumerate(last)
        if (each := result["difference"]) and each["mean"] is not None
    ]
    during = [
        Series(result["method"], [(100 * share, value) for share, value in result["progress"]], style)
        for style, result in enumerate(last)
    ]
    by_budget = [
        Series(
            results[0]["method"],
            [(each["batches"], each["difference"]["mean"] if style else 0) for each in results],
            style,
        )
        for style, results in enumerate(zip(*budgets(found), strict=True))
    ]
    return [
        intervals("Difference in loss, with its interval", found.get("unit", ""), bars, note),
        chart("Difference in loss during the run", "% of the run", during, note=note),
        chart("Difference in loss by budget", "the baseline's batches", by_budget, note=note, x_log=True)
        if len(budgets(found)) > 1
        else None,
    ]


def tuning_charts(found: Result) -> list[Chart | None]:
    charts = []
    for results in budgets(found):
        series = [Series(result["method"], result["curve"], style) for style, result in enumerate(results)]
        charts.append(chart(tuning_title(results), "learning rate", series, log=None, x_log=True))
        gaps = minus_first(series)
        if any(each.points for each in gaps[1:]):
            note = f"Minus that of {found['baseline']} at the same rate."
            name = tuning_title(results, "Difference")
            charts.append(chart(name, "learning rate", gaps, note=note, x_log=True))
    return charts

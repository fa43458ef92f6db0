"""The findings of `compare`, as tables and charts. Close curves hide each other, so charts show differences."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain, groupby
from pathlib import Path

from apex_composer.report.charts import Chart, Series, chart, intervals, minus_first, short
from apex_composer.report.page import write_report
from apex_composer.report.tables import NOTHING, Result, Table, device_hours, figure, formatted


def as_text(findings: Result) -> str:
    _, tuning = _tuning(findings)
    tables = [table(findings) for table in (_forgetting, _data_needed, _equal_time, _main)]
    return "\n\n".join(table.as_text() for table in (*tuning, *tables) if table.rows)


def write_comparison(findings: Result, runs: Sequence[Path], out: Path) -> None:
    """Write a comparison's page: the findings, and below them the usual report of `runs`."""
    tables = [_equal_time(findings), _forgetting(findings), _data_needed(findings)]
    charts, tuning = _tuning(findings)
    write_report(
        runs,
        out,
        title=f"Compared with {findings['baseline']}",
        tables=[_main(findings)],
        warnings=[warning.replace("`", "") for warning in findings["warnings"]],
        sections=[
            ("", [*_difference_charts(findings), *(table for table in tables if table.rows)]),
            ("Tuning", [*charts, *tuning]),
        ],
    )


def _loss(value: float | None) -> str:
    return "diverged" if value is None else f"{value:.4f}"


def _difference(figures: Result) -> list[str]:
    """Three cells on the difference from the baseline: its mean, its interval and the verdict."""
    if figures["difference"] is None:
        return ["", "", figures["verdict"] or "baseline"]
    return [*_interval(figures["difference"], _signed), figures["verdict"]]


def _interval(interval: Result, form: Callable[[float], str]) -> tuple[str, str]:
    """Two cells: an interval's mean, and its ends."""
    if interval["mean"] is None:
        return NOTHING, NOTHING
    if interval["low"] is None:
        return form(interval["mean"]), NOTHING
    return form(interval["mean"]), f"{form(interval['low'])} to {form(interval['high'])}"


def _signed(value: float) -> str:
    """Format with a sign and four decimals, or with an exponent if those would hide which side of zero it is on."""
    return format(value, "+.0e" if 0 < abs(value) < 5e-5 else "+.4f")


def _interval_note(findings: Result) -> str:
    count = len(findings["seeds"])
    seeds = "1 seed" if count == 1 else f"{count} seeds"
    return (
        f"Differences are from {findings['baseline']}, paired by seed ({seeds}); below zero is "
        f"better. This table's intervals hold together with {100 * findings['confidence']:g}% confidence."
    )


def _main(findings: Result) -> Table:
    bits = findings.get("unit") == "bits a byte"
    head = ["Method", "Tokens", "Best rate", "GPU hours" if findings["gpu"] else "Device hours", "Ratio"]
    head += ["Bits a byte"] if bits else ["Loss", "Perplexity"]
    head += ["Difference", "Interval", "Verdict"]

    rows = []
    for result in findings["results"]:
        counts = Counter(sorted(result["rates"]))  # how many seeds chose each rate
        rates = ", ".join(f"{short(rate)} ×{count}" for rate, count in counts.items())
        if len(counts) == 1:
            rates = short(result["rates"][0])
        loss = result["loss"]
        hours = perplexity = NOTHING
        if loss is not None:
            hours = figure(result["hours"])
            perplexity = f"{math.exp(min(loss, 700)):.4g}"
        ratio = formatted(result["time_ratio"], ".2f")
        row = [result["method"], short(result["tokens"]), rates, hours, ratio, _loss(loss)]
        if not bits:
            row.append(perplexity)
        rows.append(row + _difference(result))

    notes = [
        "Losses are on held-out rows that tuning did not use. "
        f"The baseline began at {_loss(findings['before']['loss'])}. "
        f"The hours are those of one run's steps; all {len(findings['runs'])} runs took "
        f"{device_hours(findings['hours'], findings['gpu'])}.",
        _interval_note(findings),
    ]
    if bits:
        notes.append("The tokenizers differ, so the losses are in bits a byte.")
    if len(findings.get("shares", ())) > 1:
        listed = ", ".join(f"{name} {share:.1%}" for name, share in findings["shares"].items())
        notes.append(f"For every method, the domains count by these shares: {listed}.")
    trainable = {label: keys.get("trainable") or 1 for label, keys in findings.get("methods", {}).items()}
    if partly := [f"{label} {share:.1%}" for label, share in trainable.items() if share < 1]:
        notes.append(f"Parameter budgets: {', '.join(partly)}.")
    return Table("Result", head, rows, [*notes, _decision(findings)])


def _decision(findings: Result) -> str:
    winner = findings["winner"]
    if winner is None:
        return "There is no winner yet, and no recipe is written. The warnings say why."
    choice = f"{winner['method']} at a rate of {short(winner['lr'])}"
    close = " or ".join(winner["not_shown_to_beat"])
    if len(_by_length(findings)[-1]) == 1:
        text = f"The best of the rates tried is {short(winner['lr'])}."
    elif winner["method"] == findings["baseline"]:
        text = f"No method was shown to do better in the same time, so the baseline stays: {choice}."
        if close:
            text += f" Nor is it shown to be better than {close}."
    elif close:
        text = f"{choice} is furthest ahead of the baseline, but is not shown to be better than {close}."
    else:
        text = f"The winner is {choice}."
    if "recipe" in winner:
        cost = device_hours(winner["hours"], findings["gpu"])
        text += f" {winner['recipe']} is the real run: {winner['batches']:,} batches, about {cost}."
        if winner.get("real_lr", winner["lr"]) != winner["lr"]:
            text += f" For its length, the rate becomes {short(winner['real_lr'])}."
        text += " A longer run than those compared usually does best at a lower rate."
    return text


def _equal_time(findings: Result) -> Table:
    rows = []
    for result in findings["results"]:
        if longer := result["at_equal_time"]:
            baseline = [f"{longer['batches']:,}", _loss(longer["loss"])]
            rows.append([result["method"], _loss(result["loss"]), *baseline, *_difference(longer)])
    head = ["Method", "Loss", "Baseline's batches", "Its loss", "Difference", "Interval", "Verdict"]
    note = (
        f"These are slower, so {findings['baseline']} ran again at its best rate, for as long as they took."
    )
    return Table("At equal time", head, rows, [note])


def _forgetting(findings: Result) -> Table:
    by_set: dict[tuple[str, str], list[list[str]]] = {}
    for group, suffix in (("domains", ""), ("watch", " (watched)")):
        for result in findings["results"]:
            for name, figures in result[group].items():
                rise = NOTHING
                if None not in (figures["before"], figures["loss"]):
                    rise = _signed(figures["loss"] - figures["before"])
                row = [name + suffix, result["method"], short(result["tokens"]), _loss(figures["loss"]), rise]
                by_set.setdefault((group, name), []).append(row + _difference(figures))
    rows = list(chain(*by_set.values()))
    head = ["Set", "Method", "Tokens", "Loss", "Rise", "Difference", "Interval", "Verdict"]
    notes = [
        "Rise is the loss minus that before training; above zero, the model forgot.",
        _interval_note(findings),
    ]
    return Table("Domains and watched sets", head, rows, notes, words=2)


def _data_needed(findings: Result) -> Table:
    def percent(share: float) -> str:
        return f"{share:.1%}" if share < 100 else "over 10,000%"

    seeds = len(findings["seeds"])
    first = findings["results"][0]
    last = _by_length(findings)[-1][0]
    rows = []
    for each in findings["data_shares"]:
        beyond = []
        if each["seeds_below"]:
            shortest = first["batches"] / last["batches"]
            beyond.append(f"under {shortest:.0%} in {each['seeds_below']} of {seeds} seeds")
        if each["seeds_above"]:
            beyond.append(f"over 200% in {each['seeds_above']} of {seeds} seeds")
        mean, ends = _interval(each["share"], percent)
        data = ["; ".join(beyond) or mean, ends, each["verdict"] or NOTHING]
        hours = [*_interval(each["hours"], percent), each["hours_verdict"] or NOTHING]
        rows.append([each["method"], *data, *hours])
    note = (
        f"The share of its longest run in which a method reaches the loss that {findings['baseline']} has after "
        f"{short(last['tokens'])} tokens, and the share of the baseline's hours that this takes. It is interpolated "
        "between the budgets, and above 100% extrapolated."
    )
    head = ["Method", "Share", "Interval", "Verdict", "Of the hours", "Interval", "Verdict"]
    return Table("Data needed", head, rows, [note])


def _tuning(findings: Result) -> tuple[list[Chart | None], list[Table]]:
    """Each method's tuning loss by rate, as charts and a table for each length."""
    charts = []
    tables = []
    for results in _by_length(findings):
        by_rate = f"by rate, {short(results[0]['tokens'])} tokens"
        series = [Series(result["method"], result["curve"], style) for style, result in enumerate(results)]
        charts.append(chart(f"Tuning loss {by_rate}", "learning rate", series, log=None, x_log=True))
        gaps = minus_first(series)
        if any(each.points for each in gaps[1:]):
            note = f"Minus that of {findings['baseline']} at the same rate."
            charts.append(chart(f"Difference {by_rate}", "learning rate", gaps, note=note, x_log=True))

        rates = sorted({rate for result in results for rate, _ in result["curve"]})
        rows = []
        for result in results:
            losses = {rate: _loss(loss) for rate, loss in result["curve"]}
            slack = "unknown" if result["slack"] is None else f"{result['slack']:.4f}"
            rows.append([result["method"], *(losses.get(rate, NOTHING) for rate in rates), slack])
        note = "Slack is the most that an untried rate could take off a method's best loss."
        tables.append(Table(f"Tuning loss {by_rate}", ["Method", *map(short, rates), "Slack"], rows, [note]))
    return charts, tables


def _by_length(findings: Result) -> list[list[Result]]:
    """Group the methods' results by the length of their runs, shortest first. The baseline leads each group."""
    return [list(results) for _, results in groupby(findings["results"], lambda result: result["batches"])]


def _difference_charts(findings: Result) -> list[Chart | None]:
    """Chart each method's loss minus the baseline's: at the end, during the run, and by the run's length."""
    groups = _by_length(findings)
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

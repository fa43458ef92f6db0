"""The findings of `compare`, as tables and charts."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

from apex_composer.report.charts import short
from apex_composer.report.comparison_charts import budgets, difference_charts, tuning_charts, tuning_title
from apex_composer.report.page import write_report
from apex_composer.report.tables import NOTHING, Result, Table, device_hours, figure


def as_text(found: Result) -> str:
    tables = (*_tuning(found), *_forgetting(found), *_shares(found), *_equal_time(found), _main(found))
    return "\n\n".join(table.as_text() for table in tables)


def write_comparison(found: Result, runs: Sequence[Path], out: Path) -> None:
    """Write a comparison's page: the findings, and below them the usual report of `runs`."""
    write_report(
        runs,
        out,
        title=f"Compared with {found['baseline']}",
        tables=[_main(found)],
        warnings=[warning.replace("`", "") for warning in found["warnings"]],
        sections=[
            ("", [*difference_charts(found), *_equal_time(found), *_forgetting(found), *_shares(found)]),
            ("Tuning", [*tuning_charts(found), *_tuning(found)]),
        ],
    )


def _loss(value: float | None) -> str:
    return "diverged" if value is None else f"{value:.4f}"


def _difference(figures: Result) -> list[str]:
    """The mean, its interval and the verdict."""
    if figures["difference"] is None:
        return ["", "", figures["verdict"] or "baseline"]
    return [*_interval(figures["difference"], _signed), figures["verdict"]]


def _signed(value: float) -> str:
    """Format with a sign and four decimals, or with an exponent if those would hide which side of zero it is on."""
    return f"{value:+.4f}" if abs(value) >= 5e-5 or not value else f"{value:+.0e}"


def _interval_note(found: Result) -> str:
    seeds = len(found["seeds"])
    return (
        f"Differences are from {found['baseline']}, paired by seed ({seeds} seed{'s' * (seeds > 1)}); below zero is "
        f"better. This table's intervals hold together with {100 * found['confidence']:g}% confidence."
    )


def _main(found: Result) -> Table:
    rows, bits = [], found.get("unit") == "bits a byte"
    for result in found["results"]:
        loss, rates = result["loss"], Counter(sorted(result["rates"]))
        rows.append(
            [
                result["method"],
                short(result["tokens"]),
                ", ".join(
                    short(rate) + (f" ×{count}" if len(rates) > 1 else "") for rate, count in rates.items()
                ),
                NOTHING if loss is None else figure(result["hours"]),
                NOTHING if result["time_ratio"] is None else f"{result['time_ratio']:.2f}",
                _loss(loss),
                *([] if bits else [NOTHING if loss is None else f"{math.exp(min(loss, 700)):.4g}"]),
                *_difference(result),
            ]
        )
    head = ["Method", "Tokens", "Best rate", "GPU hours" if found["gpu"] else "Device hours", "Ratio"]
    head += [*(["Bits a byte"] if bits else ["Loss", "Perplexity"]), "Difference", "Interval", "Verdict"]
    notes = [
        f"Losses are on held-out rows that tuning did not use. The baseline began at {_loss(found['before']['loss'])}. "
        f"The hours are those of one run's steps; all {len(found['runs'])} runs took "
        f"{device_hours(found['hours'], found['gpu'])}.",
        _interval_note(found),
    ]
    if bits:
        notes.append("The tokenizers differ, so the losses are in bits a byte.")
    if len(found.get("shares", ())) > 1:
        listed = ", ".join(f"{name} {share:.1%}" for name, share in found["shares"].items())
        notes.append(f"For every method, the domains count by these shares: {listed}.")
    shares = {label: keys.get("trainable") or 1 for label, keys in found.get("methods", {}).items()}
    if partly := [f"{label} {share:.1%}" for label, share in shares.items() if share < 1]:
        notes.append(f"Parameter budgets: {', '.join(partly)}.")
    return Table("Result", head, rows, [*notes, _decision(found)])


def _decision(found: Result) -> str:
    if (winner := found["winner"]) is None:
        return "There is no winner yet, and no recipe is written. The warnings say why."
    choice = f"{winner['method']} at a rate of {short(winner['lr'])}"
    if len(budgets(found)[-1]) == 1:
        text = f"The best of the rates tried is {short(winner['lr'])}."
    elif winner["method"] == found["baseline"]:
        text = f"No method was shown to do better in the same time, so the baseline stays: {choice}."
        if close := " or ".join(winner["not_shown_to_beat"]):
            text += f" Nor is it shown to be better than {close}."
    elif close := " or ".join(winner["not_shown_to_beat"]):
        text = f"{choice} is furthest ahead of the baseline, but is not shown to be better than {close}."
    else:
        text = f"The winner is {choice}."
    if "recipe" in winner:
        cost = device_hours(winner["hours"], found["gpu"])
        text += f" {winner['recipe']} is the real run: {winner['batches']:,} batches, about {cost}."
        if winner.get("real_lr", winner["lr"]) != winner["lr"]:
            text += f" For its length, the rate becomes {short(winner['real_lr'])}."
        text += " A longer run than those compared usually does best at a lower rate."
    return text


def _equal_time(found: Result) -> list[Table]:
    rows = [
        [
            result["method"],
            _loss(result["loss"]),
            f"{longer['batches']:,}",
            _loss(longer["loss"]),
            *_difference(longer),
        ]
        for result in found["results"]
        if (longer := result["at_equal_time"])
    ]
    head = ["Method", "Loss", "Baseline's batches", "Its loss", "Difference", "Interval", "Verdict"]
    note = f"These are slower, so {found['baseline']} ran again at its best rate, for as long as they took."
    return [Table("At equal time", head, rows, [note])] if rows else []


def _forgetting(found: Result) -> list[Table]:
    sets = [
        (kind, name) for kind in ("domains", "watch") for result in found["results"] for name in result[kind]
    ]
    rows = [
        [
            name if group == "domains" else f"{name} (watched)",
            result["method"],
            short(result["tokens"]),
            _loss(figures["loss"]),
            NOTHING
            if None in (figures["before"], figures["loss"])
            else _signed(figures["loss"] - figures["before"]),
            *_difference(figures),
        ]
        for group, name in dict.fromkeys(sets)
        for result in found["results"]
        if (figures := result[group].get(name))
    ]
    head = ["Set", "Method", "Tokens", "Loss", "Rise", "Difference", "Interval", "Verdict"]
    notes = [
        "Rise is the loss minus that before training; above zero, the model forgot.",
        _interval_note(found),
    ]
    return [Table("Domains and watched sets", head, rows, notes, words=2)] if rows else []


def _shares(found: Result) -> list[Table]:
    first, seeds = found["results"][0], len(found["seeds"])
    last = budgets(found)[-1][0]
    rows = []
    for each in found["data_shares"]:
        beyond = [
            f"{text} in {each[key]} of {seeds} seeds"
            for key, text in (
                ("seeds_below", f"under {first['batches'] / last['batches']:.0%}"),
                ("seeds_above", "over 200%"),
            )
            if each[key]
        ]
        mean, ends = _interval(each["share"], _percent)
        hours = [*_interval(each["hours"], _percent), each["hours_verdict"] or NOTHING]
        rows.append([each["method"], "; ".join(beyond) or mean, ends, each["verdict"] or NOTHING, *hours])
    note = (
        f"The share of its longest run in which a method reaches the loss that {found['baseline']} has after "
        f"{short(last['tokens'])} tokens, and the share of the baseline's hours that this takes. It is interpolated "
        "between the budgets, and above 100% extrapolated."
    )
    head = ["Method", "Share", "Interval", "Verdict", "Of the hours", "Interval", "Verdict"]
    return [Table("Data needed", head, rows, [note])] if rows else []


def _interval(interval: Result, form: Callable[[float], str]) -> tuple[str, str]:
    """The mean and its interval."""
    ends = NOTHING if interval["low"] is None else f"{form(interval['low'])} to {form(interval['high'])}"
    return NOTHING if interval["mean"] is None else form(interval["mean"]), ends


def _percent(share: float) -> str:
    return f"{share:.1%}" if share < 100 else "over 10,000%"


def _tuning(found: Result) -> list[Table]:
    tables = []
    for results in budgets(found):
        rates = sorted({rate for result in results for rate, _ in result["curve"]})
        rows = [
            [
                result["method"],
                *(_loss(curve[rate]) if rate in curve else NOTHING for rate in rates),
                "unknown" if result["slack"] is None else f"{result['slack']:.4f}",
            ]
            for result in results
            for curve in [dict(result["curve"])]
        ]
        note = "Slack is the most that an untried rate could take off a method's best loss."
        tables.append(Table(tuning_title(results), ["Method", *map(short, rates), "Slack"], rows, [note]))
    return tables

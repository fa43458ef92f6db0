"""The table that the page and the terminal both show, and those of benchmark scores and analyses."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, ClassVar, TypeVar

from apex_composer.errors import printable

T = TypeVar("T")
Result = Mapping[str, Any]
NOTHING = "–"


@dataclass(frozen=True)
class Table:
    block: ClassVar[str] = "table"
    title: str
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    words: int = 1  # how many columns hold words; the rest hold figures, and are set to the right

    def as_text(self) -> str:
        rows = [list(map(printable, row)) for row in (self.head, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [printable(self.title)]
        for row in rows:
            words = map(str.ljust, row[: self.words], widths)
            figures = map(str.rjust, row[self.words :], widths[self.words :])
            lines.append("  ".join((*words, *figures)).rstrip())
        lines += map(printable, self.notes)
        return "\n".join(lines)


def evenly_spaced(items: Sequence[T], most: int) -> list[T]:
    """At most `most` of the items: the first, the last, and some at even steps between them."""
    places = {round(step * (len(items) - 1) / (most - 1)) for step in range(most)}
    return [items[place] for place in sorted(places)]


def formatted(value: float | None, spec: str) -> str:
    """Format a number for a table's cell. A missing one becomes a dash."""
    return NOTHING if value is None else format(value, spec)


def device_hours(hours: float, gpu: bool) -> str:
    device = "GPU" if gpu else "device"
    return f"{figure(hours)} {device} hours"


def figure(value: float) -> str:
    """Format a number with about three significant digits and no exponent."""
    if value >= 100:
        return f"{value:,.0f}"
    if value >= 1e-3:
        return f"{value:.3g}"
    return f"{value:.6f}"


def label(result: Result) -> str:
    """The heading of a model's column: its name and, for a checkpoint, its batch."""
    if result["batch"] is None:
        return result["model"]
    return f"{result['model']} at batch {result['batch']}"


def benchmark_table(settings: Result, results: Sequence[Result]) -> Table:
    """A row for each benchmark and for their average, and a column for each model."""
    benchmarks: dict[tuple[str, str, str], dict[int, Result]] = {}  # each one's scores by column
    for column, result in enumerate(results):
        for score in result["scores"]:
            shots = "mixed" if score["shots"] is None else str(score["shots"])
            benchmarks.setdefault((score["name"], score["metric"], shots), {})[column] = score

    rows = []
    unaveraged = []
    for (name, metric, shots), scores in benchmarks.items():
        counts = "/".join(dict.fromkeys(f"{score['rows']:,}" for score in scores.values()))
        cells = [_score(scores.get(column)) for column in range(len(results))]
        rows.append([name, metric, shots, counts, *cells])
        if not all(score["share"] for score in scores.values()):
            unaveraged.append(name)
    averages = [result["average"] for result in results]
    if counts := "/".join(dict.fromkeys(str(average["of"]) for average in averages if average)):
        rows.append([f"Average of {counts}", "", "", "", *map(_score, averages)])

    what = list(settings["tasks"])
    if settings["suite"]:
        what.insert(0, f"{settings['suite']} suite")
    if settings["chat_template"]:
        what.append("with the chat template")
    if settings.get("task_dir"):
        what.append(f"from {settings['task_dir']}")
    title = f"Benchmarks: {', '.join(what)}{settings.get('which_data', '')}"
    head = ["Benchmark", "Metric", "Shots", "Rows", *map(label, results)]
    return Table(title, head, rows, _benchmark_notes(settings, results, unaveraged), words=2)


def _benchmark_notes(settings: Result, results: Sequence[Result], unaveraged: Sequence[str]) -> list[str]:
    notes = ["Percent, with one standard error."]
    if unaveraged:
        notes.append(f"Not a percentage, and not in the average: {', '.join(unaveraged)}.")
    if settings["suite"] == "instruct" and not settings["execute_code"]:
        notes.append("HumanEval was not run, and is not in the average: it needs --execute-code.")
    if settings["limit"]:
        notes.append(
            f"At most {settings['limit']:,} rows of each task: a quick look, not a result to publish."
        )
    for result in results:
        cut = [f"{each['name']} {each['cut_prompts']:,}" for each in result["scores"] if each["cut_prompts"]]
        if cut:
            notes.append(f"Prompts cut to fit the context of {label(result)}: {', '.join(cut)}.")
    return notes


def _score(score: Result | None) -> str:
    if score is None:
        return NOTHING
    values = [score[key] for key in ("value", "stderr") if score[key] is not None]
    if score.get("share", True):  # An average does not say, since it is always one.
        return " ± ".join(f"{100 * value:.1f}" for value in values)
    return " ± ".join(f"{value:.4g}" for value in values)


def masking_table(results: Sequence[Result]) -> Table:
    columns = [["Nothing", "Top 10%", "Bottom 10%", "Random 10%, mean", "Random 10%, each draw", "Tokens"]]
    for result in results:
        losses = result["masking"]
        unmasked = losses["none"]
        column = [f"{unmasked:.3f}"]
        for loss in (losses["top"], losses["bottom"], statistics.fmean(losses["random"])):
            column.append(f"{loss:.3f} ({loss - unmasked:+.3f})")
        column.append(", ".join(f"{loss:.3f}" for loss in losses["random"]))
        column.append(f"{result['tokens']:,}")
        columns.append(column)
    rows = list(zip(*columns, strict=True))
    note = "Heads and channels are masked together, in every layer, and ranked on the rows that are measured."
    title = f"Loss after masking, in {results[0]['unit']}"
    return Table(title, ["Masked", *map(label, results)], rows, [note])


def spread_table(results: Sequence[Result]) -> Table:
    def mean(values: Sequence[float], form: str) -> str:
        return format(statistics.fmean(values), form) if values else NOTHING

    rows = []
    for kind in ("heads", "channels"):
        for name, key, form in (("spread", "spread", ".3f"), ("energy in the top 10%", "top_share", ".1%")):
            cells = (mean([layer[key] for layer in result[kind]], form) for result in results)
            rows.append([f"{kind.capitalize()}: {name}", *cells])
    rows.append(["Cosine between heads", *(mean(result["head_cosine"], ".5f") for result in results)])
    note = "Spread is the standard deviation of the units' energies over their mean; 0 is perfectly even."
    return Table("How uneven the units are", ["Mean over layers", *map(label, results)], rows, [note])


def figures_by_layer(result: Result, kind: str) -> dict[int, float]:
    """The spread of `heads` or of `channels`, or the `head_cosine`, in each layer that has them."""
    if kind == "head_cosine":
        return dict(zip((entry["layer"] for entry in result["heads"]), result[kind], strict=False))
    return {entry["layer"]: entry["spread"] for entry in result[kind]}


def layer_table(results: Sequence[Result]) -> Table:
    """A row for each layer. Each cell lists the models' figures in the order of `results`."""
    forms = {"heads": ".3f", "channels": ".3f", "head_cosine": ".5f"}
    figures = {kind: [figures_by_layer(result, kind) for result in results] for kind in forms}
    layers = set().union(*chain(*figures.values()))
    rows = []
    for layer in sorted(layers):
        row = [str(layer)]
        for kind, form in forms.items():
            row.append(" → ".join(formatted(of_model.get(layer), form) for of_model in figures[kind]))
        rows.append(row)
    title = f"By layer: {' → '.join(map(label, results))}"
    return Table(title, ["Layer", "Spread of heads", "Spread of channels", "Cosine between heads"], rows)

"""Tables of text, and the ones for benchmark scores and analyses."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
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
        lines = [[printable(cell) for cell in line] for line in (self.head, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        padded = (
            "  ".join(
                cell.ljust(widths[i]) if i < self.words else cell.rjust(widths[i])
                for i, cell in enumerate(line)
            )
            for line in lines
        )
        return "\n".join(
            [printable(self.title), *(line.rstrip() for line in padded), *map(printable, self.notes)]
        )


def evenly_spaced(items: Sequence[T], most: int) -> list[T]:
    """At most `most` of the items: the first, the last, and some at even steps between them."""
    places = {round(step * (len(items) - 1) / (most - 1)) for step in range(most)}
    return [items[place] for place in sorted(places)]


def device_hours(hours: float, gpu: bool) -> str:
    return f"{figure(hours)} {'GPU' if gpu else 'device'} hours"


def figure(value: float) -> str:
    """Format a number with about three significant digits and no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1e-3 else f"{value:.6f}"


def label(result: Result) -> str:
    return result["model"] + ("" if result["batch"] is None else f" at batch {result['batch']}")


def benchmark_table(settings: Result, results: Sequence[Result]) -> Table:
    def key(score: Result) -> tuple[str, str, str]:
        return score["name"], "mixed" if score["shots"] is None else str(score["shots"]), score["metric"]

    columns = [{key(score): score for score in result["scores"]} for result in results]
    keys = list(dict.fromkeys(each for column in columns for each in column))
    rows = []
    for each in keys:
        scores = [column.get(each) for column in columns]
        counts = "/".join(dict.fromkeys(f"{score['rows']:,}" for score in scores if score))
        rows.append([each[0], each[2], each[1], counts, *map(_score, scores)])
    averages = [result["average"] for result in results]
    if counts := "/".join(dict.fromkeys(str(average["of"]) for average in averages if average)):
        rows.append([f"Average of {counts}", "", "", "", *map(_score, averages)])

    notes = ["Percent, with one standard error."]
    if raw := [each[0] for each in keys if any(each in c and not c[each]["share"] for c in columns)]:
        notes.append(f"Not a percentage, and not in the average: {', '.join(raw)}.")
    if settings["suite"] == "instruct" and not settings["execute_code"]:
        notes.append("HumanEval was not run, and is not in the average: it needs --execute-code.")
    if settings["limit"]:
        notes.append(
            f"At most {settings['limit']:,} rows of each task: a quick look, not a result to publish."
        )
    for result in results:
        if cut := [f"{s['name']} {s['cut_prompts']:,}" for s in result["scores"] if s["cut_prompts"]]:
            notes.append(f"Prompts cut to fit the context of {label(result)}: {', '.join(cut)}.")
    what = [f"{settings['suite']} suite"] if settings["suite"] else []
    what += [*settings["tasks"], *(["with the chat template"] if settings["chat_template"] else [])]
    what += [f"from {settings['task_dir']}"] if settings.get("task_dir") else []
    head = ["Benchmark", "Metric", "Shots", "Rows", *map(label, results)]
    return Table(f"Benchmarks: {', '.join(what)}{settings.get('which_data', '')}", head, rows, notes, words=2)


def _score(score: Result | None) -> str:
    if score is None:
        return NOTHING
    scale, form = (100, ".1f") if score.get("share", True) else (1, ".4g")
    error = "" if score["stderr"] is None else f" ± {scale * score['stderr']:{form}}"
    return f"{scale * score['value']:{form}}{error}"


def masking_table(results: Sequence[Result]) -> Table:
    def loss(result: Result, which: str) -> str:
        base, values = result["masking"]["none"], result["masking"][which]
        if which == "none":
            return f"{base:.3f}"
        mean = statistics.fmean(values) if which == "random" else values
        return f"{mean:.3f} ({mean - base:+.3f})"

    names = {"none": "Nothing", "top": "Top 10%", "bottom": "Bottom 10%", "random": "Random 10%, mean"}
    rows = [[name, *(loss(result, which) for result in results)] for which, name in names.items()]
    draws = (", ".join(f"{value:.3f}" for value in result["masking"]["random"]) for result in results)
    rows += [["Random 10%, each draw", *draws], ["Tokens", *(f"{result['tokens']:,}" for result in results)]]
    note = "Heads and channels are masked together, in every layer, and ranked on the rows that are measured."
    title = f"Loss after masking, in {results[0].get('unit', 'nats a token')}"
    return Table(title, ["Masked", *map(label, results)], rows, [note])


def spread_table(results: Sequence[Result]) -> Table:
    def mean(values: Sequence[float], form: str) -> str:
        return f"{statistics.fmean(values):{form}}" if values else NOTHING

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
    entries = result["channels" if kind == "channels" else "heads"]
    figures = result[kind] if kind == "head_cosine" else [entry["spread"] for entry in entries]
    # Results that do not number their layers are of models in which every layer has both.
    return dict(zip((entry.get("layer", at) for at, entry in enumerate(entries)), figures, strict=False))


def layer_table(results: Sequence[Result]) -> Table:
    """A row for each layer. Each cell lists the models' figures in the order of `results`."""

    def cell(columns: Sequence[dict[int, float]], layer: int, form: str) -> str:
        return " → ".join(f"{each[layer]:{form}}" if layer in each else NOTHING for each in columns)

    columns = [
        ([figures_by_layer(result, kind) for result in results], form)
        for kind, form in (("heads", ".3f"), ("channels", ".3f"), ("head_cosine", ".5f"))
    ]
    layers = sorted({layer for values, _ in columns for each in values for layer in each})
    rows = [[str(layer), *(cell(values, layer, form) for values, form in columns)] for layer in layers]
    title = f"By layer: {' → '.join(map(label, results))}"
    return Table(title, ["Layer", "Spread of heads", "Spread of channels", "Cosine between heads"], rows)

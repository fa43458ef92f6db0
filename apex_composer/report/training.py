"""The report's section on training: the summary, the held-out losses and the curves."""

from collections.abc import Sequence
from typing import Any

from apex_composer.report.charts import Chart, Series, chart, minus_first, short
from apex_composer.report.run import Lines, Run
from apex_composer.report.tables import NOTHING, Table
from apex_composer.report.texts import UNITS, Text, texts_of
from apex_composer.runs.quantised import AS_TRAINED, as_trained, measured_alike, quantisation_notes
from apex_composer.runs.verdict import (
    DRIFT_NOTE,
    Figures,
    comparable,
    drift_of,
    figures_in,
    got_worse,
    in_phase,
)


def summary(runs: Sequence[Run]) -> Table:
    texts = texts_of(runs)
    head = ["Run", "Model", "Method", "State", "Batches", "Tokens", "Step time"]
    for text in texts:
        head += [text.title, "Change"]
    drifts = {run.name: f"{drift.rise:+.3f}" for run in runs if (drift := drift_of(run.evals))}
    if drifts:
        head.append("Drift")
    rows = []
    for run in runs:
        last = {"batch": 0, "tokens": 0}
        if run.metrics:
            last = run.metrics[-1]
        row = [
            run.name,
            run.recipe.model.name_or_path,
            ", ".join(dict.fromkeys(phase.recipe.method.name for phase in run.phases))
            or run.recipe.method.name,
            "finished" if run.finished else "unfinished",
            f"{last['batch']:,}",
            short(last["tokens"]),
            _duration(sum(line.get("seconds") or 0 for line in run.metrics)),
        ]
        for text in texts:
            row += _held_out_cells(run, text)
        if drifts:
            row.append(drifts.get(run.name, NOTHING))
        rows.append(row)
    notes = _pooling(runs)
    for run in runs:
        if evals := comparable(run.evals):
            notes += [f"{run.name}: {note}" for note in quantisation_notes(evals[0], evals[-1])]
    if drifts:
        notes.append(DRIFT_NOTE)
    if len(texts) > 1:
        notes.append(
            "Each held-out text has its own columns, as one may be harder than another. Another tokenizer or "
            "other weights of the domains make another text. For one text, run `apex-composer perplexity RUN FILE`."
        )
    return Table("", head, rows, notes, words=4)


def phase_table(run: Run, suffix: str) -> Table | None:
    """What each phase of a project trained, and how its own held-out perplexity changed."""
    if not run.phases:
        return None
    rows = []
    for phase in run.phases:
        recipe = phase.recipe
        before, after = _ends(measured_alike(in_phase(run.evals, phase.begin, phase.end)))
        figures = " → ".join(_figure(each, "perplexity") for each in (before, after) if each)
        trains = " and ".join(recipe.train_only) or recipe.method.name
        batches = f"{phase.begin + 1:,} to {phase.end:,}"
        change = _change(before, after, "perplexity")
        rows.append([phase.name, trains, recipe.data.path, batches, figures or NOTHING, change])
    head = ["Phase", "Trains", "Data", "Batches", "Held-out perplexity", "Change"]
    note = "A phase with other data or other rows measures another text, so the curves below may jump where it begins."
    return Table(f"Phases{suffix}", head, rows, [note], words=4)


def _held_out_cells(run: Run, text: Text) -> list[str]:
    if run.name not in text.runs:
        return ["", ""]
    before, after = _compared(run.evals)
    figures = " → ".join(_figure(each, text.key) for each in (before, after) if each)
    return [figures or NOTHING, _change(before, after, text.key)]


def _pooling(runs: Sequence[Run]) -> list[str]:
    """A note on how the overall figure is made, if some run has several domains."""
    lines = [run.evals[0] for run in runs if run.evals and len(run.evals[0].get("domains", {})) > 1]
    if not lines:
        return []
    by = "shares of the training data" if "shares" in lines[0] else "numbers of held-out tokens"
    return [f"The held-out figures weigh the domains by their {by}."]


def warnings(run: Run) -> list[str]:
    found = [worse[0].upper() + worse[1:].replace("`", "") for worse in got_worse(run.evals)]
    for key, what in (("skipped", "Batches skipped"), ("spike", "Loss spikes")):
        if batches := [line["batch"] for line in run.metrics if line.get(key)]:
            listed = ", ".join(map(str, batches[:10]))
            if len(batches) > 10:
                listed += " and more"
            found.append(f"{what}: {len(batches):,} (batch {listed}).")
    return found


def _logged(lines: Sequence[Figures], key: str) -> list[tuple[float, float | None]]:
    """A figure of a log, against the tokens trained so far."""
    return [(line["tokens"], line.get(key)) for line in lines]


def curves(runs: Sequence[Run]) -> list[Chart | None]:
    marks = [tokens for run in runs for tokens in run.boundaries]

    def logged(title: str, key: str, **options: Any) -> Chart | None:
        series = [Series(run.name, _logged(run.metrics, key), style) for style, run in enumerate(runs)]
        return chart(title, "tokens", series, marks=marks, **options)

    def training_loss(data: str | None) -> Chart | None:
        series = []
        for style, run in enumerate(runs):
            if run.data == data:
                spikes = [(line["tokens"], line["loss"]) for line in run.metrics if line.get("spike")]
                series.append(Series(run.name, _logged(run.metrics, "loss"), style, spikes))
        title = "Training loss"
        if len(series) < len(runs):  # Losses on other data, or on other tokens, get other axes.
            title += f": {', '.join(each.name for each in series)}"
        note = ""
        if marks:
            note = "Dashed lines mark the stage boundaries."
        if any(run.phases for run in runs):
            note = "Dashed lines mark the boundaries of phases and stages."
        return chart(title, "tokens", series, marks=marks, note=note, log=None)

    def held_out(text: Text) -> Chart | None:
        series = (
            Series(run.name, _logged(as_trained(run.evals), text.key), style)
            for style, run in enumerate(runs)
            if run.name in text.runs
        )
        note = ""
        if any(AS_TRAINED in line for run in runs for line in run.evals):
            note = "Over a 4-bit base, the curves are those of the model in 4 bits."
        return chart(text.title, "tokens", series, marks=marks, note=note, log=None)

    return [
        *map(training_loss, dict.fromkeys(run.data for run in runs)),
        *map(held_out, texts_of(runs)),
        _loss_differences(runs),
        logged("Learning rate", "lr", from_zero=True),
        logged("Gradient norm, before clipping", "grad_norm", log=None, from_zero=True),
        logged("Tokens a second", "tokens_per_second", from_zero=True),
    ]


def _loss_differences(runs: Sequence[Run]) -> Chart | None:
    """Chart each run's loss minus the first run's, on the same batches. The plain curves hide so small a gap."""

    def batches(run: Run) -> tuple[Any, ...]:
        recipe = run.recipe
        return recipe.seed, recipe.global_train_batch_size, recipe.data.mask_documents, run.data, run.lanes

    series = [
        Series(run.name, _logged(run.metrics, "loss"), style)
        for style, run in enumerate(runs)
        if batches(run) == batches(runs[0])
    ]
    if len(series) < 2:
        return None
    note = f"Minus that of {runs[0].name}, on the same batches."
    return chart("Difference in training loss", "tokens", minus_first(series), note=note)


def by_domain(run: Run, suffix: str, key: str) -> list[Table | Chart | None]:
    """The run's loss on each domain and watched set, and beside it the figure that its log has under `key`."""
    if not run.evals:
        return []
    rows = []
    series: list[Series] = []
    charted = as_trained(run.evals)
    for group, mark in (("domains", ""), ("watch", " (watched)")):
        for name in run.evals[-1].get(group, {}):
            history = [figures_in(line, group, name) for line in charted]
            before, after = _compared(run.evals, group, name)
            losses = [_figure(before, "loss"), _figure(after, "loss")]
            figures = [_figure(before, key), _figure(after, key)]
            rows.append([name + mark, *losses, *figures, _change(before, after, key)])
            points = [(line["tokens"], each.get(key)) for line, each in zip(run.evals, history, strict=True)]
            series.append(Series(name + mark, points, style=len(series)))

    first = run.evals[0]["batch"]
    last = run.evals[-1]["batch"]
    note = f"Before is at batch {first:,}."
    if last != first:
        note = f"Before is at batch {first:,}, after at batch {last:,}."
    if any(line.get("at_start") for line in run.evals):
        note = (
            f"Before is at the start of the first phase that measured the same rows, after at batch {last:,}."
        )
    shares = run.evals[-1].get("shares", {})
    if len(shares) > 1:
        note += f" Training shares: {', '.join(f'{name} {share:.1%}' for name, share in shares.items())}."
    unit = UNITS[key].capitalize()
    head = ["Domain", "Loss before", "after", f"{unit} before", "after", "Change"]
    table = Table(f"Held-out loss by domain{suffix}", head, rows, [note])
    if len(series) < 2:
        return [table]
    return [table, chart(f"{unit} by domain{suffix}", "tokens", series, marks=run.boundaries, log=None)]


def _compared(evals: Lines, group: str | None = None, name: str = "") -> tuple[Figures, Figures]:
    """The figures of one set before and after, on the same rows."""
    return _ends([figures_in(line, group, name) for line in comparable(evals, group, name)])


def _ends(history: Sequence[Figures]) -> tuple[Figures, Figures]:
    """The figures of the first evaluation and of the last. Those that a run has not got to are empty."""
    if not history:
        return {}, {}
    if len(history) == 1:
        return history[0], {}
    return history[0], history[-1]


def _figure(figures: Figures, key: str) -> str:
    value = figures.get(key)
    if value is None:
        return NOTHING
    if value >= 1e6:
        return f"{value:.3g}"
    if key == "perplexity":
        return f"{value:.2f}"
    return f"{value:.4f}"


def _change(before: Figures, after: Figures, key: str) -> str:
    if not before.get(key) or not after.get(key):
        return NOTHING
    ratio = after[key] / before[key]
    if ratio < 10:
        return f"{ratio - 1:+.1%}"
    return f"×{ratio:.3g}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"

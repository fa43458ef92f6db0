"""The report's section on training: the summary, the held-out losses and the curves."""

from collections.abc import Sequence
from typing import Any

from apex_composer.report.charts import Chart, Series, chart, minus_first, short
from apex_composer.report.run import Lines, Run
from apex_composer.report.tables import NOTHING, Table
from apex_composer.report.texts import UNITS, Text, texts_of
from apex_composer.runs.verdict import Figures, got_worse


def summary(runs: Sequence[Run]) -> Table:
    texts = texts_of(runs)
    head = ["Run", "Model", "Method", "State", "Batches", "Tokens", "Step time"]
    head += [title for text in texts for title in (text.title, "Change")]
    rows = []
    for run in runs:
        last = run.metrics[-1] if run.metrics else {"batch": 0, "tokens": 0}
        rows.append(
            [
                run.name,
                run.recipe.model.name_or_path,
                run.recipe.method.name,
                "finished" if run.finished else "unfinished",
                f"{last['batch']:,}",
                short(last["tokens"]),
                _duration(sum(line.get("seconds") or 0 for line in run.metrics)),
                *(cell for text in texts for cell in _held_out_cells(run, text)),
            ]
        )
    notes = _pooling(runs)
    if len(texts) > 1:
        notes.append(
            "Each held-out text has its own columns, as one may be harder than another. Another tokenizer or "
            "other weights of the domains make another text. For one text, run `apex-composer perplexity RUN FILE`."
        )
    return Table("", head, rows, notes, words=4)


def _held_out_cells(run: Run, text: Text) -> list[str]:
    if run.name not in text.runs:
        return ["", ""]
    before, after = _ends(run, None)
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
            listed = ", ".join(map(str, batches[:10])) + (" and more" if len(batches) > 10 else "")
            found.append(f"{what}: {len(batches):,} (batch {listed}).")
    return found


def _logged(lines: Lines, key: str) -> list[tuple[float, float | None]]:
    """A figure of a log, against the tokens trained so far."""
    return [(line["tokens"], line.get(key)) for line in lines]


def curves(runs: Sequence[Run]) -> list[Chart | None]:
    marks = [tokens for run in runs for tokens in run.boundaries]

    def logged(
        title: str, key: str, note: str = "", shown: Sequence[Run] = runs, **options: Any
    ) -> Chart | None:
        series = []
        for run in shown:
            spikes = [(at["tokens"], at["loss"]) for at in run.metrics if key == "loss" and at.get("spike")]
            series.append(Series(run.name, _logged(run.metrics, key), runs.index(run), spikes))
        return chart(title, "tokens", series, marks=marks, note=note, **options)

    def training_loss(data: str | None) -> Chart | None:
        shown = [run for run in runs if run.data == data]
        title = "Training loss"
        if len(shown) < len(runs):  # Losses on other data, or on other tokens, get other axes.
            title += f": {', '.join(run.name for run in shown)}"
        return logged(
            title, "loss", "Dashed lines mark the stage boundaries." if marks else "", shown, log=None
        )

    def held_out(text: Text) -> Chart | None:
        series = (
            Series(run.name, _logged(run.evals, text.key), style)
            for style, run in enumerate(runs)
            if run.name in text.runs
        )
        return chart(text.title, "tokens", series, marks=marks, log=None)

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
    note, gaps = f"Minus that of {runs[0].name}, on the same batches.", minus_first(series)
    return chart("Difference in training loss", "tokens", gaps, note=note) if len(gaps) > 1 else None


def by_domain(run: Run, title: str, key: str) -> list[Table | Chart | None]:
    """The run's loss on each domain and watched set, and beside it the figure that its log has under `key`."""
    if not run.evals:
        return []
    sets = [(group, name) for group in ("domains", "watch") for name in run.evals[-1].get(group, {})]
    names = [name if group == "domains" else f"{name} (watched)" for group, name in sets]
    rows, shares = [], run.evals[-1].get("shares", {})
    for name, which in zip(names, sets, strict=True):
        before, after = _ends(run, which)
        figures = (_figure(each, shown) for shown in ("loss", key) for each in (before, after))
        rows.append([name, *figures, _change(before, after, key)])
    unit = UNITS[key].capitalize()
    head = ["Domain", "Loss before", "after", f"{unit} before", "after", "Change"]
    first, last = run.evals[0]["batch"], run.evals[-1]["batch"]
    when = f"Before is at batch {first:,}" + (f", after at batch {last:,}." if last != first else ".")
    if len(shares) > 1:
        when += f" Training shares: {', '.join(f'{name} {share:.1%}' for name, share in shares.items())}."
    series = [
        Series(name, [(line["tokens"], _pick(line, which).get(key)) for line in run.evals], style)
        for style, (name, which) in enumerate(zip(names, sets, strict=True))
    ]
    lines = chart(f"{unit} by domain{title}", "tokens", series, marks=run.boundaries, log=None)
    return [Table(f"Held-out loss by domain{title}", head, rows, [when]), lines if len(sets) > 1 else None]


def _pick(line: Figures, which: tuple[str, str] | None) -> Figures:
    return line if which is None else line.get(which[0], {}).get(which[1], {})


def _ends(run: Run, which: tuple[str, str] | None) -> tuple[Figures, Figures]:
    before = _pick(run.evals[0], which) if run.evals else {}
    return before, _pick(run.evals[-1], which) if len(run.evals) > 1 else {}


def _figure(figures: Figures, key: str) -> str:
    value = figures.get(key)
    form = {"perplexity": ".2f"}.get(key, ".4f")
    return NOTHING if value is None else f"{value:{form if value < 1e6 else '.3g'}}"


def _change(before: Figures, after: Figures, key: str) -> str:
    if not before.get(key) or not after.get(key):
        return NOTHING
    ratio = after[key] / before[key]
    return f"{ratio - 1:+.1%}" if ratio < 10 else f"×{ratio:.3g}"


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"

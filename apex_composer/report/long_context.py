"""The report's sections on rows beyond the base model's context: the loss by position and the passkey test."""

from dataclasses import dataclass
from typing import Any, ClassVar

from apex_composer.report.charts import Chart, Series, chart
from apex_composer.report.run import Run
from apex_composer.runs.long_context import Stretch, mean_loss, stretches, verdict_of
from apex_composer.runs.verdict import Figures


@dataclass(frozen=True)
class Paragraph:
    block: ClassVar[str] = "paragraph"
    text: str


@dataclass(frozen=True)
class Grid:
    block: ClassVar[str] = "grid"
    title: str
    cells: list[Figures]  # as the log has them, by length and then by depth
    context: int
    note: str


def sections(run: Run, suffix: str) -> list[tuple[str, list[Any]]]:
    """A heading and its blocks for each stretch of training on long rows."""
    found = []
    for stretch in stretches(run.evals):
        heading = f"Longer context: {stretch.before['base_context']:,} to {stretch.before['length']:,} tokens"
        end = max(stretch.end, stretch.begin + 1)
        if names := [phase.name for phase in run.phases if phase.begin < end and stretch.begin < phase.end]:
            heading += f", in {' and '.join(names)}"
        found.append((heading + suffix, _blocks(stretch)))
    return found


def _blocks(stretch: Stretch) -> list[Any]:
    context = stretch.before["base_context"]
    text = (
        verdict_of(stretch) or "This training has not reached its end, where the passkeys are tested again."
    )
    positions = None
    if mean_loss(stretch.before, context) is not None:
        positions = _by_position(stretch)
    else:
        text += (
            f" There is no chart of the loss by position, as no held-out token lies more than {context:,} tokens "
            "into its document. Hold out longer documents."
        )
    text += (
        f" “Before” is the model at batch {stretch.begin:,}, with the recipe's config overrides already applied. "
        "If those change the RoPE, it may do worse than the base model did."
    )
    blocks: list[Any] = [Paragraph(text), positions]
    notes = {
        "before": "A five-digit key lies in filler text, and is asked for at the end. Depth 0% is the text's start. "
        "The base's context ends at the dashed line.",
        "after": "Under the count of keys found is a key's loss, in nats. A blind guess costs about 11.",
    }
    for (when, note), figures in zip(notes.items(), (stretch.before, stretch.after), strict=True):
        if cells := figures.get("passkey"):
            blocks.append(Grid(f"Passkeys found, {when}", cells, context, note))
    return blocks


def _by_position(stretch: Stretch) -> Chart | None:
    def steps(figures: Figures) -> list[tuple[float, float]]:
        bins = figures.get("by_position", ())
        return [(each[edge], each["loss"]) for each in bins for edge in ("start", "end")]

    series = [
        Series("before, with the overrides", steps(stretch.before), style=1, dashed=True),
        Series(f"after, at batch {stretch.end:,}", steps(stretch.after)),
    ]
    fewest = min(each["tokens"] for each in stretch.before["by_position"])
    note = (
        f"The upright line is the base's context. Each step is the mean of at least {fewest:,} tokens. "
        "Where documents are masked or packed apart, positions count from a document's start."
    )
    marks = [stretch.before["base_context"]]
    return chart("Held-out loss by position", "position, in tokens", series, marks=marks, note=note)

"""The `perplexity` command: load a model, open the data, measure."""

from collections.abc import Sequence
from typing import Any

from apex_composer.data.read.progress import progress_bar
from apex_composer.errors import printable
from apex_composer.evaluation.perplexity import evaluate
from apex_composer.workflows.models import opened

DEFAULT_SEQ_LEN = 2048


def measure(
    model: str, data: Sequence[str], *, batch_size: int, max_rows: int | None, **reading: Any
) -> dict[str, Any]:
    """Measure a model, run or checkpoint on `data`, which `open_held_out` opens with the options in `reading`."""
    with opened([model]) as [subject]:
        held_out = subject.open_rows(data, DEFAULT_SEQ_LEN, max_rows=max_rows, **reading)
        loaded = subject.load()  # last, so that bad data is refused quickly
    total = sum(min(len(rows), max_rows or len(rows)) for rows in held_out.domains.values())
    done = 0
    with progress_bar("Measuring", "rows") as report:

        def on_rows(count: int) -> None:
            nonlocal done
            done += count
            report(done / total, done)

        return evaluate(loaded, held_out, batch_size=batch_size, max_rows=max_rows, on_rows=on_rows)


def render(result: dict[str, Any]) -> str:
    def line(figures: dict[str, Any]) -> str:
        if not figures["tokens"]:
            return "no tokens to predict"
        parts = [f"loss {figures['loss']:.4f}", f"perplexity {figures['perplexity']:.2f}"]
        if figures["bits_per_byte"] is not None:
            parts.append(f"bits a byte {figures['bits_per_byte']:.4f}")
        parts.append(f"tokens {figures['tokens']:,}")
        return "  ".join(parts)

    if len(result["domains"]) == 1:
        return line(result)
    named = [(printable(name), figures) for name, figures in result["domains"].items()]
    named.append(("overall", result))
    width = max(len(name) for name, _ in named)
    return "\n".join(f"{name:{width}}  {line(each)}" for name, each in named)

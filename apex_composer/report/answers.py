"""The report's section on how the answers to a recipe's `prompts` changed."""

from dataclasses import dataclass
from typing import Any, ClassVar

from apex_composer.report.run import Run
from apex_composer.report.tables import evenly_spaced

_MOST_SHOWN = 12


@dataclass(frozen=True)
class Answered:
    block: ClassVar[str] = "answered"
    prompt: str
    answers: list[dict[str, Any]]  # each has `batch`, `answer` and `stopped`


def blocks(run: Run) -> list[Answered]:
    """A block for each prompt. Of many evaluations, it has the first, the last and some evenly spaced between."""
    by_prompt: dict[str, dict[int, dict[str, Any]]] = {}
    for line in run.evals:
        for answer in line.get("answers", ()):
            by_batch = by_prompt.setdefault(answer["prompt"], {})
            by_batch[line["batch"]] = {**answer, "batch": line["batch"]}
    return [
        Answered(prompt, evenly_spaced(list(by_batch.values()), _MOST_SHOWN))
        for prompt, by_batch in by_prompt.items()
    ]

"""The report's section on how the answers to a recipe's `prompts` changed."""

from dataclasses import dataclass
from typing import Any, ClassVar

from apex_composer.report.run import Run

_MOST_SHOWN = 12


@dataclass(frozen=True)
class Answered:
    block: ClassVar[str] = "answered"
    prompt: str
    answers: list[dict[str, Any]]  # each has `batch`, `answer` and `stopped`


def blocks(run: Run) -> list[Answered]:
    """A block for each prompt. Of many evaluations, it has the first, the last and some evenly spaced between."""
    found: dict[str, dict[int, dict[str, Any]]] = {}
    for line in run.evals:
        for each in line.get("answers", ()):
            found.setdefault(each["prompt"], {})[line["batch"]] = {**each, "batch": line["batch"]}
    return [Answered(prompt, _thinned(list(answers.values()))) for prompt, answers in found.items()]


def _thinned(answers: list[dict[str, Any]]) -> list[dict[str, Any]]:
    kept = {round(step * (len(answers) - 1) / (_MOST_SHOWN - 1)) for step in range(_MOST_SHOWN)}
    return [answers[place] for place in sorted(kept)]

"""The base of the baselines' algorithms. It has the `records` and `discard_batch` that training expects of APEX."""

from typing import Any, ClassVar

from composer import Algorithm, Event, State


class Baseline(Algorithm):
    events: ClassVar[tuple[Event, ...]] = ()

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []  # lines for stages.jsonl

    def match(self, event: Event, state: State) -> bool:
        return event in self.events

    def discard_batch(self) -> None:
        """Do nothing when a step is skipped, as a baseline has no votes to drop."""

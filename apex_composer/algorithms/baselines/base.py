"""What the trainer asks of every method's algorithm, for those that have no stages and cast no votes."""

from typing import Any, ClassVar

from composer import Algorithm, Event, State


class Baseline(Algorithm):
    events: ClassVar[tuple[Event, ...]] = ()

    def __init__(self) -> None:
        self.records: list[dict[str, Any]] = []  # lines for stages.jsonl

    def match(self, event: Event, state: State) -> bool:
        return event in self.events

    def discard_batch(self) -> None:
        """The current step is skipped."""

"""What a recipe measures: drift, and the `benchmarks:` section, which the `eval` command's options also fill."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from apex_composer.runs.recipe.section import Section

# The name of the base model's own text: as a watched set, as a folder of the run, and in a checkpoint's state.
DRIFT = "drift"


def name_and_shots(task: str) -> tuple[str, int | None]:
    """Split a task such as `arc_challenge:25` into its name and its shots. A bare name keeps the task's own."""
    if match := re.fullmatch(r"(.+):(\d+)", task, re.ASCII):
        return match[1], int(match[2])
    return task, None


class Benchmarks(Section):
    """What to run through lm-eval when training ends."""

    suite: Literal["pretrain", "instruct"] | None = None
    tasks: list[Annotated[str, Field(min_length=1)]] = Field(default_factory=list)
    limit: PositiveInt | None = None
    chat_template: bool = False
    execute_code: bool = False
    task_dir: Annotated[str, Field(min_length=1)] | None = None
    batch_size: PositiveInt | None = None

    @model_validator(mode="after")
    def _something_to_run(self) -> Self:
        if self.suite is None and not self.tasks:
            raise ValueError("needs a `suite` or some `tasks`; `benchmarks: null` runs none")
        return self

    def selection(self) -> dict[str, Any]:
        """Return the settings that affect the scores. Stored results are filed under them."""
        return self.model_dump(exclude={"batch_size"})

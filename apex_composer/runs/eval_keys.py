"""The `benchmarks:` section of a recipe."""

from typing import Literal

from apex_composer.runs.section import Section


class Benchmarks(Section):
    """What to run through lm-eval when training ends."""

    suite: Literal["pretrain", "instruct"] | None = None

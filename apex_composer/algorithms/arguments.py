"""The constructor that `APEX` and `APEXCallback` share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from apex_composer.algorithms.assessment import Assessment
from apex_composer.algorithms.driver import Record
from apex_composer.method.settings import make_settings
from apex_composer.method.stages import Stages, Time


class ApexArguments:
    _parse_time: Callable[[Any, str], Time]  # each trainer has its own forms of a time

    def __init__(
        self,
        k: float | None = None,
        stages: int | None = None,
        *,
        boundaries: Sequence[Any] | None = None,
        start: Any = None,
        assess_data: Iterable[Any] | None = None,
        assess_rows: int = 256,
        seed: int | None = None,
        rewarm: Any = None,
        **options: Any,
    ) -> None:
        """Check the arguments. The model is not touched until the trainer is built.

        Args:
            k: The paper's K: the share of the heads or channels that lend, and the share that borrow.
                The default is 0.1875, or half of a `trainable` below 0.5.
            stages: The number of equal stages that the run is cut into. The default is 3.
            boundaries: In place of `stages`, the times at which one stage ends and the next begins.
            start: The time at which APEX begins. Training is plain before it, and its votes select the first units.
            assess_data: This rank's batches for the pre-assessment, which selects the first units.
            assess_rows: Without `assess_data`, the number of rows of the training set to assess.
            seed: The seed of that sample and of each stage's random factor D. The default is the trainer's.
            rewarm: The time over which the learning rate rises from near zero after each boundary.
            options: The ablations and the budget that `apply_apex` describes, from `trainable` to `d_init`.
        """
        self._settings, self._seed = make_settings(k, **options), seed
        self._assessment = Assessment(assess_data, assess_rows, self._settings.selection != "random")
        self._stages = Stages(stages, boundaries, start, rewarm, self._parse_time)
        self.records: list[Record] = []

"""ReLoRA (Lialin et al., 2024): LoRA that is merged and begun again at each boundary."""

from collections.abc import Sequence

from composer import Event, Logger, State

from apex_composer.algorithms.baselines.adapters import restart_adapters
from apex_composer.algorithms.baselines.base import Baseline


class ReLoRA(Baseline):
    events = (Event.BATCH_END,)

    def __init__(self, edges: Sequence[int]) -> None:
        """`edges` are the batches done at the start, at each boundary and at the end."""
        super().__init__()
        self._edges = list(edges)

    def apply(self, event: Event, state: State, logger: Logger) -> None:
        batch = state.timestamp.batch.value
        if batch not in self._edges:
            return
        stage = self._edges.index(batch)
        if batch != self._edges[-1]:
            restart_adapters(state.model, state.optimizers[0], state.rank_zero_seed, stage)
        first, tokens = self._edges[stage - 1] + 1, state.timestamp.token.value
        self.records.append({"stage": stage, "first_batch": first, "batch": batch, "tokens": tokens})

"""ReLoRA (Lialin et al., 2024): LoRA that is merged and begun again at each boundary."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from apex_composer.model.moments import reset_moments
from apex_composer.model.seeds import seeded
from apex_composer.parallel import gathered, overwrite, reshard, update_all
from apex_composer.training.methods.lora import ADAPTER, Lora, adapters_of, with_adapter

_PRUNED_SHARE = 0.99


class Relora(Lora):
    def after_step(self, done: int, tokens: int, log_metrics: Callable) -> dict[str, Any] | None:
        edges = self.timeline.stage_edges
        if done not in edges:
            return None
        stage = edges.index(done)
        if done != edges[-1]:
            self._restart(stage)
        return {"stage": stage, "first_batch": edges[stage - 1] + 1, "batch": done, "tokens": tokens}

    @torch.no_grad()
    def _restart(self, stage: int) -> None:
        """Merge each adapter, draw a new A, zero B and prune the moments, as ReLoRA does. They may be sharded."""
        reshard(self.model)
        adapters = adapters_of(self.model).values()
        update_all((each.get_base_layer().weight, partial(with_adapter, each)) for each in adapters)
        for index, adapter in enumerate(adapters):
            a = adapter.lora_A[ADAPTER].weight
            b = adapter.lora_B[ADAPTER].weight
            uniform = torch.rand(a.shape, generator=seeded(self.seed, stage, index)) * 2 - 1
            overwrite(a, uniform / math.sqrt(a.shape[1]))  # as peft initialises A
            b.zero_()
            self._prune_moments(a)
            self._prune_moments(b)

    def _prune_moments(self, parameter: Tensor) -> None:
        state = self.optimizer.state.get(parameter, {})
        if "exp_avg" not in state:  # the pruning is defined for Adam's moments alone
            reset_moments(self.optimizer, [parameter])
            return
        # One mask for both: a first moment left without its second would make a huge step.
        size = gathered(state["exp_avg"]).abs()
        kept = size > size.flatten().kthvalue(max(1, int(_PRUNED_SHARE * size.numel()))).values
        for moment in (state["exp_avg"], state["exp_avg_sq"]):
            overwrite(moment, gathered(moment) * kept)

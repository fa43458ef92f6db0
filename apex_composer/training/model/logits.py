"""What a model does to its head's output before the loss. Granite and Cohere scale it, and Gemma caps it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from apex_composer.model.stand_in import TOKENS, StandIn, undisturbed

_TINY, _HUGE = 2.0**-20, 2.0**30


@dataclass(frozen=True)  # torch 2.7 cannot compile a call of a named tuple
class LogitTransform:
    """The logits are `scale` times the head's output, or with a cap, `cap * tanh(that / cap)`."""

    scale: float = 1.0
    cap: float | None = None

    def __call__(self, output: Tensor) -> Tensor:
        scaled = output if self.scale == 1 else output * self.scale
        return scaled if self.cap is None else self.cap * torch.tanh(scaled / self.cap)

    def slope(self, logits: Tensor) -> Tensor | float:
        """The derivative of the logits by the head's output, from the logits."""
        return self.scale if self.cap is None else self.scale * (1 - (logits / self.cap).square())


def find_logit_transform(model: Any) -> LogitTransform | None:
    """Find the model's scale and cap by running a stand-in on known head outputs. None if it does anything else."""
    if type(head := model.get_output_embeddings()) is not nn.Linear:
        return None
    with undisturbed():
        given = torch.linspace(-60, 60, TOKENS * head.out_features, dtype=torch.float64)
        given[:2] = torch.tensor([_TINY, _HUGE])
        try:
            stand_in = StandIn(model)
            its_head = stand_in.model.get_output_embeddings()
            vars(its_head)["forward"] = lambda hidden: given.view(1, TOKENS, -1).clone()
            logits = stand_in.run().logits.flatten().double()
        except Exception:  # the model's own code ran, and may raise anything
            return None
        if logits.shape != given.shape or stand_in.counts[its_head] != 1:
            return None
        scale, limit = float(f"{logits[0] / _TINY:.9g}"), float(logits[1])
        transform = LogitTransform(scale, limit if 0 < limit < scale * _HUGE / 2 else None)
        return transform if torch.allclose(transform(given), logits, rtol=1e-6, atol=1e-6) else None

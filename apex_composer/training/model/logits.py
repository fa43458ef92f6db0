"""What a model does to its head's output before the loss. Granite and Cohere scale it, and Gemma caps it."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from apex_composer.model.stand_in import TOKENS, StandIn, undisturbed

_TINY = 2.0**-20  # a head's output that shows the scale alone
_HUGE = 2.0**30  # and one that reaches any cap


@dataclass(frozen=True)  # torch 2.7 cannot compile a call of a named tuple
class LogitTransform:
    """The logits are `scale` times the head's output, or with a cap, `cap * tanh(that / cap)`."""

    scale: float = 1.0
    cap: float | None = None

    def __call__(self, output: Tensor) -> Tensor:
        if self.scale != 1:
            output = output * self.scale
        if self.cap is None:
            return output
        return self.cap * torch.tanh(output / self.cap)

    def slope(self, logits: Tensor) -> Tensor | float:
        """The derivative of the logits by the head's output, from the logits."""
        if self.cap is None:
            return self.scale
        return self.scale * (1 - (logits / self.cap).square())


def find_logit_transform(model: Any) -> LogitTransform | None:
    """Find the model's scale and cap by running a stand-in on known head outputs. None if it does anything else."""
    head = model.get_output_embeddings()
    if type(head) is not nn.Linear:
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
        scale = float(f"{logits[0] / _TINY:.9g}")
        limit = float(logits[1])
        transform = LogitTransform(scale)
        if 0 < limit < scale * _HUGE / 2:
            transform = LogitTransform(scale, cap=limit)
        if not torch.allclose(transform(given), logits, rtol=1e-6, atol=1e-6):
            return None
        return transform

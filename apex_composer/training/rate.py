"""The rule of `optimizer.lr: auto`, and the trial steps that it is based on. docs/optimizers.md gives the reasons.

rate = 5 × the least of the steps' (longest harmless length × agreement with other rows) ÷ ∛(batches / 100)
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from apex_composer.errors import RunFailed
from apex_composer.parallel import local, rank_and_count, sum_over_ranks
from apex_composer.runs.recipe.timeline import length_factor
from apex_composer.training.optimizer import RATE_SCALE

_FACTORS = {"adamw": 5, "soap": 5, "muon": 15}  # Muon spreads its step over all directions, and bears more
_LEAST_AGREEMENT = 0.04
_LENGTHS = [2 ** (quarter / 4) for quarter in range(-93, -29)]  # from 1e-7 to 6e-3
_HARMLESS = 0.002  # a rise in the loss, in nats a token
_CHUNK = 2**20  # the weights that are handled at a time, so that no temporary is large


class Measured(NamedTuple):
    length: float  # the longest that did no harm
    agreement: float

    @property
    def useful(self) -> float:
        return self.length * max(_LEAST_AGREEMENT, self.agreement)


def rate_for(steps: Iterable[Measured], batches: int, optimizer: str) -> float:
    """Return the peak rate, rounded to steps of a fifth, so that the hardware's own rounding seldom changes it."""
    rate = _FACTORS[optimizer] * min(step.useful for step in steps) * length_factor(batches)
    return float(f"{2 ** (round(4 * math.log2(rate)) / 4):.2g}")


def longest_harmless(loss_after: Callable[[float], float], enough: float = math.inf) -> float:
    """Find by bisection the longest step after which the loss is still about as low as before, up to `enough`."""
    before = loss_after(0.0)
    if not math.isfinite(before):
        raise RunFailed(
            "The loss is not finite before training, so `optimizer.lr: auto` can find no rate. "
            "Check the model's weights and `model.config_overrides`."
        )

    def harms(length: float) -> bool:
        return not loss_after(length) <= before + _HARMLESS  # also if the loss is NaN

    if enough <= _LENGTHS[-1] and not harms(enough):
        return enough
    return _LENGTHS[bisect_left(_LENGTHS, True, lo=1, key=harms) - 1]


def _chunks(tensor: Tensor) -> tuple[Tensor, ...]:
    """Return views that together are this rank's part of the tensor."""
    values = torch.atleast_1d(local(tensor.detach()))
    return values.split(max(1, _CHUNK * len(values) // max(1, values.numel())))


class _Trained(NamedTuple):
    parameter: Tensor
    scale: float  # of its rate
    originals: list[Tensor]  # its chunks, on the host
    signs: list[list[Tensor]]  # for each step, those of its gradient's chunks, on the host


class Trial:
    """Steps like Adam's first, in which each trained weight moves against its gradient's sign.

    They can be taken at any lengths, and undone exactly. They keep nothing on the device and leave the optimizer alone.
    """

    def __init__(self, optimizer: Optimizer, *, bf16: bool) -> None:
        self._bf16 = bf16
        self._trained: list[_Trained] = []
        for group in optimizer.param_groups:
            for parameter in group["params"]:
                if parameter.requires_grad:
                    originals = [chunk.to("cpu", copy=True) for chunk in _chunks(parameter)]
                    self._trained.append(_Trained(parameter, group.get(RATE_SCALE, 1), originals, []))

    def add_step(self) -> None:
        """Add a step against the gradients that the parameters now have."""
        for parameter, _, originals, signs in self._trained:
            if parameter.grad is None:
                signs.append([torch.zeros_like(chunk, dtype=torch.int8) for chunk in originals])
            else:
                signs.append([chunk.sign().to(torch.int8).cpu() for chunk in _chunks(parameter.grad)])

    def agreement(self) -> float:
        """Return how far the last step follows the parameters' present gradients: 1 in full, 0 by chance alone.

        It is the slope of their loss along the step, over the slope along the step that they would give themselves.
        """
        slopes = torch.zeros(2, device=self._trained[0].parameter.device)
        for parameter, scale, _, signs in self._trained:
            if parameter.grad is not None:
                for gradient, sign in zip(_chunks(parameter.grad), signs[-1], strict=True):
                    slopes[0] += scale * (gradient * sign.to(gradient.device)).sum()
                    slopes[1] += scale * gradient.abs().sum()
        if rank_and_count()[1] > 1:
            sum_over_ranks([slopes])
        return (slopes[0] / slopes[1]).nan_to_num().item()

    def take(self, lengths: Sequence[float]) -> None:
        """Begin at the original weights, and take each step at its length."""
        self.undo()
        torch.manual_seed(rank_and_count()[0])  # for the same noise at every length
        for parameter, scale, _, signs in self._trained:
            for weights, *steps in zip(_chunks(parameter), *signs, strict=True):
                if self._bf16:
                    # Published weights are often exact in bf16, so that a short step would be rounded away.
                    # With noise as wide as the gaps between bf16 numbers, the rounding is right on average.
                    gap = torch.exp2(weights.abs().log2().floor() - 7)
                    weights.addcmul_(gap, torch.rand_like(weights) - 0.5)
                for sign, length in zip(steps, lengths, strict=True):
                    weights.sub_(sign.to(weights.device), alpha=length * scale)

    def undo(self) -> None:
        for parameter, _, originals, _ in self._trained:
            for weights, original in zip(_chunks(parameter), originals, strict=True):
                weights.copy_(original)

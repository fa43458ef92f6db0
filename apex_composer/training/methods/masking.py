"""RMT and GMT (Li et al., 2025): every weight can train, but each step keeps only a share of the gradient."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor

from apex_composer.model.seeds import seeded
from apex_composer.parallel import local, sharded_like, sharding_of
from apex_composer.training.methods.base import Method


class Rmt(Method):
    """Zeroes all but a random share of the gradient. It multiplies, so a NaN still skips the step."""

    def before_clipping(self, done: int) -> None:
        grads = [p.grad for p in self.model.parameters() if p.grad is not None]
        # Each rank draws whole masks, so that they are the same on any number of ranks.
        seed = seeded(self.seed, done, "mask").initial_seed()
        generator = torch.Generator(grads[0].device).manual_seed(seed)
        for grad in grads:
            kept = torch.rand(grad.shape, generator=generator, device=grad.device) < self.keys.trainable
            grad.mul_(sharded_like(grad, kept))


class Gmt(Method):
    """Zeroes all but the largest share of the gradient, by multiplying too."""

    def before_clipping(self, done: int) -> None:
        grads = [p.grad for p in self.model.parameters() if p.grad is not None]
        kept = max(1, round(self.keys.trainable * sum(g.numel() for g in grads)))
        least = kth_largest_magnitude(grads, kept)
        for grad in map(local, grads):
            grad.mul_(grad.abs() >= least)


def kth_largest_magnitude(tensors: Sequence[Tensor], k: int) -> Tensor:
    """Find the k-th largest absolute value in fp32 tensors and all their shards, exactly, with no sort or gather.

    The bits of positive floats order as the floats do, so two histograms find them, 16 at a time.
    """
    high, among_equals = _kth_largest_digit(tensors, k, None)
    low, _ = _kth_largest_digit(tensors, among_equals, high)
    return (high << 16 | low).view(torch.float32)


def _kth_largest_digit(
    tensors: Sequence[Tensor], k: int | Tensor, high: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the k-th largest of the upper 16 bits, and its rank among the numbers that share them.

    Given `high`, do so for the lower 16 bits of the numbers with those upper ones. `bincount` would wait for a GPU.
    """
    counts = torch.zeros(1 << 16, dtype=torch.long, device=tensors[0].device)
    for tensor in tensors:
        digits = local(tensor).abs().view(torch.int32).flatten()
        if high is None:
            digits >>= 16
            counted = digits.new_ones(()).expand_as(digits)
        else:
            counted = (digits >> 16).eq_(high)
            digits &= 0xFFFF
        counts += digits.new_zeros(1 << 16).index_add_(0, digits, counted)
    if sharding := sharding_of(tensors[0]):
        dist.all_reduce(counts, group=sharding[1])
    reached = counts.flip(0).cumsum(0).flip(0) >= k
    return reached.sum(dtype=torch.int32) - 1, k - counts.masked_fill(reached, 0).sum()

"""The head and the cross-entropy as one step, a chunk of tokens at a time, so that all logits never exist at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from apex_composer.compat.torch.compiler import let_vary
from apex_composer.data.load.batches import NO_LOSS
from apex_composer.model.slices import compute_dtype
from apex_composer.training.model.logits import LogitTransform
from apex_composer.training.model.token_vectors import vectors_of


def chunk_rows(hidden_size: int, fused: bool) -> int:
    """The number of tokens whose logits exist at once.

    Each chunk also passes over the head's gradient, so smaller ones would save less than they cost. The fused
    loss makes no fp32 copy of its logits, and so can afford more.
    """
    rows = max(hidden_size // 2, 256)
    return 4 * rows if fused else rows


def _eager_chunk_loss(logits: Tensor, targets: Tensor, transform: LogitTransform) -> Tensor:
    """Return the summed loss of the head's (tokens, vocabulary) output, and overwrite that with its gradient."""
    counted = targets[:, None] != NO_LOSS
    wanted = targets[:, None].clamp(min=0)
    work = transform(logits.float())  # one buffer: in turn the logits, their exponentials and the gradient
    slope = None
    if transform != LogitTransform():
        slope = transform.slope(work)
    work -= work.amax(1, keepdim=True)
    picked = work.gather(1, wanted)
    sums = work.exp_().sum(1, keepdim=True)
    work.mul_(counted / sums).scatter_add_(1, wanted, -counted.float())
    if slope is not None:
        work.mul_(slope)
    logits.copy_(work)
    return ((sums.log() - picked) * counted).sum()


def _fused_chunk_loss(logits: Tensor, targets: Tensor, transform: LogitTransform) -> Tensor:
    """Do what `_eager_chunk_loss` does with no gather or scatter, so that the compiler can fuse it in registers."""
    wanted = torch.arange(logits.shape[1], device=logits.device) == targets[:, None]
    counted = targets != NO_LOSS
    exact = transform(logits.float())
    normaliser = exact.logsumexp(1)
    picked = torch.where(wanted, exact, 0).sum(1)
    losses = (normaliser - picked) * counted
    probabilities = (exact - normaliser[:, None]).exp()
    logits.copy_((probabilities - wanted.float()) * counted[:, None] * transform.slope(exact))
    return losses.sum()


class _SummedLoss(torch.autograd.Function):
    """Computes the gradients in the forward pass, while each chunk's logits exist, so that none is computed twice."""

    @staticmethod
    def forward(
        ctx: Any,
        hidden: Tensor,
        weight: Tensor,
        bias: Tensor | None,
        vectors: Tensor | None,  # the trained rows of a frozen weight, which holds their values already
        index: Tensor | None,  # their places in it
        targets: Tensor,
        transform: LogitTransform,
        fused: Any,
    ) -> Tensor:
        ctx.hidden_dtype = hidden.dtype
        hidden = hidden.to(compute_dtype(hidden))
        head = weight.to(hidden.dtype)
        rows = chunk_rows(hidden.shape[1], bool(fused))
        total = hidden.new_zeros((), dtype=torch.float32)
        hidden_grad = torch.empty_like(hidden)
        weight_grad = bias_grad = vectors_grad = None
        if ctx.needs_input_grad[1]:
            weight_grad = torch.zeros_like(weight, dtype=torch.float32)
        if ctx.needs_input_grad[2]:
            bias_grad = weight.new_zeros(len(weight), dtype=torch.float32)
        if vectors is not None:
            vectors_grad = torch.zeros_like(vectors, dtype=torch.float32)
        chunks = zip(hidden.split(rows), targets.split(rows), hidden_grad.split(rows), strict=True)
        with torch.autocast(hidden.device.type, enabled=False):
            for chunk, wanted, chunk_grad in chunks:
                work = chunk @ head.T  # the logits, and then their gradient
                if bias is not None:
                    work += bias
                if fused and len(chunk) > 1:  # a single token would get a graph of its own
                    total += fused(let_vary(work), let_vary(wanted.clone()), transform)
                else:
                    total += _eager_chunk_loss(work, wanted, transform)
                torch.mm(work, head, out=chunk_grad)
                if weight_grad is not None and work.dtype == weight_grad.dtype:
                    weight_grad.addmm_(work.T, chunk)
                elif weight_grad is not None:
                    weight_grad += work.T @ chunk
                if bias_grad is not None:
                    bias_grad += work.sum(0, dtype=torch.float32)
                if vectors_grad is not None:
                    vectors_grad += work[:, index].T @ chunk
                del work
        ctx.grads = hidden_grad, weight_grad, bias_grad, vectors_grad
        return total

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        hidden_grad, *head_grads = ctx.grads
        ctx.grads = None
        # Given a dimension, `grad` makes the product fp32. As a scalar it would be rounded to bf16 first.
        scaled = torch.empty_like(hidden_grad, dtype=ctx.hidden_dtype)
        torch.mul(hidden_grad, grad.view(1), out=scaled)
        for each in head_grads:
            if each is not None:
                each.mul_(grad)
        return scaled, *head_grads, None, None, None, None


class HeadLoss:
    """Makes a model give its summed loss. If `fused`, the work between the head's products is compiled."""

    def __init__(self, transform: LogitTransform, *, fused: bool) -> None:
        self._transform = transform
        self._fused = torch.compile(_fused_chunk_loss) if fused else None

    @contextmanager
    def replacing_logits(self, model: Any, targets: Tensor) -> Iterator[None]:
        """During the block, the model's output has the summed loss in place of `logits`.

        The loss is computed in the head's `forward`, the only place where FSDP has its weight unsharded. The head
        then returns one zero for each row, so that the model's own scaling or capping costs nothing.
        """
        head = model.get_output_embeddings()
        losses = []

        def forward(hidden: Tensor) -> Tensor:
            trained = index = None
            if vectors := vectors_of(head):
                trained = vectors.matrix()
                index = vectors.index
            inputs = hidden.flatten(0, 1), head.weight, head.bias, trained, index, targets.flatten()
            losses.append(_SummedLoss.apply(*inputs, self._transform, self._fused))
            return hidden.new_zeros(len(hidden), 1, 1)

        def with_the_loss(model: nn.Module, args: tuple, output: Any) -> None:
            output.logits = losses.pop()

        vars(head)["forward"] = forward
        try:
            # Before FSDP's hook, which begins its backward pass from the tensors that it finds in the output.
            with model.register_forward_hook(with_the_loss, prepend=True):
                yield
        finally:
            del vars(head)["forward"]

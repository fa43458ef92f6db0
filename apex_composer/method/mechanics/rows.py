"""Reading and writing the rows of P and N in many tensors at once, however those are sharded.

A tensor that is sharded along its features has a part of every row on each rank, so nothing is sent. One that
is sharded along its units has each row on one rank, and its rows are gathered whenever they are read.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from apex_composer.method.operator import BySet, N, Operator, P
from apex_composer.model.sites import ROWS
from apex_composer.parallel import gathered, local, sharding_of, sum_over_ranks

Write = Callable[[], object]

# Columns are turned into rows as they are read. A CPU does that far faster in strips that fit its cache.
_CPU_STRIP = 128
# The most numbers in one set of a batch's rows. A GPU wants few, large kernels, and a CPU its memory reused.
_GPU_BATCH, _CPU_BATCH = 2**26, 2**22


class Part(NamedTuple):
    """A weight or a bias that an operator expands."""

    tensor: Tensor
    axis: int  # ROWS or COLUMNS, whichever the units own
    gain: Tensor | None  # the gain on its rows of P
    place: Callable[[Tensor], Tensor] = lambda index: index  # from the site's rows to the tensor's

    @property
    def features(self) -> int:
        """The length of one row, before any sharding."""
        return self.tensor.shape[1 - self.axis] if self.tensor.ndim == 2 else 1

    def ranks_sharing(self, *, units: bool) -> dist.ProcessGroup | None:
        """Return the ranks that divide the tensor's units (with `units=False`, its features), or None."""
        sharding = sharding_of(self.tensor)
        return sharding[1] if sharding and (sharding[0] == self.axis) == units else None


class SiteParts(NamedTuple):
    """The tensors of one site that are in a `SiteBatch`, with that site's operator."""

    parts: list[Part]
    rows: Sequence[Tensor]  # the site's rows of P, and those of N
    factors: list[Tensor]
    gain: Tensor | None  # the gain on the rows of N
    active: Tensor


class SiteBatch:
    """Sites whose tensors are alike in number, shape and sharding, so that one batched product serves them all."""

    def __init__(self, members: Sequence[SiteParts]) -> None:
        self.members, self.parts = members, [part for member in members for part in member.parts]
        self._indices = [member.rows for member in members for _ in member.parts]
        first = self.parts[0]
        self._size, self._padded_size = len(members[0].rows[P]), len(members[0].factors[0])
        self._features = first._replace(tensor=local(first.tensor)).features
        self._device = first.tensor.device
        self.most_elements = _CPU_BATCH if self._device.type == "cpu" else _GPU_BATCH
        self.stored_dtype = first.tensor.dtype
        self.dtype = torch.promote_types(self.stored_dtype, torch.float32)
        self.has_gains = members[0].gain is not None
        self.unit_ranks = first.ranks_sharing(units=True)
        self.feature_ranks = first.ranks_sharing(units=False)

    @property
    def elements(self) -> int:
        """About how many numbers this rank has in one set of rows. It is the same on every rank."""
        shards = 1 if self.feature_ranks is None else dist.get_world_size(self.feature_ranks)
        return len(self.parts) * self._padded_size * self.parts[0].features // shards

    def operator(self) -> Operator:
        """Stack the current operators, with a copy for each part, as the functions in `operator` take them."""

        def stacked(tensors: Sequence[Tensor], copies: int) -> Tensor:
            values = gathered(torch.stack(list(tensors))).to(self.dtype)
            return values[:, None].expand(-1, copies, *values.shape[1:]).flatten(0, 1)

        copies = len(self.members[0].parts)
        factors = [stacked(each, copies) for each in zip(*(m.factors for m in self.members), strict=True)]
        on_n = [member.gain for member in self.members if member.gain is not None]
        if not on_n:
            return Operator(factors, {})
        none = torch.zeros_like(on_n[0])
        on_p = [none if part.gain is None else part.gain for part in self.parts]
        gains = {P: stacked(on_p, 1), N: stacked(on_n, copies)}
        if self.stored_dtype != self.dtype:
            # A 16-bit row follows its gain in steps that it can hold. Smaller ones would change the W that is
            # found by dividing W̃, and the same last bit would be added again and again.
            least = torch.finfo(self.stored_dtype).eps
            gains = {each: (gain / least).round() * least for each, gain in gains.items()}
        padding = (0, self._padded_size - self._size)
        return Operator(factors, {each: F.pad(gain, padding)[..., None] for each, gain in gains.items()})

    def by_parameter(self, gradient: Operator) -> list[tuple[Sequence[Tensor | None], Tensor]]:
        """Sum the parts' gradients by site, and return (parameters, stacked gradients). An idle site's are zero."""
        active = torch.stack([member.active for member in self.members]).clamp(max=1)

        def by_site(values: Tensor) -> Tensor:
            values = values.unflatten(0, (len(self.members), -1))
            return values * active.view(-1, *[1] * (values.ndim - 1))

        found: list[tuple[Sequence[Tensor | None], Tensor]] = [
            ([member.factors[number] for member in self.members], by_site(values).sum(1))
            for number, values in enumerate(gradient.factors)
        ]
        if gradient.gains:
            on_p, on_n = (by_site(gradient.gains[each][:, : self._size, 0]) for each in (P, N))
            found.append(([part.gain for part in self.parts], on_p.flatten(0, 1)))
            found.append(([member.gain for member in self.members], on_n.sum(1)))
        return found

    def read(self, sets: Sequence[int], *, gradients: bool = False) -> BySet:
        """Copy out the rows of P or N, or their gradients, as (parts, rows, features). Other ranks' rows are zero."""
        return {each: self._read(each, gradients) for each in sets}

    def _read(self, which: int, gradients: bool) -> Tensor:
        # The order in memory is the one in which the operator's products need no copy.
        shape = (self._padded_size, len(self.parts)) if which == P else (len(self.parts), self._padded_size)
        rows = torch.empty(*shape, self._features, dtype=self.dtype, device=self._device)
        rows = rows.transpose(0, 1) if which == P else rows
        rows[:, self._size :] = 0
        for part, index, slot in zip(self.parts, self._indices, rows[:, : self._size].unbind(), strict=True):
            at, slot = part.place(index[which]), slot if part.axis == ROWS else slot.T
            if (matrix := _local_matrix(part, gradients)) is None:
                slot.zero_()
            elif self.unit_ranks is not None:
                at, here = self._in_own_shard(part, at, matrix)
                slot.copy_(matrix.index_select(part.axis, at).where(here, 0))
            elif matrix.dtype == self.dtype:
                _select(matrix, part.axis, at, slot)
            else:
                slot.copy_(matrix.index_select(part.axis, at))
        return rows

    def additions(self, values: BySet, *, sign: int = 1, gradients: bool = False) -> list[Write]:
        """Return the deferred writes that add `sign * values` to the parts' rows, or to their gradients."""
        writes: list[Write] = []
        for which, rows in values.items():
            rows = rows[:, : self._size].to(self.stored_dtype)
            for part, index, added in zip(self.parts, self._indices, rows.unbind(), strict=True):
                if (matrix := _local_matrix(part, gradients)) is None:
                    continue
                at, added = part.place(index[which]), added if part.axis == ROWS else added.T
                if self.unit_ranks is not None:
                    at, here = self._in_own_shard(part, at, matrix)
                    added = added.where(here, 0)
                writes += _adding(matrix, part.axis, at, added.to(matrix.dtype), sign)
        return writes

    def _in_own_shard(self, part: Part, index: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Return `index` within this rank's shard, and a mask of the rows there. Filtering would be a host sync."""
        ranks = dist.get_world_size(self.unit_ranks)
        at = index - dist.get_rank(self.unit_ranks) * -(-part.tensor.shape[part.axis] // ranks)
        inside = at.clamp(0, matrix.shape[part.axis] - 1)
        return inside, (inside == at).unsqueeze(1 - part.axis)


def _select(matrix: Tensor, axis: int, at: Tensor, out: Tensor) -> None:
    if axis == ROWS or not matrix.is_cpu:
        torch.index_select(matrix, axis, at, out=out)
        return
    for strip, slot in zip(matrix.split(_CPU_STRIP), out.split(_CPU_STRIP), strict=True):
        slot.T.copy_(strip.gather(1, at.expand(len(strip), -1)).T)


def _adding(matrix: Tensor, axis: int, at: Tensor, values: Tensor, sign: int) -> list[Write]:
    if axis == ROWS or not matrix.is_cpu:
        return [partial(matrix.index_add_, axis, at, values, alpha=sign)]

    def add(strip: Tensor, added: Tensor) -> None:
        strip.scatter_add_(1, at.expand(len(strip), -1), (added.T * sign).T)

    strips = zip(matrix.split(_CPU_STRIP), values.split(_CPU_STRIP), strict=True)
    return [partial(add, strip, added) for strip, added in strips]


def _local_matrix(part: Part, gradients: bool) -> Tensor | None:
    """Return this rank's shard of a part or of its gradient, as a matrix, or None if it has none."""
    tensor = part.tensor.grad if gradients else part.tensor
    if tensor is None or not (matrix := local(tensor)).numel():
        return None
    return matrix if matrix.ndim == 2 else matrix[:, None]


def read_across_ranks(
    batches: Sequence[SiteBatch], read: Callable[[SiteBatch], Sequence[BySet]]
) -> Iterator[tuple[SiteBatch, Sequence[BySet]]]:
    """Yield each batch with what `read` returns, other ranks' rows filled in. Small batches share a collective."""
    waiting = list(batches)
    while waiting:
        turn = [waiting.pop(0)]
        ranks = turn[0].unit_ranks
        for batch in [other for other in waiting if ranks is not None and other.unit_ranks is ranks]:
            if sum(each.elements for each in (*turn, batch)) <= batch.most_elements:
                turn.append(batch)
                waiting.remove(batch)
        values = [read(batch) for batch in turn]
        if ranks is not None:
            sum_over_ranks([rows for each in values for by_set in each for rows in by_set.values()], ranks)
        yield from zip(turn, values, strict=True)
        del values  # before the next turn's are read


@contextmanager
def exact_products(device: torch.device) -> Iterator[None]:
    """Multiply in true fp32, whatever the caller has set: Composer allows TF32, with its 10 bits, on every GPU."""
    matmul: Any = torch.backends.cuda.matmul
    try:
        name, before, exact = "allow_tf32", matmul.allow_tf32, cast(object, False)
    except RuntimeError:  # torch 2.9 added a second switch, and once that is set the first cannot be read
        name, before, exact = "fp32_precision", matmul.fp32_precision, "ieee"
    setattr(matmul, name, exact)
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        setattr(matmul, name, before)

"""Reading and writing the rows of P and N in many tensors at once, however those are sharded.

A tensor that is sharded along its features has a part of every row on each rank, so nothing is sent. One that
is sharded along its units has each row on one rank, and its rows are gathered whenever they are read.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from apex_composer.method.expansion import Expansion, Part
from apex_composer.method.gains import OperatorWithGains
from apex_composer.method.operator import BySet, N, Operator, P, Term
from apex_composer.model.sites import COLUMNS
from apex_composer.parallel import gathered, local, sharding_of, sum_over_ranks

Write = Callable[[], object]

# The most numbers in one set of a batch's rows. A GPU wants few, large kernels, and a CPU its memory reused.
_GPU_BATCH = 2**26
_CPU_BATCH = 2**22


class Batch:
    """Parts that are alike in shape and sharding, so that one batched product serves them all."""

    def __init__(self, parts: Sequence[Part]) -> None:
        first = parts[0]
        self.parts = parts
        self.size = first.expansion.size
        self._padded_size = len(first.expansion.factors[0])
        self.stored_dtype = first.tensor.dtype
        self.dtype = torch.promote_types(self.stored_dtype, torch.float32)
        self.kind = OperatorWithGains if first.expansion.gains else Operator
        self.is_cpu = first.tensor.is_cpu
        self.most_elements = _CPU_BATCH if self.is_cpu else _GPU_BATCH
        # The number of ranks that divide each row among them.
        self.feature_shards = 1
        if ranks := _ranks_sharing(first, 1 - first.axis):
            self.feature_shards = dist.get_world_size(ranks)
        # About how many numbers this rank has in one set of rows. It is the same on every rank.
        self.elements = len(parts) * self._padded_size * _features(first.tensor, first) // self.feature_shards
        # Each factor or gain of the operator, with an entry for each part.
        self.parameters = list(zip(*(part.operator_parameters() for part in parts), strict=True))

    @property
    def unit_ranks(self) -> dist.ProcessGroup | None:
        """The ranks that divide the parts' units among them, if any do."""
        return _ranks_sharing(self.parts[0], self.parts[0].axis)

    def operator(self) -> Operator:
        """Return the parts' operators as they are now, unsharded and stacked."""
        stacked = []
        for parameters in self.parameters:
            tensors = [torch.zeros_like(self.parameters[-1][0]) if p is None else p for p in parameters]
            stacked.append(gathered(torch.stack(tensors)).to(self.dtype))
        if self.kind is OperatorWithGains:
            return OperatorWithGains(stacked, self.stored_dtype)
        return Operator(stacked)

    def read_weights(self) -> list[BySet]:
        """Read the rows that the operator needs. In 16 bits, N's are needed too, to be rounded."""
        return [self.read(self.kind.reads if self.dtype == self.stored_dtype else (P, N))]

    def read_with_gradients(self) -> list[BySet]:
        return [self.read(self.kind.reads), self.read(self.kind.changes, gradients=True)]

    def read(self, sets: Sequence[int], *, gradients: bool = False) -> BySet:
        """Copy out the rows of P or N, or their gradients, as (parts, rows, features). Other ranks' rows are zero."""
        first = local(self.parts[0].tensor)
        features = _features(first, self.parts[0])
        found = {}
        for which in sets:
            rows = first.new_empty(len(self.parts), self._padded_size, features, dtype=self.dtype)
            if which == P:  # in the order in memory in which the operator's products need no copy
                rows = rows.view(self._padded_size, len(self.parts), features).transpose(0, 1)
            rows[:, self.size :] = 0
            for part, slot in zip(self.parts, rows[:, : self.size], strict=True):
                at = part.rows(which)
                slot = slot.movedim(0, part.axis)
                if (matrix := _local_matrix(part, gradients)) is None:
                    slot.zero_()
                elif self.unit_ranks is not None:
                    at, here = self._in_own_shard(part, at, matrix)
                    slot.copy_(matrix.index_select(part.axis, at).where(here, 0))
                elif matrix.dtype == self.dtype:
                    torch.index_select(matrix, part.axis, at, out=slot)
                else:
                    slot.copy_(matrix.index_select(part.axis, at))
            found[which] = rows
        return found

    def additions(self, terms: Iterable[Term], *, sign: int = 1, gradients: bool = False) -> list[Write]:
        """Return the deferred writes that add `sign` times each term to the parts' rows, or to their gradients."""
        writes: list[Write] = []
        for which, rows in terms:
            for part, added in zip(self.parts, rows[:, : self.size].to(self.stored_dtype), strict=True):
                if (matrix := _local_matrix(part, gradients)) is None:
                    continue
                at = part.rows(which)
                added = added.movedim(0, part.axis)
                if self.unit_ranks is not None:
                    at, here = self._in_own_shard(part, at, matrix)
                    added = added.where(here, 0)
                alpha = sign
                if sign < 0 and part.axis == COLUMNS:  # given an `alpha`, a CPU adds one column at a time
                    added = -added
                    alpha = 1
                writes.append(partial(matrix.index_add_, part.axis, at, added.to(matrix.dtype), alpha=alpha))
        return writes

    def _in_own_shard(self, part: Part, index: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """Return `index` within this rank's shard, and a mask of the rows there. Filtering would be a host sync."""
        ranks = dist.get_world_size(self.unit_ranks)
        at = index - dist.get_rank(self.unit_ranks) * math.ceil(part.tensor.shape[part.axis] / ranks)
        inside = at.clamp(0, matrix.shape[part.axis] - 1)
        return inside, (inside == at).unsqueeze(1 - part.axis)


def make_batches(expansions: Iterable[Expansion]) -> list[Batch]:
    """Put all parts of these sites into batches of a bounded size."""
    alike: dict[tuple, list[Part]] = {}
    for expansion in expansions:
        for part in expansion.parts():
            shape = (expansion.size, part.tensor.ndim, _features(part.tensor, part))
            sharing = (_ranks_sharing(part, part.axis), _ranks_sharing(part, 1 - part.axis))
            alike.setdefault((shape, part.tensor.dtype, part.tensor.device, sharing), []).append(part)
    batches = []
    for parts in alike.values():
        one = Batch(parts[:1])
        count = max(1, one.most_elements // max(1, one.elements))
        batches += [Batch(parts[first : first + count]) for first in range(0, len(parts), count)]
    return batches


def read_across_ranks(
    batches: Sequence[Batch], read: Callable[[Batch], Sequence[BySet]]
) -> Iterator[tuple[Batch, Sequence[BySet]]]:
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


class Totals:
    """Sums over all of a site's features, such as M's gradient. Each part has a share, and so may each rank."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        self._is_sharded = any(batch.feature_shards > 1 for batch in batches)
        self._sums: dict[Any, Tensor] = {}

    def add(self, batch: Batch, keys: Sequence[Any], values: Tensor) -> None:
        """Add each part's value to the sum under its key, unless that is None."""
        if self._is_sharded:
            # Several ranks may compute the same share. Summing over them all keeps HSDP's replicas equal.
            values = values * (batch.feature_shards / dist.get_world_size())
        for key, value in zip(keys, values, strict=True):
            if key in self._sums:
                self._sums[key] += value
            elif key is not None:
                self._sums[key] = value

    def over_ranks(self) -> dict[Any, Tensor]:
        if self._is_sharded:
            sum_over_ranks(list(self._sums.values()))
        return self._sums


def _features(tensor: Tensor, part: Part) -> int:
    """Return the length of a row in a part's tensor, or in a shard of it."""
    if tensor.ndim == 1:
        return 1
    return tensor.shape[1 - part.axis]


def _ranks_sharing(part: Part, axis: int) -> dist.ProcessGroup | None:
    sharding = sharding_of(part.tensor)
    if sharding and sharding[0] == axis:
        return sharding[1]
    return None


def _local_matrix(part: Part, gradients: bool) -> Tensor | None:
    """Return this rank's shard of a part or of its gradient, as a matrix, or None if it has none."""
    tensor = part.tensor.grad if gradients else part.tensor
    if tensor is None or not (shard := local(tensor)).numel():
        return None
    return shard.view(len(shard), -1)

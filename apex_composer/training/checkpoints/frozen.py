"""Telling whether the frozen weights have changed, as they do at a boundary of ReLoRA or of APEX under a budget.

It goes by their values, so a method need not announce a change, and none can be missed.
"""

from collections import defaultdict
from collections.abc import Mapping

import torch
import xxhash
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

from apex_composer.model.sites import ROWS
from apex_composer.model.slices import SlicedLinear
from apex_composer.parallel import local
from apex_composer.training.model.token_vectors import vectors_of


def frozen_digest(model: nn.Module, frozen: Mapping[str, Tensor]) -> str:
    """Hash this rank's values of the `frozen` weights, which are given by their stored keys."""
    trained_rows = _trained_rows(model)
    digest = xxhash.xxh3_128()
    for key, weight in frozen.items():
        values = local(weight).cpu()
        digest.update(key)
        # In fp32, each step writes trained rows into an unsharded weight. Those rows are stored with what trains.
        if not isinstance(weight, DTensor):
            for axis, index in trained_rows[model.get_parameter(key.removeprefix("model."))]:
                digest.update(str(index.tolist()))
                values = values.index_fill(axis, index.cpu(), 0)
        digest.update(values.flatten().contiguous().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _trained_rows(model: nn.Module) -> dict[Tensor, list[tuple[int, Tensor]]]:
    """Return for each frozen weight the axis and the index of any rows that a trained parameter stands in for."""
    rows: dict[Tensor, list[tuple[int, Tensor]]] = defaultdict(list)
    for module in model.modules():
        if vectors := vectors_of(module):
            rows[module.get_parameter("weight")].append((ROWS, vectors.index))
        if isinstance(module, SlicedLinear):
            for owner, span in module.sliced_by:
                index = span.place(owner.index)
                rows[module.weight].append((span.axis, index))
                if module.bias is not None and span.axis == ROWS:
                    rows[module.bias].append((ROWS, index))
    return rows

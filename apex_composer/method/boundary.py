"""Reading and fusing all of a model's sites together, so that the waits for a GPU do not grow with its depth.

Under FSDP2 every rank must make each call.
"""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from apex_composer.method.expansion import STORED_AS_W, Expansion
from apex_composer.model.sites import Span
from apex_composer.model.slices import write_rows
from apex_composer.parallel import gathered, read_all, update_all


def holding_w(expansions: Sequence[Expansion]) -> list[Expansion]:
    """Return the sites whose parameters hold W and not W̃, as they do when loaded from version 1 of APEX's state."""
    real = [each for each in expansions if not each.active.is_meta]
    states = read_all([each.active for each in real])
    return [each for each, state in zip(real, states, strict=True) if state == STORED_AS_W]


def fold_stored_weights(expansions: Sequence[Expansion]) -> None:
    for expansion in holding_w(expansions):
        expansion.fold_stored_weights()


def relative_changes(expansions: Sequence[Expansion]) -> list[float | None]:
    """Return ‖ΔW[N]‖ / ‖W[N]‖ for each site, or None for one that has no operator."""
    changes: list[float | None] = []
    for pairs in read_all([each.squared_norms() for each in expansions]):
        moved = size = 0.0
        for of_change, of_weight in pairs:
            moved += of_change
            size += of_weight
        if not pairs:
            changes.append(None)
        elif size:
            changes.append((moved / size) ** 0.5)
        else:
            changes.append(0.0)
    return changes


def fuse(expansions: Sequence[Expansion]) -> None:
    """Make the expanded weights the weights, W[N] ← W̃[N] (Eq. 16). Call `fold_stored_weights` first.

    The parameters hold W̃ already, so it is enough to zero M and to write any slices into the model.
    """
    for expansion in expansions:
        expansion.zero_operator()
    write_slices(expansions)


def write_slices(expansions: Sequence[Expansion]) -> None:
    """Write a budget's trained slices into the model's own weights."""
    update_all(
        (base, partial(_with_slices, expansion, key, span))
        for expansion in expansions
        if expansion.slices
        for key, base, span in expansion.owned_tensors()
    )


def _with_slices(expansion: Expansion, key: str, span: Span, weight: Tensor) -> Tensor:
    return write_rows(weight, span.axis, span.place(expansion.index), gathered(expansion.slices[key]))

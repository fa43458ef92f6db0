"""What the evaluations of a run with a 4-bit base measure, and the sentences that say so.

Each has the key `quantize`. The first and the last measure the original weights with the adapters merged in, so that
the run's gain is its export's over the real base. They have the 4-bit model's figures too, under `as_trained`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

QUANTIZE = "quantize"
AS_TRAINED = "as_trained"

Figures = Mapping[str, Any]


def is_in_4_bits(line: Figures, *, drift: bool = False) -> bool:
    """Tell whether an evaluation's losses, or its `drift`, are those of a model in 4 bits."""
    return QUANTIZE in line and (drift or AS_TRAINED not in line)


def as_trained(evals: Sequence[Figures]) -> list[Figures]:
    """Return the evaluations of the model as it trains, which make one curve. Without 4 bits, nothing changes."""
    lines: list[Figures] = []
    for line in map(dict, evals):
        if trained := line.pop(AS_TRAINED, None):
            line |= trained | {"watch": line.get("watch", {}) | trained.get("watch", {})}
        lines.append(line)
    return lines


def measured_alike(evals: Sequence[Figures]) -> Sequence[Figures]:
    """If the last evaluation has only the 4-bit model's figures, put those in place of the others' too."""
    if evals and is_in_4_bits(evals[-1]):
        return as_trained(evals)
    return evals


def quantisation_notes(before: Figures, after: Figures) -> list[str]:
    """Say what quantising and merging did to two evaluations' held-out loss, if either had a 4-bit base."""
    if before["loss"] is None or after["loss"] is None:
        return []
    notes = []
    if AS_TRAINED in before:
        notes.append(
            f"The loss before is that of the original weights. In 4 bits it was {before[AS_TRAINED]['loss']:.4f}."
        )
    elif QUANTIZE in before:
        notes.append("The loss before was measured in 4 bits, so part of the gain only makes up for those.")
    if AS_TRAINED in after:
        trained = after[AS_TRAINED]["loss"]
        notes.append(
            f"Merging the adapters into the original weights took the held-out loss from {trained:.4f}, as trained "
            f"over the 4-bit base, to {after['loss']:.4f} ({after['loss'] - trained:+.4f})."
        )
    elif QUANTIZE in after:
        notes.append("The loss after was measured over the 4-bit base. An export's will differ.")
    return notes

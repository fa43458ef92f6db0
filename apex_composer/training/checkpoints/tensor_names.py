"""The tensors that transformers 4 and 5 hold under different names, and how the two forms correspond.

A checkpoint keeps the live model's names. Version 5 renamed GPT-NeoX's head. It also stacks a layer's experts
into two tensors, `gate_up_proj` and `down_proj`, where version 4 has three Linears for each expert.
"""

import re
from dataclasses import dataclass

import torch
from torch import Tensor

_HEAD = re.compile(r"^(model|optimizer)\.embed_out\.")
_EXPERT = re.compile(r"(.+\.experts)\.(\d+)\.(gate_proj|up_proj|down_proj|w1|w2|w3)\.weight(\.\w+)?")
_HALVES = {"gate_proj": 0, "w1": 0, "up_proj": 1, "w3": 1}  # Mixtral's names are w1, w2 and w3


@dataclass(frozen=True)
class Place:
    """Where a tensor lies in version 5's form: all of the one called `key`, or one expert's part of it."""

    key: str
    expert: int | None = None
    half: int | None = None

    def within(self, whole: Tensor) -> Tensor:
        """Return a view of this part of `whole`. The experts share one step count, which is a scalar."""
        if self.expert is None or whole.ndim == 0:
            return whole
        if self.half is None:
            return whole[self.expert]
        return whole[self.expert].chunk(2)[self.half]


def place_of(key: str) -> Place:
    """Translate a key of either version, or the prefix of a parameter's optimizer state, to version 5's form."""
    key = _HEAD.sub(r"\1.lm_head.", key).replace(".block_sparse_moe.", ".mlp.")
    match = _EXPERT.fullmatch(key)
    if not match:
        return Place(key)
    experts, number, projection, moment = match.groups("")
    if projection in _HALVES:
        return Place(f"{experts}.gate_up_proj{moment}", int(number), _HALVES[projection])
    return Place(f"{experts}.down_proj{moment}", int(number))


def regrouped(pieces: dict[str, Tensor], key: str, shape: torch.Size) -> Tensor | None:
    """Make the experts' tensor `key` from the `pieces` that the other version stored, or None if they do not fit."""
    place = place_of(key)
    try:
        if place.key in pieces:
            return place.within(pieces[place.key])
        if not shape:
            return torch.stack(list(pieces.values())).max()  # the step counts
        whole = torch.zeros(shape)
        for name, piece in pieces.items():
            part = place_of(name).within(whole)
            if part.shape != piece.shape:
                return None
            part.copy_(piece)
    except IndexError:
        return None
    is_complete = sum(piece.numel() for piece in pieces.values()) == whole.numel()
    # An expert that no token has reached has no moments.
    if is_complete or key.startswith("optimizer."):
        return whole
    return None

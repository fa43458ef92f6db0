"""Moving values between the host and a GPU without making the host wait for each of them."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Return `values` on `device`. They reach a GPU through pinned memory, so the host does not wait for them."""
    if values.is_cpu and device.type == "cuda":
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)


def read_all(tensors: Sequence[Tensor]) -> list[Any]:
    """Return what each tensor's `tolist` would, with one wait for all that share a device and a dtype."""
    alike: dict[tuple[torch.device, torch.dtype], list[int]] = {}
    for place, tensor in enumerate(tensors):
        alike.setdefault((tensor.device, tensor.dtype), []).append(place)
    lists: list[Any] = [None] * len(tensors)
    for places in alike.values():
        joined = torch.cat([tensors[place].flatten() for place in places]).cpu()
        pieces = joined.split([tensors[place].numel() for place in places])
        for place, piece in zip(places, pieces, strict=True):
            lists[place] = piece.view(tensors[place].shape).tolist()
    return lists

"""Where the documents of a batch begin and end, in the forms that attention kernels take."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from apex_composer.compat.torch.compiler import let_vary
from apex_composer.parallel import to_device


class Documents:
    """The documents of a batch whose rows are laid end to end.

    It is not a dataclass or a tuple, because Composer, DDP and FSDP take those apart and move what is in them.

    Attributes:
        lengths: Each document's number of tokens, on the host.
        edges: The int32 offset of each document's first token, and last the number of all tokens.
    """

    def __init__(self, lengths: list[int], edges: Tensor) -> None:
        self.lengths = lengths
        self.edges = let_vary(edges)
        # Stored as an empty tensor's size, of at least 2: the compiler makes a new graph for each int and for size 1.
        self._longest = let_vary(torch.empty(max(2, *lengths), 0, device=edges.device))

    @classmethod
    def of(cls, position_ids: Tensor) -> Self:
        """Find the documents in (rows, length) positions on the host. Each begins at a position 0."""
        edges = np.append(np.flatnonzero(position_ids.numpy() == 0), position_ids.numel())
        return cls(np.diff(edges).tolist(), torch.from_numpy(edges.astype(np.int32)))

    @property
    def longest(self) -> int:
        """A length that no document exceeds."""
        return self._longest.shape[0]

    def to(self, device: torch.device) -> Self:
        """A copy for kernels on `device`, made without waiting for it."""
        return type(self)(self.lengths, to_device(self.edges, device))


def describe_leak(model_type: str) -> str:
    return (
        f"This `{model_type}` model cannot keep the documents of a row apart, so each would see those "
        "before it. Convert chat data without --pack, and leave out `data.mask_documents`."
    )

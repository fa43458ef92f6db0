"""A row of tokens, as the shards give it to training and to evaluation."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.int64]


@dataclass(frozen=True)
class Row:
    """A row's token ids, the positions at which documents start, and for chat, which tokens have a loss."""

    tokens: NDArray[np.int64]
    starts: NDArray[np.int64]
    loss_mask: NDArray[np.uint8] | None = None
    # True for packed conversations, which must not attend to each other even without `mask_documents`.
    apart: bool = False

    def has_loss(self) -> NDArray[np.bool_]:
        if self.loss_mask is None:
            return np.ones(len(self.tokens), bool)
        return self.loss_mask.astype(bool)


class Rows(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, row: int, /) -> Row: ...

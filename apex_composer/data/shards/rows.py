"""A row of tokens, as the shards give it to training and to evaluation."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Row:
    tokens: NDArray[np.int64]
    starts: NDArray[np.int64]
    loss_mask: NDArray[np.uint8] | None = None
    # Packed examples, which must not see each other whatever the recipe says.
    apart: bool = False


class Rows(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, row: int, /) -> Row: ...

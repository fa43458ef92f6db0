"""Where the steps of deduplication leave arrays for one another."""

import io
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from apex_composer.files.atomic import write_bytes

Array = NDArray[Any]


class Store(Protocol):
    """Named arrays that every worker can reach. A store is pickled with each task."""

    def save(self, name: str, array: Array) -> None:
        """Store an array. A task that runs again saves the same array under the same name."""

    def load(self, name: str) -> Array:
        """Open an array. Most steps read only slices, so the bounds on memory hold if it is a memory map."""


@dataclass(frozen=True)
class FolderStore:
    """Arrays as .npy files in a folder, which must exist."""

    folder: Path

    def save(self, name: str, array: Array) -> None:
        content = io.BytesIO()
        np.save(content, array)
        write_bytes(self.folder / f"{name}.npy", content.getvalue())

    def load(self, name: str) -> Array:
        return np.asarray(np.load(self.folder / f"{name}.npy", mmap_mode="r"))


@dataclass(frozen=True)
class Corpus:
    """The surveyed parts. Documents are numbered through all of them, and part i starts at `starts[i]`."""

    store: Store
    starts: tuple[int, ...]

    @classmethod
    def open(cls, store: Store, parts: int) -> "Corpus":
        sizes = (len(store.load(f"documents-{part}")) for part in range(parts))
        return cls(store, tuple(accumulate(sizes, initial=0)))

    @property
    def parts(self) -> range:
        return range(len(self.starts) - 1)

    @property
    def size(self) -> int:
        return self.starts[-1]

    def share(self, name: str, part: int) -> Array:
        """A part's entries in a stored array that has one for each document of the corpus."""
        return self.store.load(name)[self.starts[part] : self.starts[part + 1]]

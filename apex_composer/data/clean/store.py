"""Where the steps of deduplication leave arrays for one another."""

import io
import shutil
import tempfile
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from apex_composer.files import storage

Array = NDArray[Any]


@dataclass(frozen=True)
class Store:
    """Named arrays in a folder that every worker can reach. A task that runs again saves the same array again.

    Many tasks read a slice of each, so a machine fetches one from a bucket once, into `copies` in its TMPDIR.
    """

    folder: str
    copies: str = field(default_factory=lambda: f"apex-composer-{uuid4().hex}")

    def save(self, name: str, array: Array) -> None:
        content = io.BytesIO()
        np.save(content, array)
        storage.write_bytes(storage.join(self.folder, f"{name}.npy"), content.getvalue())

    def load(self, name: str) -> Array:
        """Map an array into memory. The bounds on memory rest on that."""
        place = storage.join(self.folder, f"{name}.npy")
        if storage.in_bucket(place):
            copy = Path(tempfile.gettempdir(), self.copies, f"{name}.npy")
            if not copy.exists():
                copy.parent.mkdir(0o700, exist_ok=True)
                storage.write_bytes(str(copy), storage.read_bytes(place))
            place = str(copy)
        return np.asarray(np.load(place, mmap_mode="r"))

    def delete_copies(self) -> None:
        shutil.rmtree(Path(tempfile.gettempdir(), self.copies), ignore_errors=True)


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

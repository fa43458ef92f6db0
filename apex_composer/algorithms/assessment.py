"""The pre-assessment's batches, drawn without touching the training loader's position."""

import logging
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from torch.utils.data import DataLoader, Dataset, IterableDataset

from apex_composer.parallel import rank_and_count

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assessment:
    """The source of the pre-assessment's batches: the user's `data`, or else a sample of `rows` training rows."""

    data: Iterable[Any] | None
    rows: int
    needs_votes: bool

    def __post_init__(self) -> None:
        if self.rows < 1:
            raise ValueError(f"assess_rows is {self.rows}, but must be at least 1.")

    def batches(self, loader: Any, size: int, seed: int) -> Iterable[tuple[Any, bool]] | None:
        """Return this rank's batches, each with whether it votes, or None if there is no way to draw them."""
        if not self.needs_votes:
            return ()
        if self.data is not None:
            return ((batch, True) for batch in self.data)
        if indexable_rows(loader):
            return _sampled_batches(loader, self.rows, size, seed)
        log.info("APEX cannot index the training set, so the first batches supply the votes.")
        return None


def indexable_rows(loader: Any) -> int:
    """How many rows of the loader's data set can be fetched by index; 0 if none."""
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return 0
    dataset: Any = loader.dataset
    if getattr(type(dataset), "__getitem__", Dataset.__getitem__) is Dataset.__getitem__:
        return 0
    if isinstance(dataset, IterableDataset):
        return getattr(dataset, "num_samples", 0)  # a StreamingDataset's `len` is one rank's share
    return len(dataset) if hasattr(dataset, "__len__") else 0


def _sampled_batches(loader: Any, rows: int, size: int, seed: int) -> Iterator[tuple[Any, bool]]:
    """Yield this rank's batches of a seeded sample, each with whether it votes.

    The sample is the same on any number of ranks. FSDP needs as many forward passes on each, so a rank
    that runs out repeats a row, which does not vote.
    """
    available = indexable_rows(loader)
    sample = random.Random(seed).sample(range(available), min(rows, available))
    rank, ranks = rank_and_count()
    for first in range(0, len(sample), size * ranks):
        own = sample[first : first + size * ranks][rank::ranks]
        yield loader.collate_fn([loader.dataset[index] for index in own or sample[:1]]), bool(own)

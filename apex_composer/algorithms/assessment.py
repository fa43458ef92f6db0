"""The pre-assessment's batches, drawn without touching the training loader's position."""

import random
from collections.abc import Iterator
from typing import Any

from composer import State
from composer.utils import dist
from torch.utils.data import DataLoader, Dataset, IterableDataset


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


def sampled_batches(state: State, rows: int, seed: int) -> Iterator[tuple[Any, bool]]:
    """This rank's batches of a seeded sample, each with whether it votes.

    The sample is the same on any number of ranks. FSDP needs as many forward passes on each, so a rank
    that runs out repeats a row, which does not vote.
    """
    loader, size = state.train_dataloader, max(1, int(state.device_train_microbatch_size))
    available = indexable_rows(loader)
    sample = random.Random(seed).sample(range(available), min(rows, available))
    rank, ranks = dist.get_global_rank(), dist.get_world_size()
    for first in range(0, len(sample), size * ranks):
        own = sample[first : first + size * ranks][rank::ranks]
        yield loader.collate_fn([loader.dataset[index] for index in own or sample[:1]]), bool(own)

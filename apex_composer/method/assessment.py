"""The pre-assessment's batches, and the passes over them."""

import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from apex_composer.method.votes import Ballot
from apex_composer.model.decoder import layers_of
from apex_composer.parallel import rank_and_count


class Filler(NamedTuple):
    """A batch that does not vote. FSDP needs as many passes on a rank that has run out of rows as on the others."""

    batch: Any


def sampled_batches(loader: Any, available: int, rows: int, size: int, seed: int) -> Iterator[Any]:
    """Yield this rank's batches of a sample of a loader's `available` rows, the same on any number of ranks."""
    sample = random.Random(seed).sample(range(available), min(rows, available))
    rank, ranks = rank_and_count()
    for first in range(0, len(sample), size * ranks):
        own = sample[first : first + size * ranks][rank::ranks]
        batch = loader.collate_fn([loader.dataset[index] for index in own or sample[:1]])
        yield batch if own else Filler(batch)


@contextmanager
def assessing(model: nn.Module, decoder: nn.Module, ballot: Ballot, *, gradients: bool) -> Iterator[None]:
    """Within the block, have every pass vote and run without dropout."""
    modes = {module: module.training for module in model.modules()}
    layers = set(layers_of(decoder).values())
    # transformers checkpoints a layer only in training mode, and a backward pass may need that to fit.
    for module in modes:
        module.training = gradients and modes[module] and module in layers
    ballot.assessing = True
    try:
        with torch.set_grad_enabled(gradients):
            yield
    finally:
        ballot.assessing = False
        for module, mode in modes.items():
            module.training = mode


def forward_pass(model: nn.Module, device: torch.device, batch: Tensor | Mapping[str, Any]) -> Tensor | None:
    """Run a model on token ids, or on a tokenizer's output. With gradients on, return its loss."""
    if not isinstance(batch, Mapping):
        batch = {"input_ids": batch}
    names = batch.keys() & {"input_ids", "attention_mask", "position_ids"}
    inputs = {name: batch[name].to(device) for name in names}
    if torch.is_grad_enabled():
        return model(**inputs, labels=labels_of(batch).to(device), use_cache=False).loss
    model(**inputs, use_cache=False)
    return None


def labels_of(batch: Mapping[str, Any]) -> Tensor:
    """Return the batch's labels, or else its token ids with the padding ignored."""
    ids = batch["input_ids"]
    padding = batch.get("attention_mask", torch.ones_like(ids)) == 0
    return batch.get("labels", ids.masked_fill(padding.to(ids.device), -100))

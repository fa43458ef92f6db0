"""The pre-assessment's batches, and the passes over them."""

import inspect
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from apex_composer.method.votes import Ballot
from apex_composer.model.decoder import layers_of
from apex_composer.parallel import rank_and_count

# What a text model may be given of a batch. The last five say where packed sequences begin and end.
_INPUTS = (
    *("input_ids", "attention_mask", "position_ids", "token_type_ids"),
    *("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_idx"),
)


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


def forward_pass(model: nn.Module, device: torch.device, batch: Any) -> Tensor | None:
    """Run a model on token ids, or on a tokenizer's or a collator's output. With gradients on, return its loss."""
    if isinstance(batch, Tensor):
        batch = {"input_ids": batch}
    if not isinstance(batch, Mapping) or "input_ids" not in batch:
        raise ValueError(
            "APEX's pre-assessment got a batch without `input_ids`. "
            "Give `assess`, or a trainer's `assess_data`, batches of token ids or a tokenizer's outputs."
        )
    batch = {key: value.to(device) if isinstance(value, Tensor) else value for key, value in batch.items()}
    accepted = inspect.signature(model.forward).parameters
    # A user's own wrapper of the model may insist on more, such as the labels.
    required = {name for name, parameter in accepted.items() if parameter.default is parameter.empty}
    inputs = {key: batch[key] for key in batch if key in _INPUTS or key in required}
    if "use_cache" in accepted:
        inputs["use_cache"] = False
    if torch.is_grad_enabled():
        ids = batch["input_ids"]
        padding = batch.get("attention_mask", torch.ones_like(ids)) == 0
        inputs["labels"] = batch.get("labels", ids.masked_fill(padding, -100))
        return model(**inputs)["loss"]
    if "logits_to_keep" in accepted:
        inputs["logits_to_keep"] = 1  # TRL never holds a whole batch's logits, so there may be no room
    model(**inputs)
    return None

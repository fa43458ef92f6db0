"""The forward passes that vote: the pre-assessment's, and those over rows that hold several sequences."""

import inspect
import random
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle
from transformers import PreTrainedModel

from apex_composer.method.assessment import labels_of
from apex_composer.method.votes import Ballot
from apex_composer.model.energy import Packing, real_tokens

# What a text model may be given of a batch. The last five say where packed sequences begin and end.
_INPUTS = (
    *("input_ids", "attention_mask", "position_ids", "token_type_ids"),
    *("cu_seq_lens_q", "cu_seq_lens_k", "max_length_q", "max_length_k", "seq_idx"),
)


def assessment_pass(model: nn.Module, device: torch.device, batch: Any) -> Tensor | None:
    """Run the model inside DDP on a collator's batch. With gradients on, return its loss."""
    if isinstance(batch, Tensor):
        batch = {"input_ids": batch}
    if not isinstance(batch, Mapping) or "input_ids" not in batch:
        raise ValueError(
            "APEX's pre-assessment got a batch without `input_ids`. "
            "Give APEXCallback `assess_data`: batches of token ids, or a tokenizer's outputs."
        )
    batch = {key: value.to(device) if isinstance(value, Tensor) else value for key, value in batch.items()}
    accepted = inspect.signature(model.forward).parameters
    # A user's own wrapper of the model may insist on more, such as the labels.
    required = {name for name, parameter in accepted.items() if parameter.default is parameter.empty}
    inputs = {key: batch[key] for key in batch if key in _INPUTS or key in required}
    if "use_cache" in accepted:
        inputs["use_cache"] = False
    if torch.is_grad_enabled():
        inputs["labels"] = labels_of(batch)
        return model(**inputs)["loss"]
    if "logits_to_keep" in accepted:
        inputs["logits_to_keep"] = 1  # TRL never holds a whole batch's logits, so there may be no room
    model(**inputs)
    return None


@contextmanager
def own_random_state(seed: int) -> Iterator[None]:
    """Seed the global generators, and restore them after, so that a random collator does not change training."""
    python = random.getstate()
    numpy = np.random.get_state()
    try:
        with torch.random.fork_rng(devices=[]):
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)


def find_packing(positions: Tensor, real: Tensor | None, not_padding: Tensor | None) -> Packing | None:
    """Find the sequences in a batch, or return None if each row is one. All three arguments are (rows, tokens).

    A sequence begins wherever the positions do not go up by one. TRL fills a packed row with a sequence of pad
    tokens that no mask marks, so a sequence needs a token that is `not_padding` to count.
    """
    starts = positions.diff(prepend=positions[:, :1]) != 1
    owners = starts.flatten().cumsum(0).view_as(starts) - 1
    sequences = int(starts.sum())
    if sequences == len(positions):
        return None
    counted = torch.ones_like(starts)
    if real is not None:
        counted = real
    if not_padding is not None:
        counted = counted & torch.isin(owners, owners[not_padding])
    return Packing(owners.where(counted, sequences), sequences)


def watch_for_packing(ballot: Ballot, holder: PreTrainedModel) -> RemovableHandle:
    """Have each sequence of a packed row vote by itself, as it would in a padded batch."""

    @torch.compiler.disable
    def set_packing(module: nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
        if not (ballot.assessing or torch.is_grad_enabled()):
            return
        ballot.packing = None
        positions = kwargs.get("position_ids")
        if positions is None or positions.ndim != 2:
            return
        ids = args[0] if args else kwargs.get("input_ids")
        pad = getattr(holder.config.get_text_config(), "pad_token_id", None)
        not_padding = None
        if ids is not None:
            positions = positions.expand_as(ids)
            if pad is not None:
                not_padding = ids != pad
        ballot.packing = find_packing(positions, real_tokens(kwargs.get("attention_mask")), not_padding)

    # On the model without its head, which TRL's losses call directly.
    return holder.base_model.register_forward_pre_hook(set_packing, with_kwargs=True, prepend=True)

"""The forward passes that vote: the pre-assessment's, and those over rows that hold several sequences."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle
from transformers import PreTrainedModel

from apex_composer.method.votes import Ballot
from apex_composer.model.energy import Packing, real_tokens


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
    if not_padding is not None:
        owners = owners.where(torch.isin(owners, owners[not_padding]), sequences)
    if real is not None:
        owners = owners.where(real, sequences)
    return Packing(owners, sequences)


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

"""A model's embeddings and head, with a row for each new token."""

import math
from collections.abc import Sequence

import torch
from transformers import PretrainedConfig, PreTrainedModel

from apex_composer.errors import UserError


def require_rows(config: PretrainedConfig, tokens: int, name: str) -> None:
    """Refuse a model that does not have exactly one table of embeddings, with a row for each of its tokens."""
    if tokens > config.vocab_size:
        raise UserError(
            f"{name}: its tokenizer has {tokens:,} tokens, but the model has rows for only "
            f"{config.vocab_size:,}. Resize the embedding and save the model again."
        )
    if getattr(config, "hidden_size_per_layer_input", None):
        raise UserError(f"{name} has embeddings in every layer, which cannot be extended. Use another model.")


@torch.no_grad()
def add_rows(
    model: PreTrainedModel, others: dict[str, torch.Tensor], first: int, pieces: Sequence[Sequence[int]]
) -> None:
    """Give the ids from `first` on embedding and head rows, each the mean of the rows of its `pieces`.

    Spare rows, which no token had, are used up first. A model that had some is padded to a round size again.
    Among the `others`, the model's untrained tensors, a multi-token prediction layer may have such tables too.
    """
    before = model.get_input_embeddings().num_embeddings
    end = first + len(pieces)
    multiple = 1
    if before > first:
        multiple = math.gcd(before, 128)
    model.resize_token_embeddings(max(before, math.ceil(end / multiple) * multiple), mean_resizing=False)
    head = model.get_output_embeddings()
    tables = {model.get_input_embeddings().weight, head.weight, head.bias} - {None}  # a tied one counts once
    for name, table in others.items():
        if name.endswith(("embed_tokens.weight", "head.weight")) and len(table) == before:
            others[name] = table.new_zeros(len(head.weight), *table.shape[1:])
            others[name][:before] = table
            tables.add(others[name])
    for table in tables:
        table[max(before, end) :] = table[before - 1].clone()  # new padding rows copy the last old row
        table[before:first] = table[:before].float().mean(0)  # special tokens that had no row
        for row, ids in enumerate(pieces, first):  # in order, since a piece may be new itself
            table[row] = table[list(ids)].float().mean(0)

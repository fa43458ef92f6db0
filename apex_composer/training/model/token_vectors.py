"""Training a few tokens' vectors in embeddings and a head that are otherwise frozen.

Before each use, the trained values are written into the frozen table, so the forward pass is the plain model's.
Their gradient comes from a term that is always zero, and the table needs none of its own.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from apex_composer.model.sites import ROWS
from apex_composer.model.slices import rows_of, write_rows

TOKENS_FILE = "unlearnt_tokens.json"  # in a checkpoint's `model`: the tokens whose vectors it holds


class TokenVectors(nn.Module):
    """The trained vectors of one table. It is a child of the embeddings, or of a head that is not tied to them."""

    index: Tensor  # the tokens' ids, ascending

    def __init__(self, table: Tensor, tokens: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("index", torch.tensor(tokens, device=table.device))
        # Flat, so that FSDP gives each rank a part even if the tokens are fewer than the ranks.
        self.values = nn.Parameter(rows_of(table.detach(), ROWS, self.index).flatten().float())
        self.hooks: list[Any] = []

    def matrix(self) -> Tensor:
        """Return the vectors as (tokens, features)."""
        return self.values.view(len(self.index), -1)


def vectors_of(table: nn.Module) -> TokenVectors | None:
    """Return the trained vectors of the embeddings or the head, if they have any."""
    return getattr(table, "token_vectors", None)


def attach_token_vectors(model: Any, tokens: Sequence[int]) -> list[nn.Parameter]:
    """Make these tokens' vectors train, and return the new parameters. Call it after the method has been attached."""
    if not tokens:
        return []
    embeddings = model.get_input_embeddings()
    head = model.get_output_embeddings()
    first = TokenVectors(embeddings.weight, tokens)
    embeddings.token_vectors = first
    if head.weight is embeddings.weight:
        vars(head)["token_vectors"] = first  # not as a child, so that it is stored and sharded once
    else:
        head.token_vectors = TokenVectors(head.weight, tokens)
    first.hooks = [
        embeddings.register_forward_pre_hook(_write),
        embeddings.register_forward_hook(_embedded_with_gradient),
        head.register_forward_pre_hook(_write),
        head.register_forward_hook(_logits_with_gradient),
    ]
    return list(dict.fromkeys([first.values, head.token_vectors.values]))


def merge_token_vectors(model: Any) -> None:
    """Write any trained vectors into the tables of an unsharded model, and remove them."""
    for table in (model.get_input_embeddings(), model.get_output_embeddings()):
        if vectors := vectors_of(table):
            _write(table)
            for hook in vectors.hooks:
                hook.remove()
            del table.token_vectors


def _write(table: Any, inputs: tuple = ()) -> None:
    vectors = table.token_vectors
    write_rows(table.weight.data, ROWS, vectors.index, vectors.matrix().detach())


def _zero(vectors: TokenVectors) -> Tensor:
    """Return zeros through which the vectors get a gradient."""
    return vectors.matrix() - vectors.matrix().detach()


def _embedded_with_gradient(embeddings: Any, inputs: tuple, output: Tensor) -> Tensor:
    if not torch.is_grad_enabled():
        return output
    ids = inputs[0].contiguous()
    index = embeddings.token_vectors.index
    places = torch.searchsorted(index, ids).clamp(max=len(index) - 1)
    zero = F.embedding(places, _zero(embeddings.token_vectors)) * (index[places] == ids)[..., None]
    return output + (zero * getattr(embeddings, "embed_scale", 1)).to(output.dtype)  # Gemma has a scale


def _logits_with_gradient(head: Any, inputs: tuple, logits: Tensor) -> Tensor:
    # `HeadLoss` gives out no logits, and works out this gradient itself.
    if not torch.is_grad_enabled() or logits.shape[-1] != len(head.weight):
        return logits
    zero = F.linear(inputs[0].detach(), _zero(head.token_vectors).to(inputs[0].dtype))
    return logits.index_add(-1, head.token_vectors.index, zero.to(logits.dtype))


def read_tokens(folder: Path) -> tuple[int, ...]:
    if not (folder / TOKENS_FILE).exists():
        return ()
    return tuple(json.loads((folder / TOKENS_FILE).read_bytes()))

"""Finding the tokens that a run's data uses and that its model never learnt.

Pretraining gives each token that it sees a vector of its own. Those that it never sees all get the same updates,
and so end up together, or at zero. Tokens that were added later start as a mean of other tokens.
"""

import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from apex_composer.compat.huggingface_hub import explained
from apex_composer.compat.transformers.stored import (
    DAMAGED,
    StoredWeights,
    find_text_weights,
    name_in,
    outline_of,
)
from apex_composer.errors import printable
from apex_composer.runs.start import Start
from apex_composer.training.checkpoints.tensors import read_into
from apex_composer.training.model.token_vectors import read_tokens

if TYPE_CHECKING:
    from apex_composer.training.corpus import Corpus

_SAMPLED_TOKENS = 1 << 21  # from the start of each domain
_FEATURES = 128  # distances are measured on about this many, evenly spaced
_CHUNK = 256
# As shares of the usual distance from a vector to its nearest neighbour. In SmolLM2-135M, <|im_start|> and
# <|im_end|> are at 0.04 or less, and the rarest special tokens that it did see at 0.4.
_TOGETHER, _AT_THE_MEAN = 0.25, 0.05
_NAMED = 8


def unlearnt_tokens(
    start: Start, config: Any, tokenizer: Any, corpus: "Corpus | None", *, download: bool
) -> tuple[int, ...] | None:
    """The ids of the tokens whose vectors train although the method freezes the embeddings.

    A resumed run keeps those that it began with. The result is None if the data or the weights are not at hand.
    """
    if start.resumed:
        return read_tokens(start.resumed.model)
    if not start.recipe.method.freezes_embeddings:
        return ()
    if corpus is None or tokenizer is None or not (tables := _tables(start, config, download)):
        return None
    used = {token for token in _used_tokens(corpus, tokenizer) if token < min(map(len, tables))}
    pairs, spellings = _origins(tokenizer, used)
    found = used & set(read_tokens(start.checkpoint.model) if start.checkpoint else ())
    for table in tables:
        points = table[:, :: max(1, table.shape[1] // _FEATURES)].float()
        spaced = torch.linspace(0, min(len(points), len(tokenizer)) - 1, _CHUNK).long().unique()
        usual = _gaps(points, spaced, torch.arange(len(points))).median()
        reserved = {*tokenizer.added_tokens_decoder, *range(len(tokenizer), len(points))}
        found |= _huddled(points, used, reserved, _TOGETHER * usual)
        found |= _made_from_others(points, pairs, spellings, _AT_THE_MEAN * usual)
    return tuple(sorted(found))


def describe_unlearnt(names: Sequence[str]) -> str:
    listed = ", ".join(map(printable, names[:_NAMED])) + (" and more" if len(names) > _NAMED else "")
    return f"The data has tokens that the model never learnt, so their vectors train too ({len(names):,}): {listed}"


def _tables(start: Start, config: Any, download: bool) -> list[Tensor]:
    """The embeddings that the run starts from, and its head if that is not tied to them."""
    name = start.recipe.model.name_or_path
    model = outline_of(config, name)
    embeddings, head = model.get_input_embeddings(), model.get_output_embeddings()
    tied = head.weight is embeddings.weight
    if start.checkpoint:
        ends = [embeddings] if tied else [embeddings, head]
        tables = {f"model.{name_in(model, end)}": torch.empty(end.weight.shape) for end in ends}
        read_into(tables, start.checkpoint.tensors, alone=True)
        return list(tables.values())
    with explained(name, "weights", *DAMAGED):
        stored = StoredWeights(name, download=download)
        found = find_text_weights(stored.files, model)
        keys = [found.embeddings or found.head] if tied else [found.embeddings, found.head]
        read = [stored.read(key) for key in keys if key and stored.is_available(key)]
    return read if len(read) == len(keys) else []


def _used_tokens(corpus: "Corpus", tokenizer: Any) -> set[int]:
    """The ids in each domain's first rows. If there are more rows, any added token in the template counts too."""
    used: set[int] = set()
    most = max(1, _SAMPLED_TOKENS // corpus.seq_len)
    for rows in (part.source for part in corpus.parts.values()):
        sample = [rows[row].tokens for row in range(min(len(rows), most))]
        used.update(np.unique(np.concatenate(sample)).tolist())
        if rows.chat and len(rows) > most:
            added = tokenizer.added_tokens_decoder.items()
            used.update(
                n for n, token in added if token.content.strip() and token.content in rows.chat.template
            )
    return used


def _gaps(points: Tensor, tokens: Tensor, among: Tensor) -> Tensor:
    """The distance from each of `tokens` to the nearest other one of `among`."""
    others = points[among]
    gaps = (
        torch.cdist(points[some], others).masked_fill_(some[:, None] == among, torch.inf).amin(1)
        for some in tokens.split(_CHUNK)
    )
    return torch.cat(list(gaps))


def _huddled(points: Tensor, used: set[int], reserved: set[int], within: Tensor) -> set[int]:
    """The used tokens that lie next to another, or to zero or the mean.

    One of the two must be an added token or a spare row, since comparing all pairs would take minutes.
    """
    reserved = {each for each in reserved if each < len(points)} | {len(points), len(points) + 1}
    points = torch.cat([points, torch.zeros_like(points[:1]), points.mean(0, keepdim=True)])
    found = set()
    for tokens, among in ((used & reserved, range(len(points))), (used - reserved, reserved)):
        ids, others = (torch.tensor(sorted(each), dtype=torch.long) for each in (tokens, among))
        found.update(ids[_gaps(points, ids, others) < within].tolist())
    return found


def _origins(tokenizer: Any, used: Collection[int]) -> tuple[Tensor, dict[int, list[int]]]:
    """What `extend-vocab` would make the used tokens from: (token, left, right) merges, and characters' bytes."""
    model, ids = json.loads(tokenizer.backend_tokenizer.to_str())["model"], tokenizer.get_vocab()
    merges = [
        (ids[left + right], ids[left], ids[right])
        for left, right in model.get("merges", ())
        if ids.get(left + right) in used
    ]
    spellings = {
        token: [ids.get(f"<0x{byte:02X}>") for byte in text.encode()]
        for text, token in ids.items()
        if len(text) == 1 and token in used
    }
    whole = {token: pieces for token, pieces in spellings.items() if None not in pieces}
    return torch.tensor(merges, dtype=torch.long).view(-1, 3), whole


def _made_from_others(
    points: Tensor, merges: Tensor, spellings: dict[int, list[int]], within: Tensor
) -> set[int]:
    """The tokens that are still a mean of their pieces. Such a token lies on the line between its merge's halves."""
    merges = merges[merges.amax(1) < len(points)]
    token, left, right = points[merges].unbind(1)
    along, offset = torch.nn.functional.normalize(right - left), token - left
    off_the_line = (offset - along * (offset * along).sum(1, keepdim=True)).norm(dim=1)
    characters = (
        n for n, pieces in spellings.items() if (points[n] - points[pieces].mean(0)).norm() < within
    )
    return {*merges[off_the_line < within, 0].tolist(), *characters}

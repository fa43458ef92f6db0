"""Finding the tokens that a run's data uses and that its model never learnt."""

import json
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from tokenizers import Tokenizer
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
from apex_composer.evaluation.prompts import instruct_template
from apex_composer.planning import untouched
from apex_composer.runs.start import Start
from apex_composer.training.checkpoints.tensors import StoredTensors
from apex_composer.training.methods import method_of
from apex_composer.training.model.source import open_source
from apex_composer.training.model.token_vectors import read_tokens

if TYPE_CHECKING:
    from apex_composer.training.corpus import Corpus

_SAMPLED_TOKENS = 1 << 21  # from the start of each domain
# About how many columns distances are measured on, and how many it takes to tell a likeness from chance.
_FEATURES = 128
_FEATURES_AGAINST_CHANCE = 1024
# As shares of the usual distance from a vector to its nearest neighbour. In SmolLM2-135M, <|im_start|> and
# <|im_end|> are at 0.04 or less, and the rarest special tokens that it did see at 0.4. Instruction tuning moves
# a vector less than pretraining does: in SmolLM2-135M-Instruct, those two are at 0.2.
_TOGETHER = 0.25
_TOGETHER_AFTER_TUNING = 0.1
_NAMED = 8


def unlearnt_tokens(
    start: Start, config: Any, tokenizer: Any, corpus: "Corpus | None", *, download: bool
) -> tuple[int, ...] | None:
    """Return the ids of the tokens whose vectors train although the method freezes the embeddings.

    A resumed run keeps those that it began with, and a phase or a branch adds those of any new data. The result is
    None if the data or the weights are not at hand.
    """
    kept: tuple[int, ...] = ()
    if start.restored:
        kept = read_tokens(start.restored.model)
        if not (start.parent and corpus and start.parent.changed(corpus.fingerprints)):
            return kept
    if not method_of(start.recipe).freezes_embeddings():
        return ()
    if corpus is None or tokenizer is None:
        return None
    tables = _tables(start, config, download)
    if not tables:
        return None
    used = {token for token in _used_tokens(corpus, tokenizer) if token < min(map(len, tables))}
    merges, spellings = _origins(tokenizer, used)
    added = tokenizer.added_tokens_decoder
    special = {token for token in used if token in added and added[token].special}
    found: set[int] = set()
    if start.checkpoint:
        found = used & set(read_tokens(start.checkpoint.model))
    near: set[int] = set()
    # Only a token that was added after the others can have been drawn, and then it was in every table.
    drawn = {token for token in used if token >= tokenizer.backend_tokenizer.get_vocab_size(False)}
    for table in tables:
        points = untouched.features(table, _FEATURES)
        vocabulary = min(len(points), len(tokenizer))
        usual = untouched.gaps(points, untouched.spaced(vocabulary), torch.arange(len(points))).median()
        reserved = {*added, *range(len(tokenizer), len(points))}
        near |= untouched.huddled(points, used, reserved, _TOGETHER * usual)
        found |= untouched.huddled(points, near, reserved, _TOGETHER_AFTER_TUNING * usual)
        found |= untouched.between_halves(points, merges, usual)
        found |= untouched.made_of_pieces(points, spellings, usual)
        found |= untouched.made_of_others(points, special - found, usual)
        drawn -= found
        if drawn:
            wide = untouched.features(table, _FEATURES_AGAINST_CHANCE)
            drawn = untouched.drawn_at_random(wide, drawn, vocabulary)
    if near - found:
        found |= near - _tuned_tokens(start)
    return tuple(sorted({*kept, *found, *drawn}))


def _tuned_tokens(start: Start) -> set[int]:
    """Return the added tokens that the model's own template writes, if it is an Instruct model."""
    source = open_source(start.recipe.model, start.checkpoint)  # the run's has the template of its data
    template = instruct_template(source.tokenizer, source.eos_ids) or ""
    return {n for n, token in source.tokenizer.added_tokens_decoder.items() if token.content in template}


def describe_unlearnt(names: Sequence[str]) -> str:
    listed = ", ".join(map(printable, names[:_NAMED]))
    if len(names) > _NAMED:
        listed += " and more"
    return f"The data has tokens that the model never learnt, so their vectors train too ({len(names):,}): {listed}"


def _tables(start: Start, config: Any, download: bool) -> list[Tensor]:
    """Return the embeddings that the run starts from and an untied head, or nothing if they are not at hand."""
    name = start.recipe.model.name_or_path
    model = outline_of(config, name)
    embeddings = model.get_input_embeddings()
    head = model.get_output_embeddings()
    tied = head.weight is embeddings.weight
    if start.checkpoint:
        ends = [embeddings] if tied else [embeddings, head]
        tables = {f"model.{name_in(model, end)}": torch.empty(end.weight.shape) for end in ends}
        StoredTensors(start.checkpoint).read_into(tables)
        return list(tables.values())
    with explained(name, "weights", *DAMAGED):
        stored = StoredWeights(name, download=download)
        found = find_text_weights(stored.files, model)
        keys = [found.embeddings, found.head]
        if tied:
            keys = [found.embeddings or found.head]
        read = [stored.read(key) for key in keys if key and stored.is_available(key)]
    if len(read) < len(keys):
        return []
    return read


def _used_tokens(corpus: "Corpus", tokenizer: Any) -> set[int]:
    """Return the ids in each domain's first rows. If it has more, the added tokens in its template count too."""
    used: set[int] = set()
    most = max(1, _SAMPLED_TOKENS // corpus.seq_len)
    for part in corpus.parts.values():
        rows = part.source
        sample = [rows[row].tokens for row in range(min(len(rows), most))]
        used.update(np.unique(np.concatenate(sample)).tolist())
        if rows.chat and len(rows) > most:
            for token, added in tokenizer.added_tokens_decoder.items():
                if added.content.strip() and added.content in rows.chat.template:
                    used.add(token)
    return used


def _origins(tokenizer: Any, used: Collection[int]) -> tuple[Tensor, dict[int, list[int]]]:
    """Return what the used tokens could be made from: (token, left, right) merges, and pieces that spell them."""
    described = json.loads(tokenizer.backend_tokenizer.to_str())
    ids = tokenizer.get_vocab()
    merges = [
        (ids[left + right], ids[left], ids[right])
        for left, right in described["model"].get("merges", ())
        if ids.get(left + right) in used
    ]
    spellings = {
        token: [ids.get(f"<0x{byte:02X}>") for byte in text.encode()]
        for text, token in ids.items()
        if len(text) == 1 and token in used
    }
    plain = Tokenizer.from_str(json.dumps({**described, "added_tokens": [], "padding": None}))
    for token, added in tokenizer.added_tokens_decoder.items():
        if token in used:
            spellings[token] = plain.encode(added.content, add_special_tokens=False).ids
    whole = {
        token: pieces for token, pieces in spellings.items() if pieces and {None, token}.isdisjoint(pieces)
    }
    return torch.tensor(merges, dtype=torch.long).view(-1, 3), whole

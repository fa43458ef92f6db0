"""The tokenizer of a merged model, and which rows of each model stand for its tokens.

Tokens are matched by their spelling, since an extended model and an instruct model may give one id to two tokens.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from transformers import PreTrainedTokenizerFast

from apex_composer.data.tokenize.vocabulary.additions import add_marked_tokens
from apex_composer.training.model.source import ModelSource

# For each row of a merged table, the rows of a model's table whose mean stands for it. None of them give zeros.
Rows = Sequence[Sequence[int]]

_NAMED_TOKENS = ("bos_token", "eos_token", "pad_token", "unk_token")
_NAMED_IDS = ("bos_token_id", "eos_token_id", "pad_token_id")


class Vocabulary:
    """The tokens for which a model has rows."""

    def __init__(self, tokenizer: PreTrainedTokenizerFast, rows: int) -> None:
        self.rows = rows
        self._model = tokenizer.backend_tokenizer.model
        everything = tokenizer.backend_tokenizer.get_vocab()
        self.ids: dict[str, int] = {token: index for token, index in everything.items() if index < rows}
        self.spellings = {index: token for token, index in self.ids.items()}
        self.added = {each.content for each in tokenizer.added_tokens_decoder.values()}

    def pieces(self, token: str) -> list[str]:
        """Return the token itself if the model has it, and otherwise the tokens that spell it."""
        if token in self.ids:
            return [token]
        return [each.value for each in self._model.tokenize(token) if each.value in self.ids]

    def rows_of(self, tokens: Sequence[str]) -> list[int]:
        return [self.ids[piece] for token in tokens for piece in self.pieces(token)]

    def has_spare(self, row: int) -> bool:
        """Tell whether the model has this row, and no token for it."""
        return row < self.rows and row not in self.spellings


def own_rows(merged: Vocabulary, model: Vocabulary, without: set[str]) -> Rows:
    """Give the model every token but those in `without`. One that it lacks starts as in `extend-vocab`."""
    rows = []
    for row in range(merged.rows):
        token = merged.spellings.get(row)
        if token in without:
            rows.append([])
        elif token is None:
            rows.append([min(row, model.rows - 1)])
        else:
            rows.append(model.rows_of([token]) or [model.rows - 1])
    return rows


def chat_only(instruct: Vocabulary, relatives: Sequence[Vocabulary]) -> set[str]:
    """Return the instruct model's added tokens that the base or another model lacks. They keep its rows."""
    return {
        token
        for token in instruct.added & instruct.ids.keys()
        if any(token not in each.ids for each in relatives)
    }


def difference_rows(merged: Vocabulary, instruct: Vocabulary, base: Vocabulary, own: set[str]) -> list[Rows]:
    """Return the instruct model's rows and the base's, whose difference is what instruction tuning did.

    A token from `extend-vocab` moves as its pieces did. A special one that the instruct model lacks does not move.
    The tokens in `own` have no row of the base.
    """
    of_instruct: list[list[int]] = []
    of_base: list[list[int]] = []
    for row in range(merged.rows):
        token = merged.spellings.get(row)
        pair: tuple[list[int], list[int]] = ([], [])
        if token is None:
            if instruct.has_spare(row) and base.has_spare(row):
                pair = ([row], [row])
        elif token in own:
            pair = ([instruct.ids[token]], [])
        elif token in instruct.ids or token not in merged.added:
            pieces = instruct.pieces(token)
            pair = (instruct.rows_of(pieces), base.rows_of(pieces))
        of_instruct.append(pair[0])
        of_base.append(pair[1])
    return [of_instruct, of_base]


def for_chat(source: ModelSource, instruct: ModelSource) -> ModelSource:
    """Return a copy of `source` with the instruct model's template, special tokens and settings for generation."""
    tokenizer = _chat_tokenizer(source.tokenizer, instruct.tokenizer)
    ids = tokenizer.backend_tokenizer.get_vocab()

    def renumbered(given: Any) -> Any:
        if isinstance(given, list):
            return [renumbered(each) for each in given]
        if given is None or given < 0:
            return given
        return ids.get(instruct.tokenizer.backend_tokenizer.id_to_token(given), given)

    config = copy.deepcopy(source.config)
    generation = copy.deepcopy(instruct.generation)
    for key in _NAMED_IDS:
        setattr(config, key, renumbered(getattr(instruct.config, key, None)))
        setattr(generation, key, renumbered(getattr(generation, key)))
    # A multimodal model's processor has a template and settings of its own.
    return replace(
        source, config=config, tokenizer=tokenizer, generation=generation, untrained=instruct.untrained
    )


def _chat_tokenizer(
    own: PreTrainedTokenizerFast, instruct: PreTrainedTokenizerFast
) -> PreTrainedTokenizerFast:
    """Return the instruct model's tokenizer if that has all of `own`, and otherwise `own` with what it adds."""
    if own.backend_tokenizer.get_vocab().items() <= instruct.backend_tokenizer.get_vocab().items():
        tokenizer = copy.deepcopy(instruct)
    else:
        tokenizer = copy.deepcopy(own)
        added = instruct.added_tokens_decoder
        add_marked_tokens(tokenizer, [added[index] for index in sorted(added)])
        for key in (*_NAMED_TOKENS, "end_of_turn", "chat_template"):
            setattr(tokenizer, key, getattr(instruct, key))
    tokenizer.model_max_length = max(own.model_max_length, instruct.model_max_length)
    return tokenizer

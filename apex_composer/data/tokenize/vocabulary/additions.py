"""Tokens that are matched whole and that no merge leads to, such as the marks of a chat template."""

import json
import math
import random
from collections.abc import Sequence

from tokenizers import AddedToken, Tokenizer
from transformers import PreTrainedTokenizerFast

from apex_composer.compat.llama_cpp import PROBE
from apex_composer.data.tokenize.vocabulary.merges import NewToken, is_byte_level, require_bpe, with_tokens
from apex_composer.data.tokenize.vocabulary.pieces import pieces_in, with_pieces
from apex_composer.errors import UserError

_MEAN_REPEATS = 16  # of a piece in a blend


def check_special(backend: Tokenizer, tokens: Sequence[str], *, llama_cpp: bool) -> None:
    """Refuse any of `tokens` that cannot become a special token. `backend` reads special tokens as text."""

    def refusal(token: str, problem: str, remedy: str = "Spell it like <|name|>") -> UserError:
        return UserError(f"--special {token!r}: {problem}. {remedy}.")

    if not tokens:
        return
    for number, token in enumerate(tokens):
        if not token.strip() or not token.isprintable() or not _ids(backend, token):
            raise refusal(token, "it is blank, or has a character that cannot be printed or tokenised")
        if token in tokens[:number]:
            raise refusal(token, "it is given twice", "Give it once")
        if (index := backend.token_to_id(token)) is not None:
            raise refusal(token, f"the model has it already, with the id {index:,}", "Leave it out")
        if llama_cpp and token in PROBE and is_byte_level(backend):
            problem = "llama.cpp's converter would not know the tokenizer"
            raise refusal(token, problem, "Choose another, or pass --no-llama-cpp")
    # Some tokenizers look a whole word up in their vocabulary before they merge.
    extended = with_tokens(backend, [NewToken(token, None, ()) for token in tokens])
    for token in tokens:
        if _ids(extended, token) != _ids(backend, token):
            raise refusal(token, "this tokenizer would take that word in plain text for the token")


def starting_blends(backend: Tokenizer, tokens: Sequence[str]) -> list[list[int]]:
    """Return the ids whose mean each special token starts as: those that spell it, each some number of times.

    A plain mean would put <|im_start|> next to <|im_end|>, and <r12> on top of <r21>. So the spelling seeds a draw of
    the numbers. Any blend of its own pieces shows `train` that the model has not learnt the token.
    """
    plain = Tokenizer.from_str(
        json.dumps({**json.loads(backend.to_str()), "added_tokens": [], "padding": None})
    )
    blends = []
    for token in tokens:
        chance = random.Random(token)
        blend = []
        for piece in _ids(plain, token):
            blend += [piece] * math.ceil(_MEAN_REPEATS * chance.expovariate(1))
        blends.append(blend)
    return blends


def add_marked_tokens(tokenizer: PreTrainedTokenizerFast, tokens: Sequence[AddedToken]) -> None:
    """Make the tokenizer match `tokens` whole. Those that it lacks get the ids after all of its own, in order."""
    backend = tokenizer.backend_tokenizer
    has_pieces = bool(pieces_in(tokenizer.sentencepiece_bytes, backend))
    new = [NewToken(each.content, None, ()) for each in tokens if backend.token_to_id(each.content) is None]
    if new:
        require_bpe(backend, tokenizer.name_or_path)
        backend.model = with_tokens(backend, new).model
    tokenizer.add_tokens(list(tokens))
    if new and has_pieces:
        tokenizer.sentencepiece_bytes = with_pieces(tokenizer.sentencepiece_bytes, backend, [])


def _ids(backend: Tokenizer, text: str) -> list[int]:
    return backend.encode(text, add_special_tokens=False).ids

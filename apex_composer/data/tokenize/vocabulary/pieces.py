"""The same new tokens in a tokenizer.model, which SentencePiece and llama.cpp read in place of tokenizer.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from sentencepiece import sentencepiece_model_pb2
from tokenizers import Tokenizer

from apex_composer.data.tokenize.vocabulary.merges import NewToken, first_free_id

_Model: Any = vars(sentencepiece_model_pb2)["ModelProto"]  # made as the module is imported
_Piece = _Model.SentencePiece


def pieces_in(stored: bytes | None, backend: Tokenizer) -> list[str]:
    """List the pieces of a tokenizer.model, or none unless it is a BPE model with the same ids as `backend`."""
    try:
        model = _Model.FromString(stored or b"")
    except DecodeError:
        return []
    vocabulary = backend.get_vocab()
    added = backend.get_added_tokens_decoder()  # often given new names in tokenizer.json alone
    if model.trainer_spec.model_type != model.trainer_spec.BPE:
        return []
    pieces = [each.piece for each in model.pieces]
    if all(index in added or vocabulary.get(piece) == index for index, piece in enumerate(pieces)):
        return pieces
    return []


def with_pieces(stored: bytes, backend: Tokenizer, tokens: Sequence[NewToken]) -> bytes:
    """Add `tokens` to a tokenizer.model, with the ids that follow those of `backend`, the old tokenizer."""
    parts = {field.name: value for field, value in _Model.FromString(stored).ListFields()}
    parts.pop("self_test_data", None)  # texts with their old pieces, which some versions check as they load
    model = _Model(**parts)
    added = backend.get_added_tokens_decoder()
    # A piece's id is its place, so the tokens that only tokenizer.json had must come first.
    for index in range(len(model.pieces), first_free_id(backend)):
        if index not in added:
            model.pieces.add(piece=f"<unused id {index}>", type=_Piece.UNUSED)
        elif added[index].special:
            model.pieces.add(piece=added[index].content, type=_Piece.CONTROL)
        else:
            model.pieces.add(piece=added[index].content, type=_Piece.USER_DEFINED)
    # The highest score merges first. Llama's lowest is -1e9, where a step of 1 would round away.
    score = np.float32(min(each.score for each in model.pieces))
    for token in tokens:
        score = min(score - np.float32(1), np.nextafter(score, np.float32(-np.inf)))
        model.pieces.add(piece=token.text, score=float(score), type=_Piece.NORMAL)
    model.trainer_spec.vocab_size = len(model.pieces)
    return bytes(model.SerializeToString())

"""Telling whether another tool's shards, which do not record their tokenizer, were made with the model's.

A tokenizer's own ids come back unchanged when they are decoded and encoded again. Under another tokenizer
they spell a jumble, which that tokenizer would cut in other places.
"""

from collections.abc import Iterator
from itertools import groupby, pairwise, product

from tokenizers import Tokenizer

from apex_composer.data.shards.folder import TokenRows
from apex_composer.data.tokenize.text import Encoder
from apex_composer.errors import UserError

_TOKENS_A_SHARD = 8192
_TOKENS_A_ROW = 512
_EDGE = 3  # A row may begin or end within a word or a character, so this many tokens there prove nothing.
# Documents that abut with no token between them change a few pairs under the right tokenizer too.
_MOST_CHANGED = 0.02
_BROKEN = "\ufffd"


def check_tokenizer(rows: TokenRows, encoder: Encoder) -> None:
    """Refuse rows in which too many neighbouring tokens are not what `encoder` makes of their own text."""
    backend = encoder.backend
    added = backend.get_added_tokens_decoder()
    pairs = 0
    changed = 0
    for tokens in _sample(rows):
        for is_added, group in groupby(tokens, added.__contains__):
            if is_added:
                continue
            ids = list(group)
            encoded = backend.encode(_text_of(ids, backend), add_special_tokens=False)
            again = set(pairwise(encoded.ids))
            inner = list(pairwise(ids[_EDGE:-_EDGE]))
            pairs += len(inner)
            changed += sum(pair not in again for pair in inner)
    if changed > _MOST_CHANGED * pairs:
        raise UserError(
            f"{rows.shards.location} was made with another tokenizer than the model's ({encoder.name}), which "
            f"would never write {changed / pairs:.0%} of its pairs of tokens. Make shards from the text with "
            f"`apex-composer convert --tokenizer {encoder.name}`."
        )


def _sample(rows: TokenRows) -> Iterator[list[int]]:
    """Yield the first tokens of rows from across the set."""
    edges = rows.shards.first_rows
    for shard in rows.shards.spread():
        numbers = range(edges[shard], edges[shard + 1])
        wanted = _TOKENS_A_SHARD // min(len(rows[numbers[0]].tokens), _TOKENS_A_ROW)
        for number in numbers[:: max(1, len(numbers) // wanted)]:
            yield rows[number].tokens[:_TOKENS_A_ROW].tolist()


def _text_of(ids: list[int], backend: Tokenizer) -> str:
    """Decode ids without the bytes of a cut character at either end. Some decoders would lose all bytes beside it."""
    for head, tail in product(range(_EDGE + 1), repeat=2):
        text = backend.decode(ids[head : len(ids) - tail])
        if not text.startswith(_BROKEN) and not text.endswith(_BROKEN):
            return text
    return backend.decode(ids)

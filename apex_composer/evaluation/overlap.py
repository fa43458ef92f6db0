"""Finding the held-out tokens that training rows have too.

A token is seen if it lies in a passage of 32 tokens that a training row has. Only tokens with a loss make up a
held-out passage, so a shared system prompt is none. A document or an answer that is too short to hold a passage is
seen if it occurs whole, and in the case of an answer, after the same conversation.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from apex_composer.data.shards.places import places_in
from apex_composer.data.shards.rows import Numbers, Row
from apex_composer.data.shards.windows import PASSAGE_TOKENS, Mask, PassageIndex


class Overlap:
    """Held-out sets, indexed for a search. Each is its rows by their numbers, in order.

    `markers` are the ids of BOS and EOS, which two copies of a short document need not share.
    """

    def __init__(self, sets: Sequence[Mapping[int, Row]], markers: Sequence[int]) -> None:
        self._markers = markers
        self._places = []
        self._short_numbers: dict[bytes, int] = {}
        self._short_places: list[list[tuple[int, Numbers]]] = []
        sequences = []
        for rows in sets:
            tokens = np.concatenate([row.tokens for row in rows.values()])
            has_loss = np.concatenate([row.has_loss() for row in rows.values()])
            places = np.concatenate([places_in(number, len(row.tokens)) for number, row in rows.items()])
            sequences.append(tokens[has_loss])
            self._places.append(places[has_loss])
            short = []
            for key, span in self._short_texts(list(rows.values()), tokens):
                short.append((self._short_numbers.setdefault(key, len(self._short_numbers)), places[span]))
            self._short_places.append(short)
        self._index = PassageIndex(sequences)

    def __len__(self) -> int:
        """The number of passages and short texts that are looked for."""
        return len(self._index) + len(self._short_numbers)

    def tokens(self) -> list[int]:
        """Return each set's number of tokens with a loss."""
        return [len(places) for places in self._places]

    def find(self, rows: Sequence[Row]) -> Mask:
        """Return which passages and short texts are in these rows, laid end to end. Join results with `|`."""
        tokens = np.concatenate([row.tokens for row in rows])
        short = np.zeros(len(self._short_numbers), bool)
        if self._short_numbers:
            for key, _ in self._short_texts(rows, tokens):
                if key in self._short_numbers:
                    short[self._short_numbers[key]] = True
        return np.concatenate([self._index.find(tokens), short])

    def seen(self, found: Mask) -> list[Numbers]:
        """Return each set's tokens that lie in what was found, as sorted places from `places_in`."""
        passages, short = np.split(found, [len(self._index)])
        seen = []
        for places, mask, texts in zip(
            self._places, self._index.shared_tokens(passages), self._short_places, strict=True
        ):
            whole = [each for number, each in texts if short[number]]
            seen.append(np.unique(np.concatenate([places[mask], *whole])))
        return seen

    def _short_texts(self, rows: Sequence[Row], tokens: Numbers) -> Iterator[tuple[bytes, slice]]:
        """Yield each document or answer that is shorter than a passage: all from its document's start, and its span."""
        has_loss = np.concatenate([row.has_loss() for row in rows])
        offsets = np.cumsum([0, *(len(row.tokens) for row in rows[:-1])])
        starts = np.concatenate(
            [[0], *(row.starts + offset for row, offset in zip(rows, offsets, strict=True))]
        )
        turns = np.flatnonzero(has_loss[1:] != has_loss[:-1]) + 1
        edges = np.unique(np.concatenate([starts, turns, [len(tokens)]]))
        is_marker = np.isin(tokens, self._markers)
        lengths = np.diff(edges - np.searchsorted(np.flatnonzero(is_marker), edges))
        chosen = np.flatnonzero(has_loss[edges[:-1]] & (lengths > 0) & (lengths < PASSAGE_TOKENS))
        documents = starts[np.searchsorted(starts, edges[chosen], side="right") - 1]
        for start, first, end in zip(documents, edges[chosen], edges[chosen + 1], strict=True):
            yield tokens[start:end][~is_marker[start:end]].tobytes(), slice(first, end)

"""Reading stored rows of text at another length.

Each shard is a stretch of running text, which is cut afresh. No row spans two shards, so a row never makes a node
download a second one, and a shard's last row may be short. Chat rows are whole conversations, and stay as they are.
"""

from bisect import bisect_right
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from apex_composer.data.shards.folder import Folder, TokenRows
from apex_composer.data.shards.manifest import ChatRecord
from apex_composer.data.shards.mds import ShardSet
from apex_composer.data.shards.places import places_in
from apex_composer.data.shards.rows import Numbers, Row
from apex_composer.errors import UserError


@dataclass(frozen=True, eq=False)
class CutRows:
    """A set's rows at the length `seq_len`.

    Attributes:
        filled: Whether a short row of text is brought to full length, so that all batches have one shape.
            It is repeated, with no loss on the copies. Padding would skew APEX's statistics, or need a mask.
        left_out: The tokens that get no loss, as sorted places from `places_in`.
    """

    stored: TokenRows
    seq_len: int
    filled: bool = False
    left_out: Numbers = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def shards(self) -> ShardSet:
        return self.stored.shards

    @property
    def chat(self) -> ChatRecord | None:
        return self.stored.chat

    @cached_property
    def shard_rows(self) -> Numbers:
        """The number of rows in each shard. A last row of one token has nothing to predict, and is not counted."""
        rows = np.diff(self.shards.first_rows)
        if self.stored.seq_len is None:
            return rows
        tokens = rows * self.stored.seq_len
        tokens[-1] -= self.stored.missing_tokens()
        return (tokens + self.seq_len - 2) // self.seq_len

    @cached_property
    def first_rows(self) -> list[int]:
        """The number of each shard's first row, and last the number of all rows."""
        return [0, *self.shard_rows.cumsum().tolist()]

    def __len__(self) -> int:
        return self.first_rows[-1]

    def shard_of(self, row: int) -> int:
        return bisect_right(self.first_rows, row) - 1

    def stored_rows(self, row: int) -> range:
        """Return the numbers of the stored rows that a row is cut from."""
        return self._source(row)[0]

    def __getitem__(self, row: int) -> Row:
        if not 0 <= row < len(self):
            raise IndexError(row)
        numbers, offset = self._source(row)
        if self.stored.seq_len in (None, self.seq_len):
            cut = self._read(numbers[0])
        else:
            cut = self._cut(numbers, offset)
        if self.filled and self.stored.seq_len and len(cut.tokens) < self.seq_len:
            return _filled(cut, self.seq_len)
        return cut

    def _source(self, row: int) -> tuple[range, int]:
        """Return the stored rows that hold a row, and where in the first of them it begins."""
        length = self.stored.seq_len
        if length is None:
            return range(row, row + 1), 0
        shard = self.shard_of(row)
        start = (row - self.first_rows[shard]) * self.seq_len
        in_shard = range(*self.shards.first_rows[shard : shard + 2])
        return in_shard[start // length : (start + self.seq_len - 1) // length + 1], start % length

    def _read(self, number: int) -> Row:
        """Read a stored row, and take the loss from its tokens that are left out."""
        row = self.stored[number]
        if not len(self.left_out):
            return row
        places = places_in(number, len(row.tokens))
        first, last = np.searchsorted(self.left_out, [places[0], places[-1] + 1])
        mask = row.has_loss().astype(np.uint8)
        mask[self.left_out[first:last] - places[0]] = 0
        return replace(row, loss_mask=mask)

    def _cut(self, numbers: range, offset: int) -> Row:
        rows = [self._read(number) for number in numbers]
        for number, row in zip(numbers, rows, strict=True):
            if len(row.tokens) != self.stored.seq_len and number < len(self.stored) - 1:
                raise UserError(
                    f"{self.shards.location}: row {number} has {len(row.tokens)} tokens, not {self.stored.seq_len}, "
                    f"so the rows cannot be cut to another length. Use rows of {self.stored.seq_len} tokens."
                )
        tokens = np.concatenate([row.tokens for row in rows])
        if "starts" in self.shards.columns:
            starts = np.concatenate([row.starts + n * len(rows[0].tokens) for n, row in enumerate(rows)])
        else:
            starts = self.stored.find_starts(tokens)
        end = offset + self.seq_len
        mask = None
        if len(self.left_out):
            mask = np.concatenate([row.has_loss() for row in rows])[offset:end].astype(np.uint8)
        return Row(tokens[offset:end], starts[(offset <= starts) & (starts < end)] - offset, mask)


def _filled(row: Row, seq_len: int) -> Row:
    mask = np.zeros(seq_len, np.uint8)
    mask[: len(row.tokens)] = row.has_loss()
    return Row(np.resize(row.tokens, seq_len), row.starts, mask)


def check_length(folder: Folder, seq_len: int, key: str) -> None:
    """Refuse a length at which a folder cannot be read. `key` is the setting that asks for it."""
    if folder.has_length(seq_len):
        return
    stored = folder.seq_len
    if not folder.is_text():
        raise UserError(
            f"{folder.location} has whole conversations or documents of up to {stored} tokens, which cannot be "
            f"cut to {seq_len}. Set {key} to {stored}, or convert them with --seq-len {seq_len}."
        )
    if seq_len > stored:
        below = seq_len // stored * stored
        above = below + stored
    else:
        divisors = [each for each in range(2, stored + 1) if stored % each == 0]
        below = max((each for each in divisors if each < seq_len), default=stored)
        above = min(each for each in divisors if each > seq_len)
    raise UserError(
        f"{folder.location} has rows of {stored} tokens, and {seq_len} is no multiple or divisor of that. "
        f"Set {key} to one, such as {below} or {above}, or convert with --seq-len {seq_len}."
    )

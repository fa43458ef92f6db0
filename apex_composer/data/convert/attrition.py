"""Counting the conversations that are cut short or left out, and refusing a conversion that loses too much.

The counts are kept among the journal's remarks, so that a resumed conversion has them too.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from apex_composer.data.convert.journal import Journal
from apex_composer.data.tokenize.chat import MARKUP, NEXT_ROW, ChatEncoder
from apex_composer.data.tokenize.text import Tokens
from apex_composer.errors import UserError

CHECK_EVERY = 1000
# Large data sets have a few stray rows with markup. More than this share means that the data was saved wrongly.
MOST_WITH_MARKUP = 0.02
# Fewer long conversations than this are outliers, however many tokens they hold.
FEWEST_CUT = 10

_ROW_LENGTHS = [2**power for power in range(1, 32)]
_FIRST_MARKUP = "first markup:"


def count(journal: Journal, tokens: Tokens, remarks: Mapping[str, int], place: str) -> None:
    """Count the record at `place` if it is a conversation, and now and then check all that have been counted."""
    if not isinstance(journal.encoder, ChatEncoder):
        return
    totals = journal.position.remarks
    counts = _measured(tokens, journal.seq_len)
    counts["conversations"] = 1
    for name in remarks:
        if name.startswith(MARKUP):
            counts["with markup"] = 1
            if "with markup" not in totals:
                counts[f"{_FIRST_MARKUP}{place}, where {name.removeprefix(MARKUP)}"] = 1
    for name, number in counts.items():
        totals[name] = totals.get(name, 0) + number
    if totals["conversations"] % CHECK_EVERY == 0:
        check(journal)


def check(journal: Journal) -> None:
    """Refuse if many conversations so far have markup, or if most of their answers do not fit a row."""
    totals = Counter(journal.position.remarks)
    if totals["with markup"] > MOST_WITH_MARKUP * totals["conversations"]:
        raise UserError(
            f"{totals['with markup']:,} of the {totals['conversations']:,} conversations read so far have markup "
            f"in place of plain text. The first is in {first_markup(journal)}. Save each message's own text, with "
            "no template applied, and lists as JSON lists. If the model is to learn such text, pass --as-written."
        )
    if not isinstance(journal.encoder, ChatEncoder) or journal.encoder.options.truncate:
        return
    lost = totals["answer tokens cut"] / max(1, totals["answer tokens"])
    if 2 * totals["no whole answer"] > totals["answered"] or (lost > 0.5 and totals["cut"] >= FEWEST_CUT):
        raise UserError(
            f"--seq-len {journal.seq_len} cuts off most of the answers: {totals['cut']:,} of the "
            f"{totals['answered']:,} conversations read so far are longer, and {lost:.0%} of the answers' tokens "
            f"would be lost. Pass --seq-len {_length_that_fits(totals)}. If the model cannot take such rows, pass "
            "--truncate to learn only the start of each conversation."
        )


def first_markup(journal: Journal) -> str | None:
    """The place of the first conversation that was left out for its markup, and what it has."""
    for name in journal.position.remarks:
        if name.startswith(_FIRST_MARKUP):
            return name.removeprefix(_FIRST_MARKUP)
    return None


def _measured(tokens: Tokens, seq_len: int) -> Counter[str]:
    """The counts of one conversation, in which the tokens with loss are negative."""
    learnt = np.flatnonzero(tokens < 0)
    if not len(learnt):
        return Counter()
    row_starts = np.append(0, np.flatnonzero(tokens == NEXT_ROW) + 1)
    # The length of a row that holds each of these tokens.
    lengths = learnt + 1 - row_starts[np.searchsorted(row_starts, learnt, side="right") - 1]
    ends_answer = np.append(np.diff(learnt) > 1, True)
    longest = int(lengths.max())
    needed = next(length for length in _ROW_LENGTHS if length >= longest)
    return Counter(
        {
            "answered": 1,
            "answer tokens": len(learnt),
            "cut": int(longest > seq_len),
            "answer tokens cut": int((lengths > seq_len).sum()),
            "no whole answer": int(lengths[ends_answer].min() > seq_len),
            f"answered in {needed}": 1,
            f"answer tokens in {needed}": len(learnt),
        }
    )


def _length_that_fits(totals: Counter[str]) -> int:
    """The least power of two that holds nine in ten conversations whole, and in them most of the answers' tokens."""
    conversations = 0
    tokens = 0
    for length in _ROW_LENGTHS:
        conversations += totals[f"answered in {length}"]
        tokens += totals[f"answer tokens in {length}"]
        if conversations >= 0.9 * totals["answered"] and 2 * tokens > totals["answer tokens"]:
            break
    return length

"""Fitting conversations to rows, counting what that loses, and refusing a conversion that loses too much."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from apex_composer.data.convert.job import Job
from apex_composer.data.convert.packing import sequences_of
from apex_composer.data.convert.tally import Counts, Tally
from apex_composer.data.read.documents import Document
from apex_composer.data.shards.manifest import DEFAULT_DOMAIN
from apex_composer.data.tokenize.chat import MARKUP, NEXT_ROW, PRINTED, ChatEncoder, joined_rows
from apex_composer.data.tokenize.text import Tokens
from apex_composer.errors import UserError

CHECK_EVERY = 1000
# Large data sets have a few stray rows with markup. More than this share means that the data was saved wrongly.
MOST_WITH_MARKUP = 0.02
# Fewer long conversations than this are outliers, however many tokens they hold.
FEWEST_CUT = 10

_ROW_LENGTHS = [2**power for power in range(1, 32)]


def fitted(tokens: Tokens, seq_len: int, counts: Counts) -> Tokens | None:
    """Cut each of a conversation's sequences to one row, and count the loss. None if no answer is left."""
    whole = sequences_of(tokens)
    truncated = [each[:seq_len] for each in whole]
    kept = [each for each in truncated if (each < 0).any()]
    cut = sum(map(len, whole)) - sum(map(len, kept))
    counts.tokens_read -= len(whole) - 1  # `NEXT_ROW` is no token.
    counts.tokens_cut += cut
    if not kept:
        counts.documents_dropped += 1
        return None
    if cut:
        counts.documents_truncated += 1
    return joined_rows(kept)


def count(job: Job, tally: Tally, document: Document, tokens: Tokens, place: str) -> None:
    """Count the conversation at `place`."""
    totals = tally.attrition.setdefault(document.domain, Counter())
    totals.update(_measured(tokens, job.seq_len))
    totals["conversations"] += 1
    totals[PRINTED] += PRINTED in document.remarks
    for name in document.remarks:
        if name.startswith(MARKUP):
            totals["with markup"] += 1
            tally.first_markup = tally.first_markup or f"{place}, where {name.removeprefix(MARKUP)}"


def check_large_domains(job: Job, tally: Tally) -> None:
    """Check the domains that have enough conversations to be judged before the input's end."""
    if large := [name for name, totals in tally.attrition.items() if totals["conversations"] >= CHECK_EVERY]:
        check(job, tally, large)


def total(tally: Tally, name: str) -> int:
    return sum(totals[name] for totals in tally.attrition.values())


def check(job: Job, tally: Tally, domains: Iterable[str]) -> None:
    """Refuse if many conversations so far have markup, or if most answers in one of `domains` would be spoilt."""
    if not isinstance(job.encoder, ChatEncoder):
        return
    with_markup = total(tally, "with markup")
    conversations = total(tally, "conversations")
    if with_markup > MOST_WITH_MARKUP * conversations:
        raise UserError(
            f"{with_markup:,} of the {conversations:,} conversations read so far have markup in place of plain "
            f"text. The first is in {tally.first_markup}. Save each message's own text, with no "
            "template applied, and lists as JSON lists. If the model is to learn such text, pass --as-written."
        )
    for domain in domains:
        totals = tally.attrition[domain]
        so_far = f"of the {totals['answered']:,} conversations read so far"
        if domain != DEFAULT_DOMAIN:
            so_far += f" in domain {domain}"
        if 2 * totals[PRINTED] > totals["answered"] and not job.encoder.options.as_written:
            raise UserError(
                f"{totals[PRINTED]:,} {so_far} end with an answer that is a printed list or dict, like "
                "`['Paris']`. Save each answer's own text. If the model is to answer so, pass --as-written."
            )
        lost = totals["answer tokens cut"] / max(1, totals["answer tokens"])
        loses_most_answers = 2 * totals["no whole answer"] > totals["answered"]
        loses_most_tokens = lost > 0.5 and totals["cut"] >= FEWEST_CUT
        if (loses_most_answers or loses_most_tokens) and not job.encoder.options.truncate:
            raise UserError(
                f"--seq-len {job.seq_len} cuts off most of the answers: {totals['cut']:,} {so_far} are longer, "
                f"and {lost:.0%} of the answers' tokens would be lost. Pass --seq-len {_length_that_fits(totals)}. "
                "If the model cannot take such rows, pass --truncate to learn only the start of each conversation."
            )


def _measured(tokens: Tokens, seq_len: int) -> Counter[str]:
    """Count what `seq_len` would cut from one conversation, whose tokens with loss are negative."""
    learnt = np.flatnonzero(tokens < 0)
    if not len(learnt):
        return Counter()
    row_starts = np.append(0, np.flatnonzero(tokens == NEXT_ROW) + 1)
    # The length of a row that holds each of these tokens.
    rows = np.searchsorted(row_starts, learnt, side="right") - 1
    lengths = learnt + 1 - row_starts[rows]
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
    """Find the least power of two that holds nine in ten conversations, with most of the answers' tokens."""
    conversations = 0
    tokens = 0
    for length in _ROW_LENGTHS:
        conversations += totals[f"answered in {length}"]
        tokens += totals[f"answer tokens in {length}"]
        if conversations >= 0.9 * totals["answered"] and 2 * tokens > totals["answer tokens"]:
            break
    return length

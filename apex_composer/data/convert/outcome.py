"""Checks of a conversion's result, and the notes on it that the user is shown."""

from collections import Counter
from collections.abc import Iterator, Mapping

from apex_composer.data.convert import attrition
from apex_composer.data.convert.journal import Journal
from apex_composer.data.read.inputs import Inputs
from apex_composer.data.tokenize.chat import REJECTED, SPLIT, UNLEARNT, UNUSED, ChatEncoder
from apex_composer.data.tokenize.text import SPELLED
from apex_composer.errors import UserError
from apex_composer.files import storage

MOST_NAMES = 30


def check_size(journal: Journal) -> None:
    attrition.check(journal, journal.position.attrition)
    total = journal.tokens
    seq_len = journal.seq_len
    val_tokens = journal.val_tokens
    dropped = sum(writer.counts.documents_dropped for writer in journal.domains.values())
    if not total and dropped:
        raise UserError(
            f"None of the {dropped:,} conversations has an answer to learn within its first {seq_len:,} tokens. "
            "Check the roles and the labels, or raise --seq-len. If the prompts are meant to be blank, pass "
            "--as-written."
        )
    if not total and journal.position.first_bad:
        raise UserError(
            f"The input holds no text. Every record was bad; the first: {journal.position.first_bad}"
        )
    if not total:
        raise UserError("The input holds no text.")
    if val_tokens and total >= seq_len and val_tokens >= total:
        raise UserError(f"--val-tokens is {val_tokens:,}, but the input has only {total:,} tokens. Lower it.")


def check_rows(journal: Journal) -> None:
    if not any(writer.counts.train.rows for writer in journal.domains.values()):
        most = max(writer.counts.train.tokens_dropped for writer in journal.domains.values())
        raise UserError(
            f"The input gives {most:,} tokens to train on, too few for one sequence of {journal.seq_len:,}. "
            "Add text, or lower --seq-len."
        )


def notes_on_records(journal: Journal) -> Iterator[str]:
    remarks = journal.position.remarks
    encoder = journal.encoder

    def listed(kind: str) -> str:
        counts = Counter(
            {name.removeprefix(kind): n for name, n in sorted(remarks.items()) if name.startswith(kind)}
        )
        named = ", ".join(f"`{name}` ({count:,})" for name, count in counts.most_common(MOST_NAMES))
        if len(counts) > MOST_NAMES:
            named += f" and {len(counts) - MOST_NAMES:,} more"
        return named

    if unused := listed(UNUSED):
        yield f"These fields are not used (with the rows that have each): {unused}."
    if spelled := listed(SPELLED):
        yield (
            f"The data spells special tokens, which were kept as text (with their counts): {spelled}. "
            "If they are meant as tokens, convert into another folder with --special-tokens."
        )
    if isinstance(encoder, ChatEncoder):
        if REJECTED in remarks:
            yield f"Left out {remarks[REJECTED]:,} conversations that are labelled as bad or as not for training."
        if first := journal.position.first_markup:
            yield (
                f"Left out {attrition.total(journal, 'with markup'):,} conversations that have markup in place of "
                f"plain text. The first is in {first}. To learn them, convert into another folder with --as-written."
            )
        if UNLEARNT in remarks:
            yield (
                f"{remarks[UNLEARNT]:,} answers have no loss on all or part of them, since they are marked so, "
                "belong to a prompt or follow a blank one."
            )
        if SPLIT in remarks:
            yield (
                f"{remarks[SPLIT]:,} conversations take several rows, since the template changes earlier turns "
                "and each answer is learnt after the prompt that it would have at inference."
            )
        if encoder.template.adds_eos:
            yield (
                "The template ends an answer with no special token of this tokenizer, so the EOS was put after "
                "each. Check that the template was written for this model."
            )


def notes(journal: Journal, found: Inputs) -> Iterator[str]:
    yield from found.notes()
    if empty := [storage.file_name(each.file.location) for each in found.sources if each.file.size == 0]:
        yield f"{len(empty):,} files are empty, such as {', '.join(empty[:5])}."
    if journal.position.bad_records:
        yield f"Skipped {journal.position.bad_records:,} bad records. The first: {journal.position.first_bad}"
    for name, writer in sorted(journal.domains.items()):
        held = writer.counts.val.tokens_written
        if not writer.counts.train.rows:
            yield f"Domain {name} has too little text for one sequence."
        elif journal.val_tokens != 0 and held < (journal.val_tokens or 1):
            yield f"Domain {name} has too little text of its own to hold out more than {held:,} tokens."


def notes_on_shares(journal: Journal, shares: Mapping[str, float], asked: int | None) -> Iterator[str]:
    if asked and not journal.reading.shuffle:
        yield "An earlier release began this draw, which may hold only the starts of files. Convert anew."
    for name, share in shares.items():
        writer = journal.domains.get(name)
        if not writer or not writer.counts.train.rows:
            yield f"Domain {name} ({share:.1%}) is missing. The other domains' shares were scaled up."
        elif asked and writer.tokens < asked * share:
            yield f"Domain {name} has only {writer.tokens:,} tokens, and training will repeat them."

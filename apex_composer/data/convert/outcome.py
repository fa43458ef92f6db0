"""Checks of a conversion's result, and the notes on it that the user is shown."""

from collections import Counter
from collections.abc import Iterator, Mapping

from apex_composer.data.convert import attrition
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.tally import Tally
from apex_composer.data.read.inputs import Inputs
from apex_composer.data.shards.manifest import FATES_FILE, Domain
from apex_composer.data.tokenize.chat import REJECTED, SPLIT, UNLEARNT, UNUSED, ChatEncoder
from apex_composer.data.tokenize.text import SPELLED
from apex_composer.errors import UserError
from apex_composer.files import storage

MOST_NAMES = 30


def check_size(job: Job, tally: Tally) -> None:
    attrition.check(job, tally, tally.attrition)
    total = tally.stream_tokens(job.added_tokens)
    seq_len = job.seq_len
    val_tokens = job.val_tokens
    dropped = sum(counts.documents_dropped for counts in tally.domains.values())
    if not total and any(counts.documents_removed for counts in tally.domains.values()):
        raise UserError("Every document quotes a benchmark under --decontaminate. Check its files of items.")
    if not total and dropped:
        raise UserError(
            f"None of the {dropped:,} conversations has an answer to learn within its first {seq_len:,} tokens. "
            "Check the roles and the labels, or raise --seq-len. If the prompts are meant to be blank, pass "
            "--as-written."
        )
    if not total and tally.first_bad:
        raise UserError(f"The input holds no text. Every record was bad; the first: {tally.first_bad}")
    if not total and tally.first_left_out:
        location, reason = tally.first_left_out
        raise UserError(f"The input holds no text. {location} is left out, since {reason}.")
    if not total:
        raise UserError("The input holds no text.")
    if val_tokens and total >= seq_len and val_tokens >= total:
        raise UserError(f"--val-tokens is {val_tokens:,}, but the input has only {total:,} tokens. Lower it.")
    most = max(counts.stream_tokens(job.added_tokens) for counts in tally.domains.values())
    if most < seq_len and not job.is_chat:
        raise UserError(
            f"The input gives {most:,} tokens to train on, too few for one sequence of {seq_len:,}. "
            "Add text, or lower --seq-len."
        )


def notes_on_records(job: Job, tally: Tally) -> Iterator[str]:
    remarks = tally.remarks
    encoder = job.encoder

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
        if first := tally.first_markup:
            yield (
                f"Left out {attrition.total(tally, 'with markup'):,} conversations that have markup in place of "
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


def notes(job: Job, tally: Tally, found: Inputs, domains: Mapping[str, Domain]) -> Iterator[str]:
    yield from found.notes()
    if empty := [storage.file_name(each.file.location) for each in found.sources if each.file.size == 0]:
        yield f"{len(empty):,} files are empty, such as {', '.join(empty[:5])}."
    if tally.first_left_out and tally.left_out > len(empty):
        location, reason = tally.first_left_out
        yield (
            f"Nothing was taken from {tally.left_out:,} files or pages that were opened, which {FATES_FILE} lists. "
            f"The first is {location}: {reason}."
        )
    if tally.bad_records:
        yield f"Skipped {tally.bad_records:,} bad records. The first: {tally.first_bad}"
    for name, domain in domains.items():
        held = domain.val.tokens_written
        if not domain.train.rows:
            yield f"Domain {name} has too little text for one sequence."
        elif job.val_tokens != 0 and held < (job.val_tokens or 1):
            yield f"Domain {name} has too little text of its own to hold out more than {held:,} tokens."


def notes_on_shares(
    job: Job, tally: Tally, domains: Mapping[str, Domain], shares: Mapping[str, float], asked: int | None
) -> Iterator[str]:
    for name, share in shares.items():
        if name not in domains or not domains[name].train.rows:
            yield f"Domain {name} ({share:.1%}) is missing. The other domains' shares were scaled up."
            continue
        tokens = tally.domains[name].stream_tokens(job.added_tokens)
        if asked and tokens < asked * share:
            yield f"Domain {name} has only {tokens:,} tokens, and training will repeat them."

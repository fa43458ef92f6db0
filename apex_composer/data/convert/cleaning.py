"""The tasks of --dedup and --decontaminate, which rewrite blocks, and the estimate of duplication without them."""

import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from apex_composer.data.clean import dedup
from apex_composer.data.clean.estimate import Duplication
from apex_composer.data.clean.quotations import Decontaminator
from apex_composer.data.clean.removals import Cleaned, Removal
from apex_composer.data.clean.store import Store
from apex_composer.data.clean.survey import Chat
from apex_composer.data.convert import fates
from apex_composer.data.convert.blocks import Block, Encoded, marks_of, read_block, write_block
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.convert.tally import Tally
from apex_composer.data.convert.workers import Workers
from apex_composer.data.shards.manifest import Cleaning, Removed
from apex_composer.data.tokenize.chat import NEXT_ROW

MOST_EXAMPLES = 3
_DUPLICATES = {"copy": "copies", "near-copy": "near-copies", "boilerplate": "boilerplate"}


@dataclass
class Result:
    """Blocks after cleaning. The tally counts only what was removed."""

    blocks: list[Block] = field(default_factory=list)
    tally: Tally = field(default_factory=Tally)
    record: Cleaning = field(default_factory=Cleaning)


def keep_texts(job: Job, block: Block, texts: Sequence[bytes | Chat]) -> None:
    """Store what later tasks need of a block's texts: all of them to clean it, and a sample without --dedup."""
    if job.cleans:
        decoded = [each if isinstance(each, Chat) else each.decode() for each in texts]
        data = json.dumps(decoded, ensure_ascii=False).encode(errors="surrogatepass")
        job.scratch.write(f"{block.name}.texts", data)
    if not job.dedup:
        sample = Duplication()
        sample.add(
            each.answers.encode(errors="replace") if isinstance(each, Chat) else each for each in texts
        )
        file = io.BytesIO()
        np.savez(file, total=sample.total, keys=sample.keys, sizes=sample.sizes)
        job.scratch.write(f"{block.name}.sample", file.getvalue())


def duplicated_share(scratch: Scratch, blocks: Sequence[Block], workers: Workers) -> float:
    joined = Duplication()
    for sample in workers.map(partial(_joined_samples, scratch), workers.batches(blocks)):
        joined.merge(sample)
    return round(joined.share(), 3)


def _joined_samples(scratch: Scratch, blocks: Sequence[Block]) -> Duplication:
    joined = Duplication()
    for block in blocks:
        with np.load(io.BytesIO(scratch.read(f"{block.name}.sample"))) as stored:
            joined.merge(Duplication(int(stored["total"]), stored["keys"], stored["sizes"]))
    return joined


def clean(
    job: Job, later: Scratch, blocks: Sequence[Block], decontaminator: Decontaminator | None, workers: Workers
) -> Result:
    """Remove quotations of benchmarks first, so that the one copy of a text that stays is not one that must go."""
    total = Result()
    if job.dedup:
        total.record.duplicates = {kind: Removed() for kind in _DUPLICATES.values()}
    if decontaminator:
        total.record.benchmarks = {name: Removed() for name in decontaminator.benchmarks}
    store = Store(later.place("dedup"))
    try:
        list(workers.map(partial(_survey, job, later, store, decontaminator), enumerate(blocks)))
        if job.dedup and not later.get("decided.json", bool):
            dedup.decide(store, len(blocks), workers.map)
            later.save("decided.json", bool, True)
        for result in workers.map(partial(_cleaned_once, job, later, store), enumerate(blocks)):
            total.blocks += result.blocks
            total.tally.merge(result.tally)
            for name, removed in result.record.duplicates.items():
                _add(total.record.duplicates[name], removed)
            for name, removed in result.record.benchmarks.items():
                _add(total.record.benchmarks[name], removed)
    finally:
        workers.on_each_machine(store.delete_copies)
    return total


def _survey(
    job: Job, later: Scratch, store: Store, decontaminator: Decontaminator | None, task: tuple[int, Block]
) -> None:
    """Store the documents of a block that lose a quotation, and survey what is left for --dedup."""
    number, block = task
    if later.get(f"quoting-{number}.json", dict[int, Cleaned]) is not None:
        return
    texts = _texts(job, block)
    quoting = {}
    if decontaminator:
        found = decontaminator.clean([_as_one(each) for each in texts], whole=job.is_chat)
        quoting = {index: each for index, each in enumerate(found) if each.removals}
    if job.dedup:
        dedup.survey(store, number, _what_is_left(texts, quoting).values())
    later.save(f"quoting-{number}.json", dict[int, Cleaned], quoting)


def _cleaned_once(job: Job, later: Scratch, store: Store, task: tuple[int, Block]) -> Result:
    return later.once(f"cleaned-{task[0]}.json", Result, partial(_cleaned, job, later, store, *task))


def _cleaned(job: Job, later: Scratch, store: Store, number: int, block: Block) -> Result:
    """Write a block again without what goes, if anything does."""
    edits = later.load(f"quoting-{number}.json", dict[int, Cleaned])
    rows = fates.load_rows(job.scratch, block)
    row_of = [row for row in rows for _ in range(row.documents)]
    if job.dedup:
        decisions = dedup.Decisions(store, number)
        left = _what_is_left(_texts(job, block), edits)
        for surveyed, (index, text) in enumerate(left.items()):
            edit = decisions.apply(surveyed, _as_one(text), keep_whole=row_of[index].is_code)
            if edit.removals:
                edits[index] = Cleaned(edit.text, edits.get(index, Cleaned(None)).removals + edit.removals)
    if not edits:
        return Result([block])

    result = Result()
    documents: dict[int, Encoded] = dict(enumerate(read_block(job.scratch, block)))
    for (index, edit), tokens in job.encoder.encode_each(
        sorted(edits.items()), lambda each: each[1].text or "", 1
    ):
        tokens = job.encoder.without_own_marks(tokens)
        document = documents.pop(index)
        counts = result.tally.domain(document.domain)
        counts.tokens_removed += int(np.count_nonzero(document.tokens != NEXT_ROW)) - len(tokens)
        if edit.text and len(tokens):
            documents[index] = Encoded(document.domain, marks_of(edit.text.encode()), tokens)
        else:
            counts.documents_removed += 1
            row_of[index].removed += 1
            row_of[index].reason = row_of[index].reason or _reason(edit.removals[-1])
        _record(result.record, edit.removals, is_gone=index not in documents)
    kept = [documents[index] for index in sorted(documents)]
    result.blocks = [write_block(job.scratch, f"cleaned/{number}", kept)]
    fates.save_rows(job.scratch, result.blocks[0], rows)
    return result


def _texts(job: Job, block: Block) -> list[str | Chat]:
    texts = json.loads(job.scratch.read(f"{block.name}.texts"))
    if job.is_chat:
        return [Chat(*each) for each in texts]
    return texts


def _as_one(text: str | Chat) -> str:
    if isinstance(text, Chat):
        return "\n".join([text.prompts, text.answers, text.setting])
    return text


def _what_is_left(texts: Sequence[str | Chat], edits: dict[int, Cleaned]) -> dict[int, str | Chat]:
    left = dict(enumerate(texts)) | {index: edit.text for index, edit in edits.items()}
    return {index: text for index, text in left.items() if text is not None}


def _reason(removal: Removal) -> str:
    if removal.benchmark:
        return f"a document quotes {removal.benchmark}"
    if removal.reason == "boilerplate":
        return "a document is all boilerplate"
    return f"a document is a {removal.reason} of an earlier one"


def _record(record: Cleaning, removals: Iterable[Removal], is_gone: bool) -> None:
    """Count a document's removals. If it is gone, the last of them took it."""
    *passages, last = removals
    for removal in (*passages, last):
        if removal.benchmark:
            removed = record.benchmarks.setdefault(removal.benchmark, Removed())
        else:
            removed = record.duplicates.setdefault(_DUPLICATES[removal.reason], Removed())
        took_it = is_gone and removal is last
        excerpt = removal.excerpt.encode(errors="replace").decode()
        one = Removed(
            documents=took_it, passages=not took_it, characters=removal.characters, examples=[excerpt]
        )
        _add(removed, one)


def _add(total: Removed, later: Removed) -> None:
    total.documents += later.documents
    total.passages += later.passages
    total.characters += later.characters
    total.examples = list(dict.fromkeys(total.examples + later.examples))[:MOST_EXAMPLES]

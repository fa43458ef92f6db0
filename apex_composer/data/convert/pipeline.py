"""The conversion of text or chat, in any supported format, to a folder of MDS shards."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.clean.quotations import Decontaminator
from apex_composer.data.convert import (
    changes,
    cleaning,
    fates,
    holdout,
    outcome,
    output,
    packing,
    parts,
    writing,
)
from apex_composer.data.convert.blocks import Block, numbered_segments
from apex_composer.data.convert.candidates import most_held_out
from apex_composer.data.convert.job import Job
from apex_composer.data.convert.reading import READING_SHARE, Progress, Read, read_all
from apex_composer.data.convert.scratch import Scratch
from apex_composer.data.convert.workers import Workers, started
from apex_composer.data.read.conversations import ChatOptions
from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.read.inputs import Inputs, Source, find_inputs
from apex_composer.data.read.kinds import choose_chat, uses_tools
from apex_composer.data.shards import manifest
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.shards.manifest import Manifest, Reading
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.data.tokenize.text import Encoder, usable_cores
from apex_composer.errors import UserError
from apex_composer.files import atomic, storage
from apex_composer.files.storage import digest_of


@dataclass(frozen=True)
class Draw:
    """How to sample a corpus: `tokens` to train on, split by `shares`, which become the default weights."""

    shares: Mapping[str, float]
    tokens: int | None = None
    # From a value of the domain field to the domain's name.
    renames: Mapping[str, str] = field(default_factory=dict)


def convert(
    inputs: Sequence[str] | Inputs,
    *,
    tokenizer: str,
    seq_len: int,
    out: str | Path,
    val_tokens: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    text_field: str | None = None,
    chat: ChatOptions | None = None,
    domain_field: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    quoting: str | None = None,
    exclude: Sequence[str] = (),
    special_tokens: bool = False,
    skip_bad: bool = False,
    dedup: bool = False,
    decontaminator: Decontaminator | None = None,
    draw: Draw | None = None,
    progress: Progress = lambda fraction, tokens: None,
) -> Manifest:
    """Tokenise `inputs` into `out/train` and `out/val`, and return the manifest.

    The same call resumes an interrupted conversion, and does nothing to a finished one. With neither `text_field`
    nor `chat`, the first records show whether the input is text or chat.
    """
    out = place_of(out)
    if not isinstance(inputs, Inputs):
        inputs = inputs_outside(out, inputs, format=format, exclude=exclude)
    sources = inputs.sources
    if len(sources) > manifest.MOST_FILES:
        raise UserError(
            f"The input has {len(sources):,} files, and a conversion takes at most {manifest.MOST_FILES:,}. "
            "Join them into JSON Lines files."
        )
    options = ReadOptions(text_field or "text", domain_field, encoding, quoting)
    draw_tokens = None
    renames: Mapping[str, str] = {}
    if draw:
        # Small files first, so that the large ones make up for what those lack.
        sources = sorted(sources, key=lambda source: source.file.size or 0)
        draw_tokens = _domain_tokens(draw, sources, options, val_tokens)
        renames = draw.renames
    else:
        chat = choose_chat(sources, options, chat, text_field)
    loaded = load_tokenizer(tokenizer)
    encoder: Encoder
    if chat:
        encoder = ChatEncoder(loaded, chat, special_tokens, uses_tools(sources, options, chat))
    else:
        encoder = Encoder(loaded, special_tokens)
    record = encoder.record()
    settings = [record.fingerprint, seq_len, val_tokens, *_settings(options, draw, sources, encoder)]
    if dedup:
        settings.append("dedup")
    if decontaminator:
        settings.append(decontaminator.digest)
    job = Job(
        out=out,
        settings=digest_of(settings),
        encoder=encoder,
        options=options,
        reading=Reading(range_bytes=parts.PART_BYTES),
        renames=renames,
        skip_bad=skip_bad,
        seq_len=seq_len,
        val_tokens=val_tokens,
        shard_tokens=packing.SHARD_TOKENS,
        dedup=dedup,
        cleans=dedup or decontaminator is not None,
    )
    conversion = _Conversion(job, record, inputs, sources, draw, draw_tokens, decontaminator, progress)

    if finished := conversion.finished():
        return finished
    existed = Path(out).exists()
    with output.locked(out):
        if finished := conversion.finished():  # Another may have ended meanwhile.
            return finished
        output.begin(job, lambda count: _inputs_digest(sources[:count]))
        try:
            return conversion.run(workers, scheduler)
        except output.Occupied:
            raise
        except UserError:
            output.discard_if_small(job, keep_folder=existed)
            raise


def place_of(out: str | Path) -> str:
    """Check the value of --out, and return it as a path or as an address in a bucket."""
    if not storage.is_remote(str(out)):
        return str(atomic.user_path(out))
    if storage.is_web(str(out)):
        raise UserError(f"--out {out}: give a folder, or an s3://, gs:// or az:// address.")
    return str(out).rstrip("/")


def inputs_outside(out: str, arguments: Sequence[str], **options: Any) -> Inputs:
    """Find the input files, without those that the conversion itself has written among them."""
    if not storage.in_bucket(out):
        return find_inputs(arguments, outside=Path(out), **options)
    found = find_inputs(arguments, **options)
    found.sources = [each for each in found.sources if not each.file.location.startswith(f"{out}/")]
    found.left_out = [each for each in found.left_out if not each.location.startswith(f"{out}/")]
    if not found.sources:
        raise UserError(f"{out} holds the input. Choose another --out.")
    return found


@dataclass
class _Conversion:
    job: Job
    tokenizer: manifest.TokenizerRecord
    inputs: Inputs
    sources: Sequence[Source]  # in the order in which they are read
    draw: Draw | None
    draw_tokens: Mapping[str, float] | None
    decontaminator: Decontaminator | None
    progress: Progress

    def finished(self) -> Manifest | None:
        """Return the manifest if the folder holds this conversion, finished. Refuse if it holds another."""
        out = self.job.out
        found = manifest.read_manifest(out)
        if found is None:
            return None
        if found.settings_digest != self.job.settings:
            raise output.occupied(out, "a conversion with another tokenizer, length or other settings")
        if found.inputs_digest != _inputs_digest(self.sources):
            raise output.occupied(out, "a conversion with other inputs")
        as_it_was = replace(self.job, reading=found.reading)
        wholes = parts.whole_slices(as_it_was, self.sources, self.draw_tokens)
        if edited := changes.first_edited(as_it_was, wholes, found.contents):
            raise output.occupied(out, f"a conversion with other inputs: {edited} has changed since")
        open_folder(out, None)  # raises if the folder has lost shards
        output.delete_folder(self.job.scratch.folder, Workers())
        return found

    def run(self, cores: int | None, scheduler: str | None) -> Manifest:
        job = self.job
        if cores is None:
            cores = 1 if scheduler else usable_cores()
        divided = parts.divide(job, parts.whole_slices(job, self.sources, self.draw_tokens))
        # A process takes seconds to start, so a small input gets none.
        processes = min(cores, round(sum(part.size for part in divided) / parts.PART_BYTES))
        with started(processes, scheduler) as workers:
            changes.check_stored_parts(job, divided, workers)
            read = read_all(job, divided, workers, cores, self.progress)
            result = self._write(read, workers)
            storage.write_bytes(
                storage.join(job.out, manifest.TOKENIZER_FILE), job.encoder.backend.to_str().encode()
            )
            text = json.dumps(result.model_dump(), indent=1) + "\n"
            storage.write_bytes(storage.join(job.out, manifest.FILE), text.encode())
            output.delete_folder(job.scratch.folder, workers)
        self.progress(1.0, read.tally.stream_tokens(job.added_tokens))
        return result

    def _write(self, read: Read, workers: Workers) -> Manifest:
        """Take the steps from the blocks to the shards and the list of files, and return the manifest."""
        job = self.job
        tally = read.tally
        outcome.check_size(job, tally)
        later = self._scratch_for(read.blocks, workers)
        duplicated = None if job.dedup else cleaning.duplicated_share(job.scratch, read.blocks, workers)
        cleaned = cleaning.Result(read.blocks)
        if job.cleans:
            cleaned = cleaning.clean(job, later, read.blocks, self.decontaminator, workers)
            tally.merge(cleaned.tally)
            outcome.check_size(job, tally)

        segments = numbered_segments(cleaned.blocks)
        totals = {name: counts.stream_tokens(job.added_tokens) for name, counts in tally.domains.items()}
        held_out = later.once(
            "held-out.json", holdout.HeldOut, partial(holdout.choose, job, segments, totals, workers)
        )

        def report(fraction: float) -> None:
            self.progress(READING_SHARE + (1 - READING_SHARE) * fraction, sum(totals.values()))

        domains = writing.write_shards(job, later, tally, segments, held_out, workers, report)
        rows = (
            row for each in workers.map(partial(fates.load_rows, job.scratch), cleaned.blocks) for row in each
        )
        unread = [each for number, each in enumerate(self.sources) if number not in read.with_records]
        fates.write_list(job.out, self.inputs.left_out, rows, unread, is_draw=self.draw is not None)

        result = Manifest(
            seq_len=job.seq_len,
            tokenizer=self.tokenizer,
            domains=domains,
            files=len(self.sources),
            empty_records=tally.empty_records,
            bad_records=tally.bad_records,
            notes=[*outcome.notes_on_records(job, tally), *outcome.notes(job, tally, self.inputs, domains)],
            settings_digest=job.settings,
            inputs_digest=_inputs_digest(self.sources),
            contents=read.contents,
            reading=job.reading,
            held_out_is_unseen=True,
            duplicated=duplicated,
            cleaning=cleaned.record,
        )
        if isinstance(job.encoder, ChatEncoder):
            result.chat = job.encoder.chat_record()
        if self.decontaminator:
            result.notes += [
                f"{count:,} items of {name} are too short to tell from ordinary text, and were not sought."
                for name, count in self.decontaminator.unfindable.items()
            ]
        if self.draw:
            result.notes += outcome.notes_on_shares(job, tally, domains, self.draw.shares, self.draw.tokens)
            _set_shares(result, self.draw)
        return result

    def _scratch_for(self, blocks: Sequence[Block], workers: Workers) -> Scratch:
        """The folder for all that is made of these blocks. What an earlier try made of other blocks is deleted."""
        scratch = self.job.scratch
        later = scratch.within("later")
        digest = digest_of([block.name for block in blocks])
        if scratch.get("blocks.json", str) != digest:
            storage.delete(scratch.place("blocks.json"))
            output.delete_folder(later.folder, workers)
            output.delete_shards(self.job.out, workers)
            scratch.save("blocks.json", str, digest)
        return later


def _domain_tokens(
    draw: Draw, sources: Sequence[Source], options: ReadOptions, val_tokens: int | None
) -> Mapping[str, float]:
    """Return how many tokens a draw reads of each domain, with those that it will hold out."""
    if draw.tokens is None:
        return dict.fromkeys(draw.shares, math.inf)
    shares = draw.shares
    if not options.domain_field:
        present = {source.domain for source in sources}
        shares = {name: share for name, share in shares.items() if name in present}
    tokens = {name: round(draw.tokens * share / sum(shares.values())) for name, share in shares.items()}
    return {name: each + most_held_out(val_tokens, each) for name, each in tokens.items()}


def _settings(
    options: ReadOptions, draw: Draw | None, sources: Sequence[Source], encoder: Encoder
) -> list[Any]:
    """List what decides the tokens. Folders store its digest, so a new setting may be listed only where it is set."""
    reading = asdict(options)
    if options.quoting != "none":  # "csv" only settles a doubt, so a conversion that stopped at one may go on
        del reading["quoting"]
    drawn = None
    if draw:
        drawn = [asdict(draw), [source.domain for source in sources]]
    settings: list[Any] = [reading, drawn]
    if isinstance(encoder, ChatEncoder):
        settings += [encoder.template.source, encoder.options.settings()]
    if encoder.special_tokens:
        settings.append("special tokens")
    return settings


def _inputs_digest(sources: Sequence[Source]) -> str:
    return digest_of([[source.file.stamp, source.domain, source.format] for source in sources])


def _set_shares(result: Manifest, draw: Draw) -> None:
    """Give the domains that have rows to train on their shares of the draw, scaled to add up to 1."""
    trained = {name: domain for name, domain in result.domains.items() if domain.train.rows}
    total = sum(draw.shares.get(name, 0) for name in trained)
    if total:
        for name, domain in trained.items():
            domain.share = draw.shares.get(name, 0) / total

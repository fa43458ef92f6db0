"""The conversion of text or chat, in any supported format, to a folder of MDS shards."""

import json
import math
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from itertools import accumulate
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from apex_composer.compat.transformers import load_tokenizer
from apex_composer.data.convert import outcome
from apex_composer.data.convert.holdout import most_held_out
from apex_composer.data.convert.intake import InputChangedError, Intake
from apex_composer.data.convert.journal import Journal
from apex_composer.data.convert.packing import write_joint_index
from apex_composer.data.read.conversations import ChatOptions
from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.read.inputs import Inputs, Source, find_inputs
from apex_composer.data.read.kinds import choose_chat, uses_tools
from apex_composer.data.shards import manifest
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.shards.manifest import Manifest
from apex_composer.data.tokenize.chat import ChatEncoder
from apex_composer.data.tokenize.text import Encoder, usable_cores
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.files import atomic, storage
from apex_composer.files.storage import digest_of

SNAPSHOT_SECONDS = 5.0

# Called with the fraction of the work that is done, and the tokens so far.
Progress = Callable[[float, int], None]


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
    text_field: str | None = None,
    chat: ChatOptions | None = None,
    domain_field: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    quoting: str | None = None,
    special_tokens: bool = False,
    skip_bad: bool = False,
    draw: Draw | None = None,
    progress: Progress | None = None,
) -> Manifest:
    """Tokenise `inputs` into `out/train` and `out/val`, and return the manifest.

    The same call resumes an interrupted conversion, and does nothing to a finished one. With neither `text_field`
    nor `chat`, the first records show whether the input is text or chat.
    """
    if storage.is_remote(str(out)):
        raise UserError(f"--out {out}: convert into a local folder, then copy that with `aws s3 sync`.")
    out = atomic.user_path(out)
    found = inputs if isinstance(inputs, Inputs) else find_inputs(inputs, format=format, outside=out)
    sources = found.sources
    if len(sources) > manifest.MOST_FILES:
        raise UserError(
            f"The input has {len(sources):,} files, and a conversion takes at most {manifest.MOST_FILES:,}. "
            "Join them into JSON Lines files."
        )
    options = ReadOptions(text_field or "text", domain_field, encoding, quoting)
    chat = chat if draw else choose_chat(sources, options, chat, text_field)
    draw_tokens = None
    if draw:
        # Small files first, so that the large ones make up for what those lack.
        sources = sorted(sources, key=lambda source: source.file.size or 0)
        draw_tokens = _domain_tokens(draw, sources, options, val_tokens)
    loaded = load_tokenizer(tokenizer)
    chat_encoder = chat and ChatEncoder(loaded, chat, special_tokens, uses_tools(sources, options, chat))
    encoder = chat_encoder or Encoder(loaded, special_tokens)
    record = encoder.record()
    drawn = [asdict(draw), [source.domain for source in sources]] if draw else None
    settings = digest_of([record.fingerprint, seq_len, val_tokens, *_settings(options, drawn, encoder)])
    journal = Journal(out, encoder, seq_len, val_tokens)
    intake = Intake(sources, options, journal, draw_tokens, draw.renames if draw else {}, skip_bad)

    if finished := _finished_conversion(out, settings, intake):
        return finished
    existed = out.exists()
    with _locked(out):
        if finished := _finished_conversion(out, settings, intake):  # Another may have ended meanwhile.
            return finished
        _resume(intake, settings)
        try:
            intake.run(workers or usable_cores(), _after_record(intake, settings, progress))
            outcome.check_size(journal)
            journal.finish()
            outcome.check_rows(journal)
        except InputChangedError as error:
            rendered = ", or of its rows as another release rendered them" * bool(chat)
            raise _taken(out, f"an unfinished conversion of an earlier state of {error}{rendered}") from None
        except UserError:
            if not any(writer.train.shards for writer in journal.domains.values()):
                _remove_unfinished(out, existed)  # little is lost, and the next try may have other settings
            raise
        result = Manifest(
            seq_len=seq_len,
            tokenizer=record,
            chat=chat_encoder.chat_record() if chat_encoder else None,
            domains={name: journal.domains[name].counts for name in sorted(journal.domains)},
            files=len(sources),
            empty_records=journal.position.empty_records,
            bad_records=journal.position.bad_records,
            notes=[
                *outcome.notes_on_records(journal),
                *outcome.notes(journal, found),
                *(outcome.notes_on_shares(journal, draw.shares, draw.tokens) if draw else ()),
            ],
            settings_digest=settings,
            inputs_digest=_inputs_digest(sources),
            contents=dict(sorted(journal.position.contents.items())),
            reading=journal.reading,
        )
        _write_manifest(journal, result, draw)
    if progress:
        progress(1.0, journal.tokens)
    return result


def _domain_tokens(
    draw: Draw, sources: Sequence[Source], options: ReadOptions, val_tokens: int | None
) -> Mapping[str, float]:
    if draw.tokens is None:
        return dict.fromkeys(draw.shares, math.inf)
    present = set(draw.shares) if options.domain_field else {source.domain for source in sources}
    shares = {name: share for name, share in draw.shares.items() if name in present}
    tokens = {name: round(draw.tokens * share / sum(shares.values())) for name, share in shares.items()}
    return {name: each + most_held_out(val_tokens, each) for name, each in tokens.items()}


def _settings(options: ReadOptions, drawn: list[Any] | None, encoder: Encoder) -> list[Any]:
    """List what decides the tokens. Folders store its digest, so a new setting may be listed only where it is set."""
    reading = asdict(options)
    if options.quoting != "none":  # "csv" only settles a doubt, so a conversion that stopped at one may go on
        del reading["quoting"]
    settings: list[Any] = [reading, drawn]
    if isinstance(encoder, ChatEncoder):
        settings += [encoder.template.source, encoder.options.settings()]
    return settings + ["special tokens"] * encoder.special_tokens


def _inputs_digest(sources: Sequence[Source]) -> str:
    return digest_of([[source.file.stamp, source.domain, source.format] for source in sources])


def _finished_conversion(out: Path, settings: str, intake: Intake) -> Manifest | None:
    found = manifest.read_manifest(str(out))
    if found is None:
        return None
    if found.settings_digest != settings:
        raise _taken(out, "a conversion with another tokenizer, length or other settings")
    if found.inputs_digest != _inputs_digest(intake.sources):
        raise _taken(out, "a conversion with other inputs")
    intake.journal.reading = found.reading
    if edited := intake.first_edited(found.contents):
        raise _taken(out, f"a conversion with other inputs: {edited} has changed since")
    open_folder(str(out), None)  # raises if the folder has lost shards
    shutil.rmtree(out / manifest.WORK_FOLDER, ignore_errors=True)
    return found


def _taken(out: Path, what: str) -> UserError:
    return UserError(f"{out} holds {what}. Choose another --out, or delete that folder.")


@contextmanager
def _locked(out: Path) -> Iterator[None]:
    work = out / manifest.WORK_FOLDER
    with explaining_os_errors(f"{out}: cannot write", "Put that right and run the same command."):
        if out.exists() and not work.exists() and (out.is_file() or any(map(_is_visible, out.iterdir()))):
            raise UserError(f"{out} exists and is not an empty folder. Choose another --out.")
        work.mkdir(parents=True, exist_ok=True)
        try:
            with FileLock(work / "lock", timeout=0):
                if not (work / "lock").exists():  # Its last holder removed it, so it keeps nobody out.
                    raise Timeout(str(work))
                yield
        except Timeout:
            raise UserError(f"{out}: another conversion is writing there now.") from None


def _is_visible(path: Path) -> bool:
    return not path.name.startswith(".") and path.name != "lost+found"


def _resume(intake: Intake, settings: str) -> None:
    """Go back to the last snapshot. Files beyond it may have changed, so that a bad record can be repaired."""
    journal, sources = intake.journal, intake.sources
    if state := journal.restore():
        done = journal.position.source
        if state["settings"] != settings:
            raise _taken(journal.out, "an unfinished conversion of this or other text with other settings")
        if done >= len(sources) or state["inputs"] != _inputs_digest(sources[:done]):
            raise _taken(journal.out, "an unfinished conversion of other inputs")
        contents = journal.position.contents
        for number in [number for number in contents if number > done]:  # These were only read ahead.
            del contents[number]
        if edited := intake.first_edited({n: each for n, each in contents.items() if n < done}):
            raise _taken(journal.out, f"an unfinished conversion of an earlier state of {edited}")
    journal.rewind()


def _after_record(intake: Intake, settings: str, progress: Progress | None) -> Callable[[], None]:
    """A function that reports progress and saves snapshots, spending at most 2% of the time on them."""
    journal, sources = intake.journal, intake.sources
    sized = all(source.file.size is not None for source in sources) and not intake.budget
    before = [0, *accumulate((source.file.size or 0) if sized else 1 for source in sources)]
    next_snapshot, next_report = time.monotonic() + SNAPSHOT_SECONDS, 0.0

    def tick() -> None:
        nonlocal next_snapshot, next_report
        now = time.monotonic()
        if now >= next_snapshot:
            journal.save({"settings": settings, "inputs": _inputs_digest(sources[: journal.position.source])})
            next_snapshot = now + SNAPSHOT_SECONDS * max(1, 10 * (time.monotonic() - now))
        if progress and now >= next_report:
            number, offset = intake.reached
            done = before[number] + (offset if sized else 0)
            progress(done / max(1, before[-1]), journal.tokens)
            next_report = now + 0.2

    return tick


def _write_manifest(journal: Journal, result: Manifest, draw: Draw | None) -> None:
    trained = {name: domain for name, domain in result.domains.items() if domain.train.rows}
    if draw:
        total = sum(draw.shares.get(name, 0) for name in trained)
        for name, domain in trained.items():
            domain.share = draw.shares.get(name, 0) / total if total else None
    writers = [journal.domains[name] for name in result.domains]
    write_joint_index(journal.out / "train", [writer.train for writer in writers])
    write_joint_index(journal.out / "val", [writer.val for writer in writers])
    atomic.write_text(journal.out / manifest.TOKENIZER_FILE, journal.encoder.backend.to_str())
    atomic.write_text(journal.out / manifest.FILE, json.dumps(result.model_dump(), indent=1) + "\n")
    shutil.rmtree(journal.work, ignore_errors=True)


def _remove_unfinished(out: Path, keep_folder: bool) -> None:
    for name in ("train", "val", manifest.WORK_FOLDER):
        shutil.rmtree(out / name, ignore_errors=True)
    if not keep_folder:
        with suppress(OSError):
            out.rmdir()

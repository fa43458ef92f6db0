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
        raise UserError(f"--out {out}: convert into a local folder, then copy that to the bucket.")
    out = atomic.user_path(out)
    if not isinstance(inputs, Inputs):
        inputs = find_inputs(inputs, format=format, outside=out)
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
    settings = digest_of(
        [record.fingerprint, seq_len, val_tokens, *_settings(options, draw, sources, encoder)]
    )
    journal = Journal(out, encoder, seq_len, val_tokens)
    intake = Intake(sources, options, journal, draw_tokens, renames, skip_bad)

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
            changed = str(error)
            if chat:
                changed += ", or of its rows as another release rendered them"
            raise _occupied(out, f"an unfinished conversion of an earlier state of {changed}") from None
        except UserError:
            if not any(writer.train.shards for writer in journal.domains.values()):
                _remove_unfinished(out, existed)  # little is lost, and the next try may have other settings
            raise
        result = Manifest(
            seq_len=seq_len,
            tokenizer=record,
            domains={name: journal.domains[name].counts for name in sorted(journal.domains)},
            files=len(sources),
            empty_records=journal.position.empty_records,
            bad_records=journal.position.bad_records,
            notes=[*outcome.notes_on_records(journal), *outcome.notes(journal, inputs)],
            settings_digest=settings,
            inputs_digest=_inputs_digest(sources),
            contents=dict(sorted(journal.position.contents.items())),
            reading=journal.reading,
        )
        if isinstance(encoder, ChatEncoder):
            result.chat = encoder.chat_record()
        if draw:
            result.notes += outcome.notes_on_shares(journal, draw.shares, draw.tokens)
            _set_shares(result, draw)
        _write_manifest(journal, result)
    if progress:
        progress(1.0, journal.tokens)
    return result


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


def _finished_conversion(out: Path, settings: str, intake: Intake) -> Manifest | None:
    """Return the manifest if `out` holds this conversion, finished. Refuse if it holds another."""
    found = manifest.read_manifest(str(out))
    if found is None:
        return None
    if found.settings_digest != settings:
        raise _occupied(out, "a conversion with another tokenizer, length or other settings")
    if found.inputs_digest != _inputs_digest(intake.sources):
        raise _occupied(out, "a conversion with other inputs")
    intake.journal.reading = found.reading
    if edited := intake.first_edited(found.contents):
        raise _occupied(out, f"a conversion with other inputs: {edited} has changed since")
    open_folder(str(out), None)  # raises if the folder has lost shards
    shutil.rmtree(out / manifest.WORK_FOLDER, ignore_errors=True)
    return found


def _occupied(out: Path, what: str) -> UserError:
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
    journal = intake.journal
    sources = intake.sources
    if state := journal.restore():
        done = journal.position.source
        if state["settings"] != settings:
            raise _occupied(journal.out, "an unfinished conversion of this or other text with other settings")
        if done >= len(sources) or state["inputs"] != _inputs_digest(sources[:done]):
            raise _occupied(journal.out, "an unfinished conversion of other inputs")
        contents = journal.position.contents
        for number in [number for number in contents if number > done]:  # These were only read ahead.
            del contents[number]
        if edited := intake.first_edited({n: each for n, each in contents.items() if n < done}):
            raise _occupied(journal.out, f"an unfinished conversion of an earlier state of {edited}")
    journal.rewind()


def _after_record(intake: Intake, settings: str, progress: Progress | None) -> Callable[[], None]:
    """Return a function that reports progress and saves snapshots, spending at most 2% of the time on them."""
    journal = intake.journal
    sources = intake.sources
    # Progress is counted in bytes if all files are read whole and their sizes are known, and else in files.
    in_bytes = all(source.file.size is not None for source in sources) and not intake.quota
    before = list(range(len(sources) + 1))
    if in_bytes:
        before = [0, *accumulate(source.file.size or 0 for source in sources)]
    next_snapshot = time.monotonic() + SNAPSHOT_SECONDS
    next_report = 0.0

    def tick() -> None:
        nonlocal next_snapshot, next_report
        now = time.monotonic()
        if now >= next_snapshot:
            journal.save({"settings": settings, "inputs": _inputs_digest(sources[: journal.position.source])})
            next_snapshot = now + SNAPSHOT_SECONDS * max(1, 10 * (time.monotonic() - now))
        if progress and now >= next_report:
            number, offset = intake.reached
            done = before[number]
            if in_bytes:
                done += offset
            progress(done / max(1, before[-1]), journal.tokens)
            next_report = now + 0.2

    return tick


def _set_shares(result: Manifest, draw: Draw) -> None:
    """Give the domains that have rows to train on their shares of the draw, scaled to add up to 1."""
    trained = {name: domain for name, domain in result.domains.items() if domain.train.rows}
    total = sum(draw.shares.get(name, 0) for name in trained)
    if total:
        for name, domain in trained.items():
            domain.share = draw.shares.get(name, 0) / total


def _write_manifest(journal: Journal, result: Manifest) -> None:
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

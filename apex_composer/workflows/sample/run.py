"""The steps of `sample`. Each batch is stored as it arrives, so the same command goes on after a kill."""

import json
import logging
import shutil
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict
from functools import partial
from itertools import count
from pathlib import Path

import torch
from filelock import FileLock, Timeout

from apex_composer.data.convert.candidates import most_held_out
from apex_composer.data.read.progress import progress_bar
from apex_composer.data.shards.folder import open_folder
from apex_composer.data.shards.manifest import DEFAULT_DOMAIN, FILE, WORK_FOLDER, read_manifest
from apex_composer.errors import UserError, explaining_os_errors
from apex_composer.evaluation.own_text.rows import Conversations, Text, Writer
from apex_composer.evaluation.own_text.shards import OwnShards
from apex_composer.evaluation.prompts import context_of
from apex_composer.files.atomic import is_vacant, user_path, write_text
from apex_composer.files.storage import digest_of, is_remote
from apex_composer.workflows.models import Subject, opened
from apex_composer.workflows.sample.batches import Batch, Order, loaded_writer, on_every_gpu
from apex_composer.workflows.sample.server import ServerWriter

log = logging.getLogger(__name__)

LEAST_ROOM = 8  # tokens for a question and its answer
MOST_UNUSABLE = 256  # So many tries without a usable row mean that the model cannot write one.


def sample(
    model: str,
    *,
    tokens: int,
    seq_len: int,
    out: str | Path,
    val_tokens: int | None = None,
    batch_size: int = 32,
    seed: int = 0,
    chat: bool | None = None,
    pack: bool = False,
    server: str | None = None,
) -> None:
    """Write at least `tokens` of a model's own text to `out/train`, and `val_tokens` more to `out/val`."""
    if is_remote(str(out)):
        raise UserError(f"--out {out}: sample into a local folder, then copy that to the bucket.")
    out = user_path(out)
    val_tokens = most_held_out(val_tokens, tokens)
    order = Order(seq_len, batch_size, seed, chat, pack)
    with opened([model]) as [subject]:
        kind = order.kind(subject)
        _check(subject, kind, order)
        origin = digest_of([subject.identity(), server is not None, asdict(order)])
        settings = digest_of([origin, tokens, val_tokens])
        if _is_finished(out, settings):
            return
        writer = None
        if server is not None:
            eos_ids = subject.source.eos_ids
            if kind.chat:
                eos_ids = [kind.chat.end_of_turn, *eos_ids]
            writer = ServerWriter(server, model, kind.encoder, eos_ids)
        log.info("Sampling %s from the model %s.", "conversations" if kind.chat else "text", model)
        with _work_folder(out, origin) as work, progress_bar("Sampling", "tokens") as report:
            if _is_finished(out, settings):  # Another command may have ended meanwhile.
                return
            shards = OwnShards(out, DEFAULT_DOMAIN, kind.encoder, seq_len, kind.chat)
            new_batches = partial(_new_batches, subject, kind, order, writer)
            with closing(_stored_and_new(work, new_batches)) as batches:
                draw = _Draw(batches, order, lambda done: report(min(1, done / (tokens + val_tokens)), done))
                shards.write("val", draw.held_out(val_tokens))
                shards.write("train", draw.take(tokens))
            shards.finish(settings, [f"The model wrote this itself, with seed {seed}."])


def _check(subject: Subject, kind: Text | Conversations, order: Order) -> None:
    context = context_of(subject.source.config)
    if order.seq_len > context:
        raise UserError(
            f"--seq-len is {order.seq_len:,}, and {subject.name} takes at most {context:,} tokens."
        )
    if kind.chat and order.seq_len < kind.overhead + LEAST_ROOM:
        raise UserError(
            f"--seq-len {order.seq_len} leaves no room for a conversation: the chat template takes {kind.overhead} "
            "tokens. Raise it."
        )
    if order.pack and not kind.chat:
        raise UserError(
            f"--pack is for conversations, and {subject.name} writes text. Remove it, or add --chat."
        )


class _Draw:
    """Hands out the batches' rows in order, without copies of those that are held out."""

    def __init__(self, batches: Iterator[Batch], order: Order, report: Callable[[int], None]) -> None:
        self._order = order
        self._report = report
        self._held_out: set[tuple[int, ...]] = set()
        self._rows = self._usable(batches)
        self._tokens = 0

    def held_out(self, tokens: int) -> Iterator[list[int]]:
        for row in self.take(tokens):
            self._held_out.add(tuple(row))
            yield row

    def take(self, tokens: int) -> Iterator[list[int]]:
        end = self._tokens + tokens
        while self._tokens < end:
            row = next(self._rows)
            self._tokens += len(row)
            self._report(self._tokens)
            yield row

    def _usable(self, batches: Iterator[Batch]) -> Iterator[list[int]]:
        tried = 0
        for batch in batches:
            tried += self._order.batch_size
            for row in batch:
                if tuple(row) not in self._held_out:
                    tried = 0
                    yield row
            if tried >= MOST_UNUSABLE:
                raise UserError(
                    f"None of the model's last {tried} tries was usable. A row must differ from the held-out ones, "
                    "and a conversation needs an answer and a question that ends within half of --seq-len. "
                    "Raise that, or try --no-chat, in another --out."
                )


def _new_batches(
    subject: Subject, kind: Text | Conversations, order: Order, writer: Writer | None, first: int
) -> Generator[Batch, None, None]:
    if writer is None and torch.cuda.device_count() > 1:
        yield from on_every_gpu(subject.place, order, first)
        return
    writer = writer or loaded_writer(subject, kind)
    for number in count(first):
        yield order.batch(kind, writer, number)


def _stored_and_new(
    work: Path, new_batches: Callable[[int], Generator[Batch, None, None]]
) -> Generator[Batch, None, None]:
    """Yield the batches that `work` holds, and then new ones, which are stored there first."""
    first = 0
    while (file := work / f"batch-{first}.json").exists():
        try:
            batch = json.loads(file.read_bytes())
        except ValueError:
            raise UserError(f"{file} is damaged. Delete it, and run the same command.") from None
        yield batch
        first += 1
    with closing(new_batches(first)) as batches:
        for number, batch in enumerate(batches, first):
            write_text(work / f"batch-{number}.json", json.dumps(batch, separators=(",", ":")))
            yield batch


def _is_finished(out: Path, settings: str) -> bool:
    if out.is_file():
        raise UserError(f"{out} is a file. Choose another --out.")
    found = read_manifest(str(out))
    if found is None:
        return False
    if found.settings_digest != settings:
        raise UserError(f"{out} holds other shards. Choose another --out, or delete that folder.")
    open_folder(str(out), None)  # raises if the folder has lost shards
    shutil.rmtree(out / WORK_FOLDER, ignore_errors=True)
    return True


@contextmanager
def _work_folder(out: Path, origin: str) -> Iterator[Path]:
    """Lock `out`, and yield the folder for its batches. `origin` is a hash of all that decides their rows."""
    work = out / WORK_FOLDER
    marker = work / "sample.txt"
    with explaining_os_errors(f"{out}: cannot write", "Put that right and run the same command."):
        if not (marker.exists() or is_vacant(out) or (list(out.iterdir()) == [work] and is_vacant(work))):
            raise UserError(f"{out} exists and is not an empty folder. Choose another --out.")
        work.mkdir(parents=True, exist_ok=True)
        marker.touch()
        try:
            lock = FileLock(work / "lock").acquire(timeout=0)
        except Timeout:
            raise UserError(f"{out}: another command is writing there now.") from None
        with lock:
            if not any(work.glob("batch-*.json")):
                write_text(marker, origin)
            elif marker.read_text(encoding="utf-8") != origin:
                raise UserError(
                    f"{out} holds an unfinished sample of another model, or with other flags. Choose another --out, "
                    "or delete that folder."
                )
            if not (out / FILE).exists():
                for split in ("train", "val"):  # The shards of a command that was killed are written again.
                    shutil.rmtree(out / split, ignore_errors=True)
            yield work
            shutil.rmtree(work, ignore_errors=True)

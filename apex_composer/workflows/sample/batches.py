"""Having numbered batches written: by a server, by this process, or by a process on each GPU."""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from itertools import count

import torch

from apex_composer.errors import RunFailed, UserError
from apex_composer.evaluation.own_text.drawing import ModelWriter
from apex_composer.evaluation.own_text.rows import Conversations, Text, Writer, own_kind
from apex_composer.training.model.extension import learnt_tokens
from apex_composer.workflows.models import Subject, opened

Batch = list[list[int]]


@dataclass(frozen=True)
class Order:
    """With the model, this decides the rows of every batch, whichever process writes it."""

    seq_len: int
    batch_size: int
    seed: int
    chat: bool | None
    pack: bool

    def kind(self, subject: Subject) -> Text | Conversations:
        return own_kind(subject.source.tokenizer, subject.source.eos_ids, chat=self.chat, pack=self.pack)

    def batch(self, kind: Text | Conversations, writer: Writer, number: int) -> Batch:
        try:
            return kind.rows(writer, self.batch_size, self.seq_len, f"{self.seed} {number}")
        except torch.OutOfMemoryError:
            raise UserError(
                f"{self.batch_size} rows of {self.seq_len:,} tokens do not fit the GPU. Lower --batch-size."
            ) from None


def loaded_writer(subject: Subject, kind: Text | Conversations) -> ModelWriter:
    try:
        return ModelWriter(subject.load(), learnt_tokens(subject.place, kind.encoder.vocab_size))
    except torch.OutOfMemoryError:
        raise UserError(
            f"{subject.name} does not fit one GPU. Serve it on several, and pass --server."
        ) from None


def on_every_gpu(place: str, order: Order, first: int) -> Iterator[Batch]:
    """Yield the batches from number `first` on, without end. Each GPU has a process, as Python sets the pace."""
    context = multiprocessing.get_context("forkserver")
    with ExitStack() as stack:
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, context, _take_gpu, (gpu,)))
            for gpu in range(torch.cuda.device_count())
        ]
        pending: deque[Future[Batch]] = deque()
        try:
            for number in count(first):
                pending.append(workers[number % len(workers)].submit(_batch_in_worker, place, order, number))
                if len(pending) == len(workers):
                    yield pending.popleft().result()
        except BrokenExecutor:
            raise RunFailed(
                "The process of one GPU was killed, perhaps for lack of memory. The same command goes on."
            ) from None


def _take_gpu(gpu: int) -> None:
    torch.cuda.set_device(gpu)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    """A worker whose parent was killed would hold its GPU for ever."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _batch_in_worker(place: str, order: Order, number: int) -> Batch:
    return order.batch(*_loaded_in_worker(place, order), number)


@cache
def _loaded_in_worker(place: str, order: Order) -> tuple[Text | Conversations, Writer]:
    with opened([place]) as [subject]:
        kind = order.kind(subject)
        return kind, loaded_writer(subject, kind)

"""A text cut into passages that fit a row under each of several tokenizers.

A row is then the same text for every model, with the same context, and all of its bytes are predicted.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np

from apex_composer.data.convert.packing import write_chat_shard, write_index
from apex_composer.data.read.documents import ReadOptions
from apex_composer.data.shards import manifest
from apex_composer.data.shards.rows import Row
from apex_composer.data.tokenize.text import Encoder
from apex_composer.evaluation.held_out import HeldOut, texts_by_domain
from apex_composer.files.atomic import new_folder

# A tokenizer, and the length of the rows that its model trains on.
Reader = tuple[Encoder, int]

_CHARACTERS_A_TOKEN = 12  # at most, in ordinary text


def read_passages(
    inputs: Sequence[str], readers: Sequence[Reader], most: int, options: ReadOptions
) -> dict[str, list[str]]:
    """Each domain's first `most` passages. `inputs` are as for `convert`."""
    passages = {}
    for domain, texts in texts_by_domain(inputs, options).items():
        pieces = chain.from_iterable(cut(text, readers) for text in texts if text.strip())
        passages[domain] = list(islice(pieces, most))
    return passages


def cut(text: str, readers: Sequence[Reader]) -> Iterator[str]:
    """Cut `text` into passages that fit every reader's row. Each ends before a space if its second half has one."""
    window = _CHARACTERS_A_TOKEN * min(seq_len for _, seq_len in readers)
    start = 0
    while start < len(text):
        piece = text[start : start + window]
        end = len(piece)
        while True:
            middle = end // 2 + 1
            last_word = re.search(r"\s\S*$", piece[middle : end + 1])
            if last_word and start + end < len(text):
                end = middle + last_word.start()
            fitting = min(_fitting(piece[:end], reader) for reader in readers)
            if fitting >= end or end == 1:
                break
            end = max(1, fitting)
        yield piece[:end]
        start += end


def _fitting(text: str, reader: Reader) -> int:
    """How many of the characters fit a row, after the token that begins it."""
    encoder, seq_len = reader
    offsets = encoder.backend.encode(text, add_special_tokens=False).offsets
    room = seq_len - 1
    if len(offsets) <= room:
        return len(text)
    return min(offsets[room][0], len(text) - 1)


def passage_rows(domains: Mapping[str, Sequence[str]], encoder: Encoder) -> HeldOut:
    """Each domain's passages as rows, one in each."""
    return HeldOut(
        {name: [passage_row(each, encoder) for each in passages] for name, passages in domains.items()}
    )


def passage_row(passage: str, encoder: Encoder) -> Row:
    ids = encoder.backend.encode(passage, add_special_tokens=False).ids
    loss_mask = np.array([0, *[1] * len(ids)], np.uint8)
    return Row(np.array([*_opening(encoder), *ids], np.int64), np.zeros(1, np.int64), loss_mask)


def _opening(encoder: Encoder) -> list[int]:
    """The token before a passage, from which its first is predicted."""
    return encoder.bos[:1] or [encoder.eos]


def write_passages(out: Path, sets: Mapping[str, Sequence[str]], reader: Reader) -> None:
    """Write a folder of shards whose `train` split has a domain for each set, and a row for each passage."""
    encoder, seq_len = reader
    domains = {name: manifest.Domain(folder=str(number)) for number, name in enumerate(sets)}
    with new_folder(out) as folder:
        for name, domain in domains.items():
            rows = []
            for passage in sets[name]:
                ids = np.array(encoder.backend.encode(passage, add_special_tokens=False).ids, np.int32)
                rows.append(np.array([*_opening(encoder), *~ids], np.int32))
            if rows:
                place = folder / "train" / domain.folder
                shard = write_chat_shard(str(place / "shard.00000.mds"), rows, seq_len, pack=False)
                write_index(str(place), [shard.entry])
                domain.train = shard.counts
        record = manifest.Manifest(
            seq_len=seq_len,
            tokenizer=encoder.record(),
            domains=domains,
            files=0,
            empty_records=0,
            bad_records=0,
            notes=["Passages of held-out text, one in each row."],
            settings_digest="",
            inputs_digest="",
        )
        (folder / manifest.FILE).write_text(record.model_dump_json(indent=1), encoding="utf-8")

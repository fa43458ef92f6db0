"""Writing inputs and reading shards without the code under test."""

import bz2
import csv
import errno
import gzip
import io
import json
import lzma
import math
import os
from contextlib import nullcontext
from itertools import count
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zstandard
from streaming import LocalDataset, MDSWriter

from apex_composer.data.convert import writing
from apex_composer.data.convert.pipeline import convert
from apex_composer.files import atomic
from tests.tiny import made_up_text, tiny_tokenizer

BOS, EOS = 0, 1
TOKENIZER = tiny_tokenizer()


def documents(count, words=30, seed=0):
    return [f"{seed} {number} " + made_up_text(1000 * seed + number, words) for number in range(count)]


def ids_of(text):
    return TOKENIZER(text, add_special_tokens=False, split_special_tokens=True).input_ids


def stream_of(texts):
    return [token for text in texts for token in [BOS, *ids_of(text), EOS]]


def jsonl(texts, field="text"):
    return "".join(
        json.dumps({field: text, "id": n}, ensure_ascii=False) + "\n" for n, text in enumerate(texts)
    )


def table(texts, delimiter=",", header=("id", "text")):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator="\n").writerows([header, *enumerate(texts)])
    return out.getvalue()


def parquet(texts, field="text"):
    out = io.BytesIO()
    pq.write_table(pa.table({"id": range(len(texts)), field: texts}), out, row_group_size=3)
    return out.getvalue()


def arrow(texts):
    out, rows = io.BytesIO(), pa.table({"text": texts})
    with pa.ipc.new_stream(out, rows.schema) as writer:
        writer.write_table(rows, max_chunksize=3)
    return out.getvalue()


FORMATS = {
    "jsonl": lambda texts: jsonl(texts).encode(),
    "json": lambda texts: json.dumps([{"text": text} for text in texts], indent=1).encode(),
    "csv": lambda texts: table(texts).encode(),
    "tsv": lambda texts: table(texts, "\t").encode(),
    "parquet": parquet,
    "arrow": arrow,
}


def _in_two(compress):
    return lambda data: compress(data[: len(data) // 2]) + compress(data[len(data) // 2 :])


# Each in two frames, as parallel compressors write them.
COMPRESSIONS = {
    "": lambda data: data,
    ".gz": _in_two(gzip.compress),
    ".zst": _in_two(zstandard.compress),
    ".xz": _in_two(lambda data: lzma.compress(data, preset=0)),
    ".bz2": _in_two(bz2.compress),
}


def save(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def full_rows_only():
    """Inside it a conversion drops its short last rows, so that a test can stack all rows in a tensor."""
    return mock.patch.object(writing, "SHORTEST_ROW", math.inf)


def shards_of(folder, model_dir, seq_len=16, val_tokens=0, short_rows=False, **domains):
    """Converts each domain's texts, and returns the folder's path."""
    inputs = [
        f"{name}={save(Path(f'{folder}-{name}.jsonl'), jsonl(texts))}" for name, texts in domains.items()
    ]
    with nullcontext() if short_rows else full_rows_only():
        convert(inputs, tokenizer=str(model_dir), seq_len=seq_len, out=folder, val_tokens=val_tokens)
    return str(folder)


def rows_in(folder):
    """Through `streaming`'s own reader."""
    return (
        [sample["tokens"].tolist() for sample in LocalDataset(str(folder))] if Path(folder).exists() else []
    )


def tokens_in(folder):
    return [token for row in rows_in(folder) for token in row]


def texts_in(folder):
    """The documents that are whole, since the last may have lost its end."""
    texts, current = [], []
    for token in tokens_in(folder):
        current.append(token)
        if token == EOS:
            assert current[0] == BOS
            texts.append(TOKENIZER.decode(current[1:-1], clean_up_tokenization_spaces=False))
            current = []
    return texts


def files_in(folder):
    return {
        str(path.relative_to(folder)): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


def foreign(folder, rows, dtype, encoding="bytes", compression=None, **other_columns):
    """Shards as llm-foundry and LLM-Shearing write them."""
    columns = {"tokens": encoding, **dict.fromkeys(other_columns, "str")}
    with MDSWriter(out=str(folder), columns=columns, compression=compression, size_limit=2048) as writer:
        for row in rows:
            tokens = np.array(row, dtype)
            writer.write({"tokens": tokens.tobytes() if encoding == "bytes" else tokens, **other_columns})
    return str(folder)


def upload(folder, url):
    import boto3

    bucket, _, prefix = url.removeprefix("s3://").partition("/")
    client = boto3.Session().client("s3")
    for name, data in files_in(folder).items():
        client.put_object(Bucket=bucket, Key=f"{prefix}/{name}", Body=data)
    return url


def interrupt_at_write(patch, number, interrupt):
    """Just before the `number`th file would have come into place."""
    calls, move = count(1), atomic.move_into_place
    patch(atomic, "move_into_place", lambda *paths: interrupt() if next(calls) == number else move(*paths))


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

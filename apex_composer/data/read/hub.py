"""Streaming a Hugging Face data set, whose address is `hf:NAME[:CONFIG[:SPLIT]]`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from apex_composer.errors import UserError

PREFIX = "hf:"


def count_files(address: str) -> int:
    with _opened(address) as data:
        return data.n_shards


def rows(address: str, part: tuple[int, int]) -> Iterator[Any]:
    """Yield the rows of every `count`th file from the `index`th on, where `part` is (index, count)."""
    index, count = part
    with _opened(address) as data:
        if count == 1:
            yield from data
        else:
            yield from data.shard(count, index, contiguous=False)


@contextmanager
def _opened(address: str) -> Iterator[Any]:
    try:
        import datasets
    except ImportError:
        raise UserError(f"{address}: hub data sets need `pip install datasets`.") from None
    datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False  # it would report to a host that nobody named
    name, _, rest = address.removeprefix(PREFIX).partition(":")
    config, _, split = rest.partition(":")
    try:
        yield datasets.load_dataset(name, config or None, split=split or "train", streaming=True)
    except Exception as error:  # the library and its file systems share no base class
        raise UserError(f"{address}: {error}\nThe form is hf:NAME[:CONFIG[:SPLIT]].") from error

"""Reading any input in such an order that a reader who stops early has an even sample of all of it.

Plain JSON Lines are entered at many places, by `spread.py`. Anything else has to be read to its end.
"""

import math
import pickle
import sqlite3
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeVar

from apex_composer.data.read import hub
from apex_composer.data.read.fields import BadRecord
from apex_composer.data.read.formats import ReadOptions
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.records import Fault, Found, read_records
from apex_composer.data.read.spread import Spread, spread_over
from apex_composer.errors import UserError

T = TypeVar("T")

# The order depends on these two and on the keys, so a change needs a new version of the conversion's snapshot.
MOST_WHOLE_BYTES = 16 << 30
MOST_WHOLE_FILES = 32
LEAST_ROOM = 64 << 20
_KEYS = 1 << 63
_GOLDEN_STEP = 0x4F1BBCDCBFA53E0B  # The multiples of the golden ratio are as evenly spread as any can be.
_SEED_STEP = math.isqrt(_KEYS**2 // 2)


def files_to_read(sources: Sequence[Source]) -> int:
    """How many of a domain's files share a sample: all, unless too much would have to be read to its end."""
    whole = [each for each in sources if not each.file.location.partition("?")[0].endswith(".jsonl")]
    sizes = [each.file.size for each in whole]
    if None in sizes or sum(filter(None, sizes)) > MOST_WHOLE_BYTES:
        return min(len(sources), MOST_WHOLE_FILES)
    return len(sources)


def spread_of(source: Source, options: ReadOptions, piece_bytes: int, wrapped: bool = False) -> Spread | None:
    """The source in pieces, if it can be entered in the middle. `wrapped` is as for `spread_over`."""
    if source.format not in ("json", None) or options.encoding:
        return None
    return spread_over(source.file.location, piece_bytes, wrapped)


def parts_of(source: Source) -> list[Source]:
    """The parts of a source that are sampled one after another. Only a hub data set of many files has several."""
    if source.format != "hub":
        return [source]
    count = math.ceil(hub.count_files(source.file.location) / MOST_WHOLE_FILES)
    return [replace(source, part=(index, count)) for index in range(count)]


def sampled_records(
    source: Source, options: ReadOptions, keys: Sequence[str] | None, wanted_bytes: float, seed: int
) -> Generator[Found, None, None]:
    """Yield a source's records with their places, evenly shuffled. A fault that ends the reading comes first."""

    def ends_reading(found: Found) -> bool:
        return isinstance(found, Fault) or (isinstance(found[1], BadRecord) and found[1].fatal)

    for part in parts_of(source):
        yield from shuffled(partial(read_records, part, options, keys), wanted_bytes, seed, ends_reading)


def shuffled(
    read: Callable[[], Iterable[T]],
    wanted_bytes: float,
    seed: int,
    is_urgent: Callable[[T], bool] = lambda _: False,
) -> Generator[T, None, None]:
    """Yield each item of `read()` once, in the order of a key that its number and `seed` give it.

    A pass keeps the items with the lowest keys, on disk, and another pass follows if the caller wants more.
    So `wanted_bytes` decides the number of passes, and never the order. An urgent item is yielded when it is met.
    """
    room = max(LEAST_ROOM, 2 * wanted_bytes)
    start = 0
    try:
        while start < _KEYS:
            with closing(sqlite3.connect("", check_same_thread=False)) as kept:  # a temporary file
                kept.execute("CREATE TABLE items (key INTEGER PRIMARY KEY, data BLOB)")
                stop = _KEYS
                filled = 0
                for number, item in enumerate(read()):
                    key = (number + 1) * _GOLDEN_STEP + seed * _SEED_STEP
                    key %= _KEYS
                    if is_urgent(item):
                        yield item
                    elif start <= key < stop:
                        data = pickle.dumps(item)
                        kept.execute("INSERT INTO items VALUES (?, ?)", (key, data))
                        filled += len(data)
                    while filled > room:
                        highest = "SELECT key, length(data) FROM items ORDER BY key DESC LIMIT 1"
                        stop, size = kept.execute(highest).fetchone()
                        kept.execute("DELETE FROM items WHERE key = ?", (stop,))
                        filled -= size
                for (data,) in kept.execute("SELECT data FROM items ORDER BY key"):
                    yield pickle.loads(data)
            start = stop
            room *= 4
    except sqlite3.OperationalError as error:
        raise UserError(f"Cannot keep a sample on disk: {error}. Set TMPDIR to a folder with room.") from None

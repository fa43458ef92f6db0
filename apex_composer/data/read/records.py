"""The records of any input, each with its place: those of a file, of a hub data set or of MDS shards."""

import tempfile
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from apex_composer.data.read import decoding, hub
from apex_composer.data.read.fields import ABSENT, lookup
from apex_composer.data.read.formats import ReadOptions, records_of_file
from apex_composer.data.read.formats.limits import TOO_LONG, Records
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.spread import Spread
from apex_composer.data.shards.cache import Cache
from apex_composer.data.shards.mds import ShardSet
from apex_composer.errors import UserError, full_disk_in, redacted
from apex_composer.files import storage


@dataclass(frozen=True)
class Fault:
    """A problem in the input. The message names the file and line, and reading can go on if it is `skippable`."""

    message: str
    skippable: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", redacted(self.message))  # A conversion stores it.

    def error(self) -> UserError:
        """The error with which a command that has --skip-bad stops at this fault."""
        if self.skippable:
            return UserError(f"{self.message} --skip-bad leaves out such records and counts them.")
        return UserError(self.message)


def read_records(
    source: Source,
    options: ReadOptions,
    keys: Sequence[str] | None,
    on_position: Callable[[int], None] = lambda _: None,
    spread: Spread | None = None,
) -> Generator[tuple[str, Any] | Fault, None, None]:
    """Yield each record after its place, which is its file and line. A file that cannot be read ends with a fault.

    `keys` are the fields of which a chat record has at least one. Without them, a table gives only the columns in
    `options`. `on_position` is called with the bytes read so far.
    """
    name = source.file.location
    unit = "line"
    number = 0
    try:
        with ExitStack() as stack:
            file = None
            if spread:
                unit = "byte"
                records = spread.records()
            elif source.format == "hub":
                unit = "row"
                records = enumerate(hub.rows(name, source.part), 1)
            elif source.format == "mds":
                unit = "row"
                records = _mds_rows(name)
            else:
                file = stack.enter_context(storage.open_bytes(name))
                unit, records = records_of_file(file, source, options, keys, stack)
            for count, (number, record) in enumerate(records):
                if file and (count % 64 == 0 or isinstance(record, str)):
                    on_position(file.tell())
                if keys and unit == "row":
                    record = _without_nulls(record)
                place = f"{name}, {unit} {number}"
                inner = _unwrapped(record, keys or [options.text_field])
                if len(inner) == 1:
                    yield place, inner[0]
                    continue
                for index, each in enumerate(inner, 1):
                    yield f"{place}, record {index}", each
    except UserError as error:
        yield Fault(str(error), skippable=False)
    except (*decoding.DAMAGED_ARCHIVE, pa.ArrowException, UnicodeError, MemoryError) as error:
        where = f"after {unit} {number}" if number else f"from {unit} 1"
        if reason := full_disk_in(error):
            problem = f"cannot unpack it: {reason}. Set TMPDIR to a folder with room"
        elif isinstance(error, MemoryError):
            problem = f"memory ran out. It may have {TOO_LONG}"
        else:
            problem = f"the file is cut short or damaged ({error}). Fetch it again"
        yield Fault(f"{name}, {where}: {problem}.", skippable=False)


def _mds_rows(index: str) -> Records:
    with tempfile.TemporaryDirectory() as scratch:
        shards = ShardSet.open(index.rpartition("/")[0] or ".", Cache(scratch, limit=0))
        if shards is not None:
            yield from enumerate(map(shards.sample, range(shards.rows)), 1)


def _without_nulls(value: Any, is_row: bool = True) -> Any:
    """A table's row without the nulls inside its cells. A table pads each object with the keys of the others."""
    if isinstance(value, dict):
        return {key: _without_nulls(each, False) for key, each in value.items() if is_row or each is not None}
    if isinstance(value, list):
        return [_without_nulls(each, False) for each in value]
    return value


def _unwrapped(record: Any, keys: Sequence[str]) -> list[Any]:
    """The records inside a wrapper such as {"data": [...]}, each with the wrapper's other fields; or else itself."""

    def is_record(value: Any) -> bool:
        return any(lookup(value, key) is not ABSENT for key in keys)

    if isinstance(record, dict) and not is_record(record):
        lists = [each for each in record.values() if isinstance(each, list) and each]
        if len(lists) == 1 and is_record(lists[0][0]):
            shared = {name: each for name, each in record.items() if each is not lists[0]}
            return [shared | each if isinstance(each, dict) else each for each in lists[0]]
    return [record]

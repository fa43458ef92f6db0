"""The records of any input, each with its place: those of a file, of a hub data set or of MDS shards."""

import io
import tempfile
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pyarrow as pa

from apex_composer.data.read import archives, decoding, extras, hub, selection
from apex_composer.data.read.archives import Meter
from apex_composer.data.read.decoding import BadFile, NoText
from apex_composer.data.read.fields import ABSENT, lookup
from apex_composer.data.read.formats import READERS, OpenFile, ReadOptions, open_file
from apex_composer.data.read.formats.limits import TOO_LONG, Records
from apex_composer.data.read.inputs import Source
from apex_composer.data.read.selection import LeftOut
from apex_composer.data.read.spread import Lines, Spread
from apex_composer.data.read.textless import unless_textless
from apex_composer.data.shards.cache import Cache
from apex_composer.errors import UserError, full_disk_in, redacted
from apex_composer.files import storage
from apex_composer.files.storage import Stored


class Place(NamedTuple):
    """Where a record is. As a string it is the file and the line."""

    file: str
    within: str  # such as ", line 3"
    format: str | None
    member: str | None  # the file's path in the outermost archive

    def __str__(self) -> str:
        return self.file + self.within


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


# A record after its place, or a fault. What holds nothing to learn has a `LeftOut` for its record.
Found = tuple[Place, Any] | Fault


def read_records(
    source: Source,
    options: ReadOptions,
    keys: Sequence[str] | None,
    on_position: Callable[[int], None] = lambda _: None,
    spread: Spread | Lines | None = None,
) -> Generator[Found, None, None]:
    """Yield each record after its place, which is its file and line. A file that cannot be read ends with a fault.

    `keys` are the fields of which a chat record has at least one. Without them, a table gives only the columns in
    `options`. `on_position` is called with the bytes read so far.
    """
    return _File(source, options, keys, on_position, spread).read()


@dataclass
class _File:
    """The reading of one source, or of one member of an archive."""

    source: Source
    options: ReadOptions
    keys: Sequence[str] | None
    on_position: Callable[[int], None]
    spread: Spread | Lines | None = None
    # Only for a member: how to open it, its path, and the number of archives that hold it.
    open_member: Callable[[], Any] | None = None
    member: str | None = None
    depth: int = 0
    meter: Meter | None = None
    # How far reading has come, for messages.
    unit: str = "line"
    number: int = 0

    def read(self) -> Generator[Found, None, None]:
        source = self.source
        name = source.file.location
        try:
            with ExitStack() as stack:
                yield from self._records(stack)
        except (NoText, BadFile) as error:
            is_junk = isinstance(error, NoText) or source.format is None
            if is_junk and not source.is_named:
                yield self._left_out(name, str(error))
            elif isinstance(error, BadFile) and error.line:
                yield Fault(f"{name}, line {error.line}: {error}.", skippable=True)
            else:
                yield Fault(f"{name}: {error}.", skippable=True)
        except UserError as error:
            yield Fault(str(error), skippable=False)
        except (*decoding.DAMAGED_ARCHIVE, pa.ArrowException, UnicodeError, MemoryError) as error:
            where = f"from {self.unit} 1"
            if self.number:
                where = f"after {self.unit} {self.number}"
            if reason := full_disk_in(error):
                problem = f"cannot unpack it: {reason}. Set TMPDIR to a folder with room"
            elif isinstance(error, MemoryError):
                problem = f"memory ran out. It may have {TOO_LONG}"
            else:
                problem = f"the file is cut short or damaged ({error}). Fetch it again"
            yield Fault(f"{name}, {where}: {problem}.", skippable=False)

    def _records(self, stack: ExitStack) -> Iterator[Found]:
        name = self.source.file.location
        kind = self.source.format
        if self.spread:
            self.unit = self.spread.unit
            records = self.spread.records()
        elif kind == "hub":
            self.unit = "row"
            records = enumerate(hub.rows(name, self.source.part), 1)
        elif kind == "mds" and self.member:
            raise BadFile("MDS shards cannot be read inside an archive. Unpack it")
        elif kind == "mds":
            self.unit = "row"
            records = _mds_rows(name)
        elif kind in ("code", "notebook") and self._is_chat and not self.source.is_named:
            raise NoText("it is source code, and the input is chat")
        else:
            if self.open_member:
                raw = stack.enter_context(io.BufferedReader(self.open_member()))
            else:
                raw = stack.enter_context(storage.open_bytes(name))
            meter = self.meter = self.meter or Meter(raw)
            file = open_file(raw, self.source, self.options, self.keys, stack, meter, bool(self.depth))
            kind = file.format
            if kind == "archive":
                self.unit = "member"
                yield from self._members(file, meter)
                return
            self.unit, read = READERS[kind]
            records = read(file)
        found = self._placed(records, kind)
        if not self.source.is_named:
            found = unless_textless(found, [self.options.text_field, *(self.keys or ())], kind)
        yield from found

    @property
    def _is_chat(self) -> bool:
        return self.keys is not None and self.options.text_field not in self.keys

    def _placed(self, records: Records, kind: str | None) -> Iterator[tuple[Place, Any]]:
        for count, (self.number, record) in enumerate(records):
            if self.meter and (count % 64 == 0 or isinstance(record, str)):
                self.on_position(self.meter.outermost.tell())
            if self.keys and self.unit == "row":
                record = _without_nulls(record)
            place = Place(self.source.file.location, f", {self.unit} {self.number}", kind, self.member)
            if isinstance(record, NoText):
                yield self._left_out(str(place), str(record))
                continue
            inner = _unwrapped(record, self.keys or [self.options.text_field])
            if len(inner) == 1:
                yield place, inner[0]
                continue
            for index, each in enumerate(inner, 1):
                yield Place(place.file, f"{place.within}, record {index}", kind, self.member), each

    def _members(self, file: OpenFile, meter: Meter) -> Iterator[Found]:
        """Read an archive as a folder. Of members with the same path, the last counts, as when it is unpacked."""
        name = self.source.file.location
        if storage.is_web(name):
            name = storage.file_name(name)  # A path after its query would be no part of its name.
        members = {
            f"{name}/{each.path}": each
            for each in archives.members_of(file.seekable(), file.head, self.depth)
        }

        def head(location: str) -> bytes:
            try:
                return members[location].open().read(extras.HEAD_BYTES)
            except (KeyError, NoText, BadFile):
                return b""

        paths = {location: each.path.parts for location, each in members.items()}
        kinds, left_out = selection.choose(paths, self.source.rules, head, [storage.file_name(name)])
        meter.spend(sum(members[location].expands_to for location in kinds))
        if not members:
            raise NoText("it is empty")
        if not kinds and self.source.is_named:
            raise NoText(
                f"no member can be read. {left_out[0].location} is left out, since {left_out[0].reason}"
            )
        for location, reason in left_out:
            yield self._left_out(location, reason)
        for location, kind in kinds.items():
            path = str(members[location].path)
            if self.member:
                path = f"{self.member}/{path}"
            source = replace(self.source, file=Stored(location, None, ""), format=kind, is_named=False)
            inner = replace(
                self, source=source, open_member=members[location].open, member=path, depth=self.depth + 1
            )
            yield from inner.read()
            if meter.is_spent:
                return

    def _left_out(self, location: str, reason: str) -> tuple[Place, LeftOut]:
        return Place(location, "", None, self.member), LeftOut(location, reason)


def _mds_rows(index: str) -> Records:
    from apex_composer.data.shards.mds import ShardSet  # It brings torch, which a worker can do without.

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

"""Reading an input of any format as documents, with its faults in the order in which they occur."""

import io
import shutil
import tempfile
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from apex_composer.data.read import decoding, formats, hub, names, tables
from apex_composer.data.read.fields import ABSENT, BadRecord, as_string, kind_of, lookup, text_in
from apex_composer.data.read.formats import Records
from apex_composer.data.read.inputs import Source, format_by_content
from apex_composer.data.read.splits import SPLIT_FIELD, names_a_split, says_held_out
from apex_composer.data.read.spread import Spread
from apex_composer.data.read.turns import is_message
from apex_composer.data.shards.cache import Cache
from apex_composer.data.shards.mds import ShardSet
from apex_composer.errors import UserError, full_disk_in, redacted
from apex_composer.files import storage


@dataclass(frozen=True)
class ReadOptions:
    text_field: str = "text"
    domain_field: str | None = None
    encoding: str | None = None
    quoting: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
            except (LookupError, UnicodeError):
                raise UserError(
                    f"--encoding {self.encoding}: no such encoding. Try cp1252, latin-1 or utf-16-le."
                ) from None


@dataclass(frozen=True)
class Document:
    text: str
    domain: str
    # What the user is to be told of it, as counts by name.
    remarks: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Fault:
    """A problem in the input. The message names the file and line, and reading can go on if it is `skippable`."""

    message: str
    skippable: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "message", redacted(self.message))  # A conversion stores it.

    def error(self) -> UserError:
        """The error with which a command that has --skip-bad stops at this fault."""
        return UserError(
            self.message + " --skip-bad leaves out such records and counts them." * self.skippable
        )


# A function from a chat record to its text and remarks, and the fields of which such a record has at least one.
TextOf = Callable[[Any], tuple[str, Mapping[str, int]]]
ChatReader = tuple[TextOf, Sequence[str]]


def read_documents(
    source: Source, options: ReadOptions, chat: ChatReader | None = None, spread: Spread | None = None
) -> Generator[Document | Fault, None, None]:
    """Yield a source's documents and faults, in the file's order or that of `spread`."""
    records = read_records(source, options, chat and chat[1], spread=spread)
    return documents_in(records, source, options, chat)


def documents_in(
    records: Generator[tuple[str, Any] | Fault, None, None],
    source: Source,
    options: ReadOptions,
    chat: ChatReader | None,
) -> Generator[Document | Fault, None, None]:
    """Yield the document or the fault of each of a source's records."""
    text_of, _ = chat or (lambda record: (_text(record, options.text_field), {}), None)
    takes_any_split = chat or source.all_splits or names_a_split(source.file.location)
    with closing(records):
        for found in records:
            if isinstance(found, Fault):
                yield found
                continue
            place, record = found
            try:
                if not takes_any_split:
                    _check_split(record)
                yield _document(record, text_of, options.domain_field, source.domain)
            except BadRecord as error:
                yield Fault(f"{place}: {error}.", skippable=not error.fatal)


def read_records(
    source: Source,
    options: ReadOptions,
    keys: Sequence[str] | None,
    on_position: Callable[[int], None] = lambda _: None,
    spread: Spread | None = None,
) -> Generator[tuple[str, Any] | Fault, None, None]:
    """Yield each record with its file and line. Without `keys`, a table gives only the columns in `options`."""
    name, unit, number = source.file.location, "line", 0
    try:
        with ExitStack() as stack:
            file = None
            if spread:
                unit, records = "byte", spread.records()
            elif source.format == "hub":
                unit, records = "row", enumerate(hub.rows(name, source.part), 1)
            elif source.format == "mds":
                unit, records = "row", _mds_rows(name)
            else:
                file = stack.enter_context(storage.open_bytes(name))
                unit, records = _file_records(file, source, options, keys, stack)
            for count, (number, record) in enumerate(records):
                if file and (count % 64 == 0 or isinstance(record, str)):
                    on_position(file.tell())
                is_padded = keys and unit == "row"
                inner = _unwrapped(
                    _without_nulls(record) if is_padded else record, keys or [options.text_field]
                )
                for index, each in enumerate(inner, 1):
                    yield f"{name}, {unit} {number}" + (f", record {index}" if len(inner) > 1 else ""), each
    except UserError as error:
        yield Fault(str(error), skippable=False)
    except (*decoding.DAMAGED_ARCHIVE, pa.ArrowException, UnicodeError, MemoryError) as error:
        where = f"after {unit} {number}" if number else f"from {unit} 1"
        if reason := full_disk_in(error):
            problem = f"cannot unpack it: {reason}. Set TMPDIR to a folder with room"
        elif isinstance(error, MemoryError):
            problem = f"memory ran out. It may have {formats.TOO_LONG}"
        else:
            problem = f"the file is cut short or damaged ({error}). Fetch it again"
        yield Fault(f"{name}, {where}: {problem}.", skippable=False)


def _file_records(
    file: io.BufferedReader,
    source: Source,
    options: ReadOptions,
    keys: Sequence[str] | None,
    stack: ExitStack,
) -> tuple[str, Records]:
    name = source.file.location
    stream = decoding.decompressed(file)
    head = stream.read(decoding.HEAD_BYTES)
    if stream is file and len(head) < 10 and name.lower().endswith(tuple(decoding.COMPRESSION_SUFFIXES)):
        raise EOFError("it has no header")
    kind = source.format or names.FORMATS[f".{format_by_content(head)}"]
    if kind in ("parquet", "arrow"):
        if stream is not file:  # both formats need to seek
            unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            unpacked.write(head)
            shutil.copyfileobj(stream, unpacked)
            stream = unpacked
        stream.seek(0)
        fields = [] if keys else [each for each in (options.text_field, options.domain_field) if each]
        if kind == "parquet":
            return "row", enumerate(tables.parquet_rows(stream, fields), 1)
        return "row", enumerate(tables.arrow_rows(stream, head, fields), 1)
    text = decoding.as_text(head, stream, name, options.encoding)
    if kind == "csv":
        named_tsv = ".tsv" in storage.file_name(name).lower()
        return "line", formats.delimited(text, keys or [options.text_field], options.quoting, named_tsv)
    if names.is_code(name, source.format):
        return "line", formats.plain_text(text)
    if kind != "json":
        return "line", formats.prose(text, is_page=names.suffix_of(name) in names.MARKED_UP)

    def is_turn(item: Any) -> bool:
        if isinstance(item, str):  # a list of strings is text unless the input is known to be chat
            return bool(keys) and options.text_field not in (keys or ())
        if isinstance(item, list):  # a pair such as ["user", "Hello"]
            return (
                bool(keys) and len(item) == 2 and isinstance(item[0], str) and is_message({"role": item[0]})
            )
        return bool(keys) and is_message(item) and all(lookup(item, key) is ABSENT for key in keys or ())

    return "line", formats.json_records(text, is_turn)


def _mds_rows(index: str) -> Records:
    with tempfile.TemporaryDirectory() as scratch:
        shards = ShardSet.open(index.rpartition("/")[0] or ".", Cache(scratch, limit=0))
        if shards is not None:
            yield from enumerate(map(shards.sample, range(shards.rows)), 1)


def _without_nulls(value: Any, is_row: bool = True) -> Any:
    """A table's row without the nulls inside its cells, where each object has the keys of all that are like it."""
    if isinstance(value, dict):
        return {key: _without_nulls(each, False) for key, each in value.items() if is_row or each is not None}
    return [_without_nulls(each, False) for each in value] if isinstance(value, list) else value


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


def _check_split(record: Any) -> None:
    split = lookup(record, SPLIT_FIELD)
    if isinstance(split, str) and says_held_out(split[:40]):
        raise BadRecord(
            f"`{SPLIT_FIELD}` is `{split[:40]}`, so the record is not for training. To learn it, remove that field"
        )


def _document(record: Any, text_of: TextOf, field: str | None, domain: str) -> Document:
    if isinstance(record, BadRecord):
        raise BadRecord(str(record), record.fatal)  # a copy, or a shared one would pile up tracebacks
    text, remarks = text_of(record)
    if len(text) > formats.RECORD_CHARS:
        raise BadRecord(str(formats.TOO_LONG))
    if field is not None and not (domain := text_in(record, field, ". Pass --domain-field NAME").strip()):
        raise BadRecord(f"`{field}` is empty")
    return Document(text, domain, remarks)


def _text(record: Any, field: str) -> str:
    if isinstance(record, str):
        return as_string(record, field)
    if not isinstance(record, dict):
        raise BadRecord(f"expected an object with a `{field}` field, found {kind_of(record)}")
    return text_in(record, field, f". {formats.NAME_THE_FIELDS}")

"""Reading an input of any format as documents, with its faults in the order in which they occur."""

import io
import json
import shutil
import tempfile
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from apex_composer.data.read import decoding, formats
from apex_composer.data.read.fields import (
    ABSENT,
    BadRecord,
    as_string,
    kind_of,
    lookup,
    names_in,
    same_name,
    text_in,
)
from apex_composer.data.read.formats import Records
from apex_composer.data.read.inputs import HUB_PREFIX, Source
from apex_composer.data.read.spread import Spread
from apex_composer.data.read.turns import is_message
from apex_composer.data.shards.mds import Cache, ShardSet
from apex_composer.errors import UserError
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

    def error(self) -> UserError:
        """The error with which a command that has --skip-bad stops at this fault."""
        return UserError(
            self.message + " --skip-bad leaves out such records and counts them." * self.skippable
        )


# A function from a chat record to its text and remarks, and the fields of which such a record has at least one.
TextOf = Callable[[Any], tuple[str, Mapping[str, int]]]
ChatReader = tuple[TextOf, Sequence[str]]


def read_documents(
    source: Source,
    options: ReadOptions,
    on_position: Callable[[int], None] = lambda _: None,
    chat: ChatReader | None = None,
    spread: Spread | None = None,
) -> Generator[Document | Fault, None, None]:
    """Yield a source's documents and faults, in the file's order or that of `spread`.

    `on_position` is called with the bytes read so far.
    """
    text_of, keys = chat or (lambda record: (_text(record, options.text_field), {}), None)
    with closing(read_records(source, options, keys, on_position, spread)) as records:
        for found in records:
            if isinstance(found, Fault):
                yield found
                continue
            place, record = found
            try:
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
    """Yield each record with its file and line. Without `keys`, Parquet gives only the columns in `options`."""
    name, unit, number = source.file.location, "line", 0
    try:
        with ExitStack() as stack:
            file = None
            if spread:
                unit, records = "byte", spread.records()
            elif source.format in ("hub", "mds"):
                unit, records = "row", _hub_rows(name) if source.format == "hub" else _mds_rows(name)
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
    except (*decoding.DAMAGED_ARCHIVE, pa.ArrowException, UnicodeError) as error:
        where = f"after {unit} {number}" if number else f"from {unit} 1"
        yield Fault(f"{name}, {where}: the file is cut short or damaged ({error}). Fetch it again.", False)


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
    kind = source.format or _format_by_content(head)
    if kind in ("parquet", "arrow"):
        if stream is not file:  # both formats need to seek
            unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            unpacked.write(head)
            shutil.copyfileobj(stream, unpacked)
            stream = unpacked
        stream.seek(0)
        fields = [] if keys else [each for each in (options.text_field, options.domain_field) if each]
        batches = _parquet_batches(stream, fields) if kind == "parquet" else _arrow_batches(stream, head)
        return "row", enumerate((row for batch in batches for row in batch.to_pylist()), 1)
    text = decoding.as_text(head, stream, name, options.encoding)
    if kind == "csv":
        named_tsv = ".tsv" in storage.file_name(name).lower()
        return "line", formats.delimited(text, keys or [options.text_field], options.quoting, named_tsv)
    if kind != "json":
        return "line", formats.plain_text(text)

    def is_turn(item: Any) -> bool:
        if isinstance(item, str):  # a list of strings is text unless the input is known to be chat
            return bool(keys) and options.text_field not in (keys or ())
        return bool(keys) and is_message(item) and all(lookup(item, key) is ABSENT for key in keys or ())

    return "line", formats.json_records(text, is_turn)


def _format_by_content(head: bytes) -> str:
    if head.startswith(b"PAR1"):
        return "parquet"
    start = "".join(head[:256].decode(json.detect_encoding(head), "ignore").split())
    return "json" if start.startswith(('{"', '[{"', '[[{"')) else "text"


def _parquet_batches(file: IO[bytes], fields: Sequence[str]) -> Iterable[pa.RecordBatch]:
    table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    names = table.schema_arrow.names
    columns = [
        [n for n in names if same_name(n, each) or same_name(n, each.split(".")[0])] for each in fields
    ]
    # If a column is missing, all are read, so that the error can list them.
    wanted = sorted({name for found in columns for name in found}) if columns and all(columns) else None
    return table.iter_batches(batch_size=128, columns=wanted, use_threads=False)


def _arrow_batches(file: IO[bytes], head: bytes) -> Iterable[pa.RecordBatch]:
    if not head.startswith(b"ARROW1"):
        return pa.ipc.open_stream(file)
    reader = pa.ipc.open_file(file)
    return map(reader.get_batch, range(reader.num_record_batches))


def _mds_rows(index: str) -> Records:
    with tempfile.TemporaryDirectory() as scratch:
        shards = ShardSet.open(index.rpartition("/")[0] or ".", Cache(scratch, limit=0))
        if shards is not None:
            yield from enumerate(map(shards.sample, range(shards.rows)), 1)


def _hub_rows(address: str) -> Records:
    try:
        import datasets
    except ImportError:
        raise UserError(f"{address}: hub data sets need `pip install datasets`.") from None
    datasets.config.HF_UPDATE_DOWNLOAD_COUNTS = False  # it would report to a host that nobody named
    name, config, split = [*address.removeprefix(HUB_PREFIX).split(":", 2), "", ""][:3]
    try:
        yield from enumerate(
            datasets.load_dataset(name, config or None, split=split or "train", streaming=True), 1
        )
    except Exception as error:  # the library and its file systems share no base class
        raise UserError(f"{address}: {error}\nThe form is hf:NAME[:CONFIG[:SPLIT]].") from error


def _without_nulls(value: Any, is_row: bool = True) -> Any:
    """A table's row without the nulls inside its cells, where each object has the keys of all that are like it."""
    if isinstance(value, dict):
        return {key: _without_nulls(each, False) for key, each in value.items() if is_row or each is not None}
    return [_without_nulls(each, False) for each in value] if isinstance(value, list) else value


def _unwrapped(record: Any, keys: Sequence[str]) -> list[Any]:
    """The records inside a wrapper such as {"data": [...]}, or else the record itself."""

    def is_record(value: Any) -> bool:
        return any(lookup(value, key) is not ABSENT for key in keys)

    if isinstance(record, dict) and not is_record(record):
        lists = [each for each in record.values() if isinstance(each, list) and each]
        if len(lists) == 1 and is_record(lists[0][0]):
            return lists[0]
    return [record]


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
    if (value := lookup(record, field)) is not ABSENT:
        return as_string(value, field)
    texts = [name for name, each in record.items() if isinstance(each, str)]
    longest = max(texts, key=lambda name: len(record[name]), default="NAME")
    raise BadRecord(
        f"no `{field}` field (found {names_in(record)}). Pass --text-field {longest}; or, to convert chat, "
        "--prompt-field and --response-field, or --messages-field"
    )

"""A source's documents, whatever its format, and its faults in the order in which they occur."""

import io
import json
import shutil
import tempfile
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import IO, Any, Protocol

import pyarrow as pa
import pyarrow.parquet as pq

from apex_composer.data.read import decoding, formats
from apex_composer.data.read.fields import ABSENT, as_string, kind_of, lookup, names_in
from apex_composer.data.read.formats import Broken, Records
from apex_composer.data.read.inputs import HUB_PREFIX, Source
from apex_composer.data.shards.mds import Cache, ShardSet
from apex_composer.errors import UserError
from apex_composer.files import storage


@dataclass(frozen=True)
class ReadOptions:
    text_field: str = "text"
    domain_field: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.encoding is not None:
            decoding.check_encoding(self.encoding)


@dataclass(frozen=True)
class Document:
    text: str
    domain: str


@dataclass(frozen=True)
class Fault:
    """A message that names the file and line. Reading can go on past a `skippable` one."""

    message: str
    skippable: bool


class Reader(Protocol):
    """Makes a text of records that have no text field. Each has at least one of `keys`."""

    keys: list[str]

    def read(self, record: Any) -> str | Broken: ...


def read_documents(
    source: Source,
    options: ReadOptions,
    on_position: Callable[[int], None] = lambda _: None,
    reader: Reader | None = None,
) -> Generator[Document | Fault, None, None]:
    """`on_position` hears how many of the file's bytes have been read."""
    with closing(read_records(source, options, reader.keys if reader else None, on_position)) as records:
        for found in records:
            if isinstance(found, Fault):
                yield found
            elif isinstance(document := _document(found[1], source, options, reader), Broken):
                yield Fault(f"{found[0]}: {document.problem}.", not document.fatal)
            else:
                yield document


def read_records(
    source: Source,
    options: ReadOptions,
    keys: Sequence[str] | None,
    on_position: Callable[[int], None] = lambda _: None,
) -> Generator[tuple[str, Any] | Fault, None, None]:
    """Each record with its file and line. Without `keys`, it may lack all but the fields in `options`."""
    name, unit, number = source.file.location, "line", 0
    try:
        with ExitStack() as stack:
            if source.format in ("hub", "mds"):
                file = None
                unit, records = "row", _hub_rows(name) if source.format == "hub" else _mds_rows(name)
            else:
                file = stack.enter_context(storage.open_bytes(name))
                unit, records = _file_records(file, source, options, keys, stack)
            for count, (number, record) in enumerate(records):
                if file and (count % 64 == 0 or isinstance(record, str)):
                    on_position(file.tell())
                inner = _unwrapped(record, keys or [options.text_field])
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
    kind = source.format or _sniffed(head)
    if kind in ("parquet", "arrow"):
        if stream is not file:  # both formats need to seek
            unpacked = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            unpacked.write(head)
            shutil.copyfileobj(stream, unpacked)
            stream = unpacked
        stream.seek(0)
        fields = [] if keys else [each for each in (options.text_field, options.domain_field) if each]
        return "row", _parquet_rows(stream, fields) if kind == "parquet" else _arrow_rows(stream, head)
    text = decoding.as_text(head, stream, name, options.encoding)
    if kind == "csv":
        return "line", formats.delimited(text, keys or [options.text_field])
    return "line", formats.json_records(text) if kind == "json" else formats.plain_text(text)


def _sniffed(head: bytes) -> str:
    if head.startswith(b"PAR1"):
        return "parquet"
    start = "".join(head[:256].decode(json.detect_encoding(head), "ignore").split())
    return "json" if start.startswith(('{"', '[{"')) else "text"


def _parquet_rows(file: IO[bytes], fields: Sequence[str]) -> Records:
    table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    names = table.schema_arrow.names
    columns = [
        [
            name
            for name in names
            if formats.same_name(name, each) or formats.same_name(name, each.split(".")[0])
        ]
        for each in fields
    ]
    # With a column missing, all are read, for the message to list them.
    wanted = sorted({name for found in columns for name in found}) if columns and all(columns) else None
    batches = table.iter_batches(batch_size=128, columns=wanted, use_threads=False)
    return enumerate((row for batch in batches for row in batch.to_pylist()), 1)


def _arrow_rows(file: IO[bytes], head: bytes) -> Records:
    if head.startswith(b"ARROW1"):
        reader = pa.ipc.open_file(file)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = pa.ipc.open_stream(file)
    return enumerate((row for batch in batches for row in batch.to_pylist()), 1)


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


def _unwrapped(record: Any, keys: Sequence[str]) -> list[Any]:
    """An export such as {"data": [...]} stands for its one list of records."""

    def is_record(value: Any) -> bool:
        return any(lookup(value, key) is not ABSENT for key in keys)

    if isinstance(record, dict) and not is_record(record):
        lists = [each for each in record.values() if isinstance(each, list) and each]
        if len(lists) == 1 and is_record(lists[0][0]):
            return lists[0]
    return [record]


def _document(record: Any, source: Source, options: ReadOptions, reader: Reader | None) -> Document | Broken:
    if isinstance(record, Broken):
        return record
    text = reader.read(record) if reader else _text(record, options.text_field)
    if isinstance(text, Broken):
        return text
    if len(text) > formats.RECORD_CHARS:
        return formats.TOO_LONG
    field = options.domain_field
    if field is None:
        return Document(text, source.domain)
    if (value := lookup(record, field)) is ABSENT:
        found = names_in(record if isinstance(record, dict) else {})
        return Broken(f"no `{field}` field (found {found}). Pass --domain-field NAME")
    if isinstance(domain := as_string(value, field), Broken):
        return domain
    return Document(text, domain.strip()) if domain.strip() else Broken(f"`{field}` is empty")


def _text(record: Any, field: str) -> str | Broken:
    if isinstance(record, str):
        return as_string(record, field)
    if not isinstance(record, dict):
        return Broken(f"expected an object with a `{field}` field, found {kind_of(record)}")
    if (value := lookup(record, field)) is not ABSENT:
        return as_string(value, field)
    texts = [name for name, each in record.items() if isinstance(each, str)]
    longest = max(texts, key=lambda name: len(record[name]), default="NAME")
    return Broken(
        f"no `{field}` field (found {names_in(record)}). Pass --text-field {longest}; or, to convert chat, "
        "--prompt-field and --response-field, or --messages-field"
    )

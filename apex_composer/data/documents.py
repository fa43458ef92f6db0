"""A source's documents, whatever its format, and its faults in the order in which they occur."""

import io
import json
import shutil
import tempfile
from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from apex_composer.data import decoding, formats, storage
from apex_composer.data.formats import Broken, Records
from apex_composer.data.inputs import HUB_PREFIX, Source
from apex_composer.data.shards import Cache, ShardSet
from apex_composer.errors import UserError

_ABSENT = object()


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


def read_documents(
    source: Source, options: ReadOptions, on_position: Callable[[int], None] = lambda _: None
) -> Generator[Document | Fault, None, None]:
    """`on_position` hears how many of the file's bytes have been read."""
    name, unit, number = source.file.location, "line", 0
    try:
        with ExitStack() as stack:
            if source.format in ("hub", "mds"):
                file = None
                unit, records = "row", _hub_rows(name) if source.format == "hub" else _mds_rows(name)
            else:
                file = stack.enter_context(storage.open_bytes(name))
                unit, records = _file_records(file, source, options, stack)
            for count, (number, record) in enumerate(records):
                if file and (count % 64 == 0 or isinstance(record, str)):
                    on_position(file.tell())
                for each in _unwrapped(record, options.text_field):
                    document = _document(each, source, options)
                    if isinstance(document, Broken):
                        yield Fault(f"{name}, {unit} {number}: {document.problem}.", not document.fatal)
                    else:
                        yield document
    except UserError as error:
        yield Fault(str(error), skippable=False)
    except (*decoding.DAMAGED_ARCHIVE, pa.ArrowException, UnicodeError) as error:
        where = f"after {unit} {number}" if number else f"from {unit} 1"
        yield Fault(f"{name}, {where}: the file is cut short or damaged ({error}). Fetch it again.", False)


def _file_records(
    file: io.BufferedReader, source: Source, options: ReadOptions, stack: ExitStack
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
        return "row", _parquet_rows(stream, options) if kind == "parquet" else _arrow_rows(stream, head)
    text = decoding.as_text(head, stream, name, options.encoding)
    if kind == "csv":
        return "line", formats.delimited(text, options.text_field)
    return "line", formats.json_records(text) if kind == "json" else formats.plain_text(text)


def _sniffed(head: bytes) -> str:
    if head.startswith(b"PAR1"):
        return "parquet"
    start = "".join(head[:256].decode(json.detect_encoding(head), "ignore").split())
    return "json" if start.startswith(('{"', '[{"')) else "text"


def _parquet_rows(file: IO[bytes], options: ReadOptions) -> Records:
    table = pq.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    fields = [each for each in (options.text_field, options.domain_field) if each]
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
    wanted = sorted({name for found in columns for name in found}) if all(columns) else None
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
        raise UserError(f"{address}: hub data sets need `pip install 'apex-composer[datasets]'`.") from None
    name, config, split = [*address.removeprefix(HUB_PREFIX).split(":", 2), "", ""][:3]
    try:
        yield from enumerate(
            datasets.load_dataset(name, config or None, split=split or "train", streaming=True), 1
        )
    except Exception as error:  # the library and its file systems share no base class
        raise UserError(f"{address}: {error}\nThe form is hf:NAME[:CONFIG[:SPLIT]].") from error


def _unwrapped(record: Any, text_field: str) -> list[Any]:
    """An export such as {"data": [...]} stands for its one list of records."""
    if isinstance(record, dict) and _lookup(record, text_field) is _ABSENT:
        lists = [each for each in record.values() if isinstance(each, list) and each]
        if len(lists) == 1 and _lookup(lists[0][0], text_field) is not _ABSENT:
            return lists[0]
    return [record]


def _document(record: Any, source: Source, options: ReadOptions) -> Document | Broken:
    if isinstance(record, Broken):
        return record
    if not isinstance(record, dict | str):
        return Broken(f"expected an object with a `{options.text_field}` field, found {_kind(record)}")
    text = record if isinstance(record, str) else _string(record, options.text_field, "--text-field")
    if isinstance(text, Broken):
        return text
    if len(text) > formats.RECORD_CHARS:
        return formats.TOO_LONG
    if options.domain_field is None:
        return Document(text, source.domain)
    domain = _string(record if isinstance(record, dict) else {}, options.domain_field, "--domain-field")
    if isinstance(domain, Broken):
        return domain
    return Document(text, domain.strip()) if domain.strip() else Broken(f"`{options.domain_field}` is empty")


def _string(record: dict[str, Any], field: str, flag: str) -> str | Broken:
    value = _lookup(record, field)
    if value is _ABSENT:
        names = ", ".join(f"`{name}`" for name in list(record)[:12]) or "no fields"
        texts = [name for name, each in record.items() if isinstance(each, str)]
        longest = max(texts, key=lambda name: len(record[name]), default="NAME")
        return Broken(
            f"no `{field}` field (found {names}). Pass {flag} {longest if 'text' in flag else 'NAME'}"
        )
    if isinstance(value, Broken):
        return value
    try:
        if isinstance(value, bytes):
            return value.decode()
        if isinstance(value, str):
            value.encode()
            return value
    except UnicodeError:
        return Broken(f"`{field}` is not valid Unicode: it has stray bytes or half of a surrogate pair")
    return Broken(f"`{field}` is {_kind(value)}, not text")


def _lookup(record: Any, field: str) -> Any:
    """The exact name, else one that differs in case or padding; dots lead into nested objects."""
    if not isinstance(record, dict):
        return _ABSENT
    if field in record:
        return record[field]
    alike = [name for name in record if formats.same_name(name, field)]
    if len(alike) > 1:
        return Broken(f"both `{alike[0]}` and `{alike[1]}` could be `{field}`. Name one exactly")
    if alike:
        return record[alike[0]]
    outer, dot, inner = field.partition(".")
    return _lookup(_lookup(record, outer), inner) if dot else _ABSENT


def _kind(value: Any) -> str:
    kinds = {type(None): "null", bool: "a boolean", int: "a number", float: "a number", list: "a list"}
    return kinds.get(type(value), "an object")

"""Readers of Parquet and Arrow. Each row's length is measured before it becomes Python's objects."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from apex_composer.data.read.fields import BadRecord, record_of, same_name
from apex_composer.data.read.formats import limits
from apex_composer.data.read.splits import SPLIT_FIELD

_BATCH_ROWS = 1 << 16
_SLICE_ROWS = 128
_MOST_BYTES_IN_A_CHAR = 4


def parquet_rows(file: IO[bytes], fields: Sequence[str]) -> Iterator[Any]:
    """Yield each row, with only the columns that hold `fields`. Without `fields`, it has all."""
    metadata = pq.read_metadata(file)
    wanted = _columns(metadata.schema.to_arrow_schema().names, fields)
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        chunks = [group.column(index) for index in range(group.num_columns)]
        if wanted:
            prefixes = tuple(f"{name}." for name in wanted)
            chunks = [each for each in chunks if f"{each.path_in_schema}.".startswith(prefixes)]
        stored = sum(each.total_uncompressed_size for each in chunks)
        values = sum(each.num_values for each in chunks)
        room = group.num_rows * limits.RECORD_CHARS
        if stored > room * _MOST_BYTES_IN_A_CHAR or values > room // limits.CHARS_IN_A_VALUE:
            yield from [limits.TOO_LONG] * group.num_rows
            continue
        # A text that is stored once may stand in any number of cells, so a small group is read with its
        # dictionaries unexpanded. That holds the whole group in memory, so a large one is read a row at a time.
        texts = [each for each in chunks if each.physical_type == "BYTE_ARRAY"]
        has_deltas = any("DELTA" in name for each in texts for name in each.encodings)
        opened = partial(pq.ParquetFile, file, metadata=metadata, buffer_size=1 << 20, pre_buffer=False)
        if stored <= limits.RECORD_CHARS and not has_deltas:
            table = opened(read_dictionary=[each.path_in_schema for each in texts])
            rows = max(1, min(_BATCH_ROWS, _BATCH_ROWS * 16 * group.num_rows // max(1, values)))
            yield from _rows(table.iter_batches(rows, [number], wanted, use_threads=False))
        else:
            for row in opened().iter_batches(1, [number], wanted, use_threads=False):
                if row.get_total_buffer_size() > limits.RECORD_CHARS:
                    yield from _rows([row])
                else:
                    yield from _as_python(row)


def arrow_rows(file: IO[bytes], head: bytes, fields: Sequence[str]) -> Iterator[Any]:
    """Yield each row of an Arrow file or stream, as `parquet_rows` does. `head` is the file's first bytes."""
    if head.startswith(b"ARROW1"):
        reader = pa.ipc.open_file(file)
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        reader = batches = pa.ipc.open_stream(file)
    if wanted := _columns(reader.schema.names, fields):
        return _rows(batch.select(wanted) for batch in batches)
    return _rows(batches)


def _columns(names: Sequence[str], fields: Sequence[str]) -> list[str] | None:
    """The columns that hold `fields` and the split. If a field is missing it is None, so that the error lists all."""
    if not fields:
        return None
    columns = {name for name in names if same_name(name, SPLIT_FIELD)}
    for field in fields:
        outer = field.partition(".")[0]
        holding = {name for name in names if same_name(name, field) or same_name(name, outer)}
        if not holding:
            return None
        columns |= holding
    return sorted(columns)


def _rows(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    """Yield each row as Python's objects, or `TOO_LONG` in its place."""
    for batch in batches:
        lengths = sum(map(_lengths, batch.columns), np.zeros(len(batch), np.int64))
        for start in range(0, len(batch), _SLICE_ROWS):
            some = lengths[start : start + _SLICE_ROWS]
            if some.sum() <= limits.RECORD_CHARS:
                yield from _as_python(batch.slice(start, len(some)))
                continue
            for index, length in enumerate(some, start):
                if length > limits.RECORD_CHARS:
                    yield limits.TOO_LONG
                else:
                    yield from _as_python(batch.slice(index, 1))


def _lengths(column: pa.Array) -> np.ndarray:
    """The characters in each cell, with those of the lists and objects inside it."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        lengths = np.append(_lengths(column.dictionary), 0)
        return lengths[column.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
    if pa.types.is_struct(kind):
        return sum(map(_lengths, column.flatten()), np.zeros(len(column), np.int64))
    if isinstance(column, pa.ListArray | pa.LargeListArray) and len(column):
        before = np.append(0, np.cumsum(_lengths(column.values) + limits.CHARS_IN_A_VALUE))
        return np.diff(before[column.offsets.to_numpy()])
    if kind in (pa.string(), pa.large_string()):
        return pc.utf8_length(column).fill_null(0).to_numpy().astype(np.int64)
    if kind in (pa.binary(), pa.large_binary()):
        return pc.binary_length(column).fill_null(0).to_numpy().astype(np.int64)
    return np.zeros(len(column), np.int64)


def _as_python(batch: pa.RecordBatch) -> list[dict[str, Any]]:
    try:
        if not any(map(_has_map, batch.schema.types)):
            return batch.to_pylist()
    except (ValueError, OverflowError):
        pass
    return [_value(row, "") for row in batch.to_struct_array()]


def _has_map(kind: pa.DataType) -> bool:
    return pa.types.is_map(kind) or any(_has_map(kind.field(n).type) for n in range(kind.num_fields))


def _value(cell: pa.Scalar, name: str) -> Any:
    """A cell in Python, with a map as a dict. What Python cannot hold is an error only if it is looked up."""
    if not cell.is_valid:
        return None
    if isinstance(cell, pa.StructScalar):
        return {field.name: _value(cell[index], field.name) for index, field in enumerate(cell.type)}
    if isinstance(cell, pa.MapScalar):
        return record_of([(str(pair[0].as_py()), _value(pair[1], name)) for pair in cell.values])
    if isinstance(cell, pa.ListScalar):
        return [_value(each, name) for each in cell.values]
    try:
        return cell.as_py()
    except (ValueError, OverflowError) as error:
        # A date beyond the year 9999 is a mistake, and never text to learn.
        if pa.types.is_temporal(cell.type):
            return None
        return BadRecord(f"`{name}` cannot be read: {error}")

"""Parquet."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torch_muygps.errors import InputError
from torch_muygps.io.tables.numbers import typed_column
from torch_muygps.io.tables.table import Column, Formatted, Table, as_text, check_memory, check_size


def read_parquet(source: str, content: bytes) -> Table:
    """Read every column with its own type. Rows count from 1."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        rows, names = file.metadata.num_rows, file.schema_arrow.names
        check_size(source, rows, len(names))
        check_memory(source, 16 * rows * len(names))
        data = _with_range_index(file.read())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a whole Parquet file: {error}") from error
    units = {at: kind.unit for at, kind in enumerate(data.schema.types) if pa.types.is_duration(kind)}
    numbers = np.arange(1, rows + 1)
    return Table(source, data.column_names, data.columns, numbers, schema=data.schema, units=units)


def _with_range_index(data: pa.Table) -> pa.Table:
    """Make a column of a named index that pandas stored as only its start, stop and step."""
    try:
        notes = data.schema.pandas_metadata
        (index,) = notes["index_columns"]
        name, values = index["name"], range(index["start"], index["stop"], index["step"])
        described = list(notes["columns"])
    except (TypeError, KeyError, ValueError):  # Not from pandas, or its index is among the columns.
        return data
    if name is None or len(values) != len(data):
        return data
    column, field = pa.chunked_array([np.arange(values.start, values.stop, values.step)]), str(name)
    while field in data.column_names:
        if data.column(data.column_names.index(field)).equals(column):
            return data
        field += "_index"
    entry = {
        "name": name,
        "field_name": field,
        "pandas_type": "int64",
        "numpy_type": "int64",
        "metadata": None,
    }
    notes |= {"index_columns": [field], "columns": [*described, entry]}
    metadata = data.schema.metadata | {b"pandas": json.dumps(notes).encode()}
    return data.append_column(field, column).replace_schema_metadata(metadata)


def as_arrow(table: Table) -> pa.Table:
    """``table`` with the types that its columns had, and with any metadata."""
    columns = [_one_type(typed_column(table, index)) for index in range(len(table.names))]
    data, old = pa.Table.from_arrays(columns, table.names), table.schema or pa.schema([])
    fields = [old.field(own.name) if own.name in old.names else own for own in data.schema]
    metadata = dict(old.metadata or {})
    if b"pandas" in metadata:  # If the columns' labels were numbers, the new ones are not.
        metadata[b"pandas"] = json.dumps(old.pandas_metadata | {"column_indexes": []}).encode()
    return pa.Table.from_arrays(columns, schema=pa.schema(fields, metadata))


def write_parquet(table: Table, path: Path) -> None:
    pq.write_table(as_arrow(table), path)


def _one_type(column: Column) -> pa.ChunkedArray:
    if not isinstance(column, list):
        return column
    padded = any(isinstance(cell, Formatted) and set(cell.number_format[1:]) == {"0"} for cell in column)
    values = [cell.value if isinstance(cell, Formatted) else cell for cell in column]
    kinds = {type(value) for value in values if value is not None}
    if padded or (len(kinds) > 1 and kinds != {int, float}):
        return as_text(column)
    try:
        return pa.chunked_array([pa.array(values)])
    except (pa.ArrowInvalid, OverflowError):  # Whole numbers too long for the column's type.
        return as_text(column)

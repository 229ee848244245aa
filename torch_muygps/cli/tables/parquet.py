"""Parquet."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from torch_muygps.cli.tables.header import find_column
from torch_muygps.cli.tables.numbers import typed_column
from torch_muygps.cli.tables.table import Column, Formatted, Table, as_text, check_memory, check_size
from torch_muygps.errors import InputError


def read_parquet(source: str, content: bytes, wanted: Sequence[str]) -> Table:
    """Read every column with its own type. Rows count from 1."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content))
        rows, names = file.metadata.num_rows, file.schema_arrow.names
        check_size(source, rows, len(names))
        check_memory(source, 16 * rows * len(names))
        for name in wanted:
            find_column(source, names, name)
        data = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a whole Parquet file: {error}") from error
    return Table(source, names, data.columns, np.arange(1, rows + 1), metadata=data.schema.metadata)


def write_parquet(table: Table, path: Path) -> None:
    """Write ``table``, keeping the types that its columns had."""
    columns = [_one_type(typed_column(table, index)) for index in range(len(table.names))]
    pq.write_table(pa.Table.from_arrays(columns, table.names, metadata=table.metadata), path)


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

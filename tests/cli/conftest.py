from pathlib import Path

import pytest

from torch_muygps.io.tables.formats import read_table
from torch_muygps.io.tables.header import find_column
from torch_muygps.io.tables.numbers import read_numbers


@pytest.fixture
def read(tmp_path):
    def run(content, names=("x", "air temp"), missing=(), decimal=None, **options):
        path = content
        if not isinstance(content, Path):
            path = tmp_path / "t.csv"
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = read_table(path, names, missing=missing, **options)
        indices = [find_column(table.source, table.names, name) for name in names]
        return table, read_numbers(table, indices, missing, decimal)

    return run

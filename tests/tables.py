"""What the tests ask of an experiment's table."""

import re

NOT_FINITE = re.compile(r"(?<![a-z])(nan|inf|infinity)(?![a-z])|∞", re.IGNORECASE)


def check_table(name, rows):
    """Fail if a table, or a lone row, is empty or holds NaN or infinity, even inside a text."""
    rows = [rows] if isinstance(rows, dict) else rows
    assert rows and all(rows), f"{name} is empty, or has an empty row"
    for row in rows:
        for column, value in row.items():
            assert not NOT_FINITE.search(str(value)), f"{name} has {value!r} under {column!r}"

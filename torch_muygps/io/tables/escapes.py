"""A workbook's text. It spells what XML cannot hold as _xHHHH_, which openpyxl neither writes nor reads."""

import io
import re
from typing import Any

from openpyxl.cell.text import Text
from openpyxl.reader.excel import ExcelReader
from openpyxl.xml.constants import SHARED_STRINGS, SHEET_MAIN_NS
from openpyxl.xml.functions import iterparse

# XML forbids these, except the carriage return, which it turns into a line feed.
_FORBIDDEN = "\x00-\x08\x0b-\x1f\ufffe\uffff"
_TO_ESCAPE = re.compile(f"[{_FORBIDDEN}]|_(?=x[0-9A-Fa-f]{{4}}[_{_FORBIDDEN}])")
_ESCAPES = re.compile("(_x[0-9A-Fa-f]{4}_)+")


def escaped(text: str) -> str:
    """Spell ``text`` as a workbook stores it."""
    return _TO_ESCAPE.sub(lambda match: f"_x{ord(match[0]):04X}_", text)


def unescaped(text: str) -> str:
    """Return the text that a workbook stores as ``text``."""
    return _ESCAPES.sub(
        lambda match: bytes.fromhex(re.sub("[_x]", "", match[0])).decode("utf-16-be", "replace"), text
    )


class _Reader(ExcelReader):
    def read_strings(self) -> None:
        # openpyxl's own drops every "x005F_", after which an escape and its literal spelling look the same.
        if (part := self.package.find(SHARED_STRINGS)) is not None:
            with self.archive.open(part.PartName[1:]) as file:
                for _, node in iterparse(file):
                    if node.tag == f"{{{SHEET_MAIN_NS}}}si":
                        self.shared_strings.append(Text.from_tree(node).content)
                        node.clear()


def load_with_escapes(content: bytes) -> Any:
    """Open a workbook for reading its values, with all text as it is stored."""
    reader = _Reader(io.BytesIO(content), read_only=True, data_only=True)
    reader.read()
    return reader.wb

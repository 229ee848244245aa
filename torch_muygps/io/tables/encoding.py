"""Working out a text file's encoding."""

import codecs
import re
from collections.abc import Sequence
from itertools import islice

from charset_normalizer import from_bytes

from torch_muygps.errors import InputError
from torch_muygps.io.messages import quoted, warn
from torch_muygps.io.tables.header import folded

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# What spreadsheets save in, commonest first.
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1254", "cp1255"),
    *("cp1256", "cp1257", "cp874", "mac_roman", "cp850"),
)
_SAMPLE_BYTES = 2**16


def detect_encoding(source: str, content: bytes, wanted: Sequence[str], declared: str | None) -> str:
    """Return the codec that reads ``content``, with a warning if it is a guess."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), declared)
    head = content[:_SAMPLE_BYTES]
    if encoding is None and b"\0" in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 8:
            line = head.count(b"\n", 0, head.index(0)) + 1
            raise InputError(
                f"{source} has a NUL byte in line {line}: it is damaged, or not CSV, TSV, Parquet or xlsx."
            )
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is None:
            return _guess_code_page(source, content, wanted)
        raise InputError(
            f"{source} is not valid {encoding}: {error}. Name its encoding with --encoding, or save it again."
        ) from error
    return encoding or "utf-8"


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True


def _refuse_damaged_utf8(source: str, content: bytes, sample: bytes) -> None:
    letters = [letter for letter in sample.decode("utf-8", "replace") if not letter.isascii()]
    if letters.count("\ufffd") < len(letters) / 3:
        line = next(
            number for number, line in enumerate(content.splitlines(), 1) if not _decodes(line, "utf-8")
        )
        raise InputError(
            f"{source} is mostly UTF-8, but line {line} is not. Correct that line, or name the encoding "
            "with --encoding."
        )


def _guess_code_page(source: str, content: bytes, wanted: Sequence[str]) -> str:
    # Digits drown the few letters that tell code pages apart, so only cells with such letters are judged.
    cells = (
        cell for line in content.splitlines() if not line.isascii() for cell in re.split(b"[,;\t]", line)
    )
    sample = b" ".join(dict.fromkeys(islice((cell for cell in cells if not cell.isascii()), 2000)))
    _refuse_damaged_utf8(source, content, sample)
    pages = [page for page in _CODE_PAGES if _decodes(sample, page)]
    heads = {page: folded(content[:_SAMPLE_BYTES].decode(page, "replace")) for page in pages}
    pages = [page for page in pages if all(folded(name) in heads[page] for name in wanted)] or pages
    # Western text has a non-ASCII byte here and there, while other scripts have long runs of them.
    western = pages[0] == "cp1252" and not re.search(b"[\x80-\xff]{4}", sample)
    best = None if western else from_bytes(sample, cp_isolation=pages).best()
    guesses = [best.encoding, *pages] if best else pages
    page = next(page for page in guesses if _decodes(content, page))
    warn(
        f"{source} is not UTF-8 and does not say what it is. It was read as {page}, which gives "
        f"{quoted(sample.decode(page, 'replace'))}. If that is garbled, name the code page with --encoding."
    )
    return page

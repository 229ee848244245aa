"""Unpacking compressed files, in memory."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa

from torch_muygps.errors import InputError
from torch_muygps.io.messages import listed, quoted
from torch_muygps.io.signatures import refuse_other_zip
from torch_muygps.io.tables.table import check_file_size

ZIP = b"PK\x03\x04"
_MOST_LAYERS = 3
_CHUNK_BYTES = 2**24
_BYSTANDER = re.compile(r"(.*/)?(\.[^/]*|(read_?me|licen[cs]e)(\.\w+)?)", re.IGNORECASE)
# zipfile raises RuntimeError for a password, and for a method that it lacks.
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


def unpacked(source: str, content: bytes) -> bytes:
    """Return the file inside ``content``, or ``content`` itself if it is not packed or is a workbook."""
    for _ in range(_MOST_LAYERS):
        kind = next((kind for kind, (mark, _) in _PACKINGS.items() if re.match(mark, content, re.DOTALL)), "")
        try:
            stream = _PACKINGS[kind][1](source, io.BytesIO(content)) if kind else None
            if stream is None:
                break
            whole = io.BytesIO()
            while chunk := stream.read(_CHUNK_BYTES):
                check_file_size(source, whole.tell() + len(chunk))  # The packed size says little.
                whole.write(chunk)
        except _DAMAGE as error:
            raise InputError(f"{source} is not a whole {kind} file, or is locked: {error}.") from error
        content = whole.getvalue()
    return content


def _only_file(source: str, names: list[str]) -> str:
    names = [name for name in names if not _BYSTANDER.fullmatch(name)]
    if not names:
        raise InputError(f"{source} is an archive with no table in it.")
    if len(names) > 1:
        files = listed([quoted(name) for name in names])
        raise InputError(f"{source} holds several files: {files}. Unpack it, and name the one to read.")
    return names[0]


def _open_zip(source: str, file: IO[bytes]) -> IO[bytes] | None:
    archive = zipfile.ZipFile(file)
    names = [member.filename for member in archive.infolist() if not member.is_dir()]
    refuse_other_zip(source, names)
    return None if "[Content_Types].xml" in names else archive.open(_only_file(source, names))


def _open_tar(source: str, file: IO[bytes]) -> IO[bytes] | None:
    archive = tarfile.TarFile(fileobj=file)
    return archive.extractfile(_only_file(source, [member.name for member in archive if member.isfile()]))


_PACKINGS: dict[str, tuple[bytes, Callable[[str, IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", lambda _, file: gzip.GzipFile(fileobj=file)),
    "bzip2": (rb"BZh[1-9]1AY&SY", lambda _, file: bz2.BZ2File(file)),
    "xz": (rb"\xfd7zXZ\x00", lambda _, file: lzma.LZMAFile(file)),  # noqa: SIM115
    "zstd": (rb"\x28\xb5\x2f\xfd", lambda _, file: pa.CompressedInputStream(file, "zstd")),
    "xlsx or zip": (ZIP + rb"|PK\x05\x06", _open_zip),
    "tar": (rb".{257}ustar(\x0000|  \x00)", _open_tar),
}

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from types import SimpleNamespace

import numpy as np
import psutil
import pyarrow as pa
import pytest

from torch_muygps.errors import InputError

TABLE = b"x,y\n1,2.5\n3,4\n"


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(content):
    packed, member = io.BytesIO(), tarfile.TarInfo("./data/t.csv")
    member.size = len(content)
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(member, io.BytesIO(content))
    return packed.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped({"d/": "", "d/t.csv": content, "__MACOSX/d/._t.csv": "", "README.txt": ""}),
    "tar.gz": tarred,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_a_packed_table_is_read_whole_or_not_at_all(read, kind):
    packed = PACKERS[kind](TABLE)
    np.testing.assert_array_equal(read(packed, ["x", "y"])[1], [[1, 3], [2.5, 4]])
    with pytest.raises(InputError, match="is not a whole"):
        read(packed[:-6], ["x", "y"])


def test_the_unpacked_size_must_fit_in_memory(read, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=2**20))
    with pytest.raises(InputError, match="smaller parts"):
        read(gzip.compress(TABLE * 2**22, 1), ["x", "y"])


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"II*\0\x08\0\0\0", "GeoTIFF"),
        (gzip.compress(b"CDF\x01\0\0\0\0"), "NetCDF"),
        (b"\x89HDF\r\n\x1a\n\0", "NetCDF-4 or HDF5"),
        (b"ncols 2\nnrows 1\ncellsize 1\n5 6\n", "Esri ASCII grid"),
        (b'{"type": "FeatureCollection"}', "GeoJSON"),
        (b"\n<!DOCTYPE html>\n<p>Sign in", "web page"),
        (zipped({"a.shp": "", "a.dbf": ""}), "zipped shapefile"),
        (zipped({"content.xml": "", "META-INF/manifest.xml": ""}), "OpenDocument"),
        (zipped({"a.csv": TABLE, "b.csv": TABLE}), "several files: 'a.csv', 'b.csv'"),
        (zipped({}), "no table"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(read, content, name):
    with pytest.raises(InputError, match=name):
        read(content, ["x", "y"])


@pytest.mark.parametrize("title", [b"CDF", b"BZh9", b"GRIB data", b'{"survey": 1}'])
def test_a_title_is_no_signature(read, title):
    assert read(title + b"\n" + TABLE, ["y"])[1][0].tolist() == [2.5, 4]

"""Naming a file that is no table, from its first bytes."""

import os
import re
from contextlib import suppress
from pathlib import Path

from torch_muygps.errors import InputError

_EXPORT = "Export its table as .csv"
_RASTER = "Convert it to GeoTIFF or NetCDF, as gdal_translate does"
_OWN_FILE = "Unpack it, and give it by its name"
_PACKED = "Unpack it first"
_SPREADSHEET = "Save it as plain .xlsx or as .csv"

_TIFF, _CDF, _HDF5 = rb"II[*+]\x00|MM\x00[*+]", rb"CDF[\x01\x02\x05]", rb"\x89HDF"
_SHAPEFILE, _SQLITE = rb"\x00\x00\x27\x0a", rb"SQLite format 3\x00"
_GEOJSON = rb'(\xef\xbb\xbf)?\s*\{.*"(FeatureCollection|Feature|(Multi)?Polygon)"'
_NEVER_A_TABLE = {
    _TIFF: ("a TIFF or GeoTIFF raster", _OWN_FILE),
    _CDF: ("a NetCDF file", _OWN_FILE),
    _HDF5: ("a NetCDF-4 or HDF5 file", _OWN_FILE),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", _RASTER),
    rb"GRIB...[\x01\x02]": ("a GRIB file", _RASTER),
    rb"(?i:ncols +\d+\s+nrows +\d+\s)": ("an Esri ASCII grid", _RASTER),
    rb"DSAA\s+\d+ +\d+\s|DSRB\x04": ("a Surfer grid", _RASTER),
    rb"SIMPLE  = ": ("a FITS file", _EXPORT),
    _SHAPEFILE: ("a shapefile", _OWN_FILE),
    _SQLITE: ("a GeoPackage or another SQLite database", _OWN_FILE),
    rb"\x03.[\x01-\x0c][\x01-\x1f]...\x00": ("a dBASE file", _EXPORT),
    rb"LASF.{20}\x01": ("a LAS point cloud", _EXPORT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _EXPORT),
    rb"RD[XAB][23]\n|X\n\x00\x00\x00": ("an R data file", _EXPORT),
    rb"<stata_dta>": ("a Stata file", _EXPORT),
    rb"\$FL[23]@": ("an SPSS file", _EXPORT),
    rb"\x93NUMPY": ("a NumPy array", _EXPORT),
    rb"\x80[\x02-\x05][^\x00]": ("a Python pickle", _EXPORT),
    rb"ARROW1\x00": ("an Arrow or Feather file", "Save it as .parquet"),
    rb"\xd0\xcf\x11\xe0": ("an old or password-protected Excel file", _SPREADSHEET),
    rb"%PDF-\d": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff": ("a PNG or JPEG picture", _RASTER),
    rb"7z\xbc\xaf|Rar!\x1a|\x1f\x9d": ("a 7z, RAR or .Z archive", _PACKED),
}
# A title above a good table may start like these.
_OTHER_TEXT = {
    rb"(?i:<!doctype html|<html)": ("a web page", "If a download saved it, fetch the data file itself"),
    rb"<\?xml|<kml|<gpx": ("an XML file", _EXPORT),
    rb'\{\s*"|\[\s*[{\[]': ("a JSON or GeoJSON file", _EXPORT),
    rb"(#[^\n]*\n)*~V": ("a LAS well log", _EXPORT),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the data with git lfs pull"),
}
_ZIP_MEMBERS = {
    r"META-INF/manifest\.xml": ("an OpenDocument file", _SPREADSHEET),
    r"xl/workbook\.bin": ("a binary Excel workbook", _SPREADSHEET),
    r"Index/Document\.iwa": ("an Apple Numbers file", _SPREADSHEET),
    r"word/document\.xml": ("a Word document", _EXPORT),
    r".*/data\.pkl": ("a saved model", "Give a table here"),
    r".*\.npy": ("a NumPy archive", _EXPORT),
    r".*\.shp": ("a zipped shapefile", _OWN_FILE),
}


def _format(path: Path | None, marks: dict[str, bytes]) -> str | None:
    if path is None or not os.path.isfile(path):  # A pipe can be read only once.
        return None
    with path.open("rb") as file:
        start = file.read(4096)
    return next((name for name, mark in marks.items() if re.match(mark, start, re.DOTALL)), None)


def raster_format(path: Path | None) -> str | None:
    """``"GeoTIFF"``, ``"NetCDF"`` or ``"Zarr"``, if the content of the file or folder is that."""
    if path is not None and any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray")):
        return "Zarr"
    return _format(path, {"GeoTIFF": _TIFF, "NetCDF": _CDF + b"|" + _HDF5})


def vector_format(path: Path) -> str | None:
    """The same for a file of points or polygons."""
    if _format(path, {"Parquet": b"PAR1"}):
        import pyarrow.parquet as pq

        with suppress(ValueError, OSError):  # The table reader says what is wrong.
            return "GeoParquet" if b"geo" in (pq.read_schema(path).metadata or {}) else None
    return _format(path, {"Shapefile": _SHAPEFILE, "GeoPackage": _SQLITE, "GeoJSON": _GEOJSON})


def refuse_other_format(source: str, content: bytes, *, reading_failed: bool = False) -> None:
    """Raise if ``content`` is of a known format that is not read. Text is judged once ``reading_failed``."""
    head = content[:4096].removeprefix(b"\xef\xbb\xbf").lstrip() if reading_failed else content
    for pattern, (kind, advice) in (_OTHER_TEXT if reading_failed else _NEVER_A_TABLE).items():
        if re.match(pattern, head, re.DOTALL):
            raise _refusal(source, kind, advice)


def refuse_other_zip(source: str, members: list[str]) -> None:
    """Raise if a zip with these ``members`` is a format of its own, and not a packed table."""
    for pattern, (kind, advice) in _ZIP_MEMBERS.items():
        if any(re.fullmatch(pattern, member) for member in members):
            raise _refusal(source, kind, advice)


def _refusal(source: str, kind: str, advice: str) -> InputError:
    return InputError(f"{source} is {kind}, which cannot be read as a table. {advice}.")

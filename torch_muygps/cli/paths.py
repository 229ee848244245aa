"""Checks of the files that a command names, before any long work."""

import os
from argparse import Namespace
from pathlib import Path

from torch_muygps.cli.options import PROGRAM, UsageError
from torch_muygps.errors import InputError
from torch_muygps.io.signatures import raster_format, vector_format

_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".txt")
_RASTER_SUFFIXES = (".nc", ".zarr", ".tif", ".tiff")
VECTOR_SUFFIXES = (".gpkg", ".shp", ".geojson")
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def is_raster_name(path: Path | None) -> bool:
    """Whether an output of this name is a raster."""
    return path is not None and path.suffix.lower() in _RASTER_SUFFIXES


def named_file(name: str) -> tuple[Path, str | None] | None:
    """The raster or the polygons that an option's value names, and any field of it, as in ``a.nc:depth``."""
    for path, part in ((name, None), name.rpartition(":")[::2]):
        if raster_format(Path(path)) or vector_format(Path(path)):
            return Path(path), part
    return None


def is_folder(options: Namespace) -> bool:
    """Whether ``--out`` is a folder, which gets a file for each of a stack's."""
    return bool(options.more and options.out and options.command == "fill" and not options.out.suffix)


def check_paths(options: Namespace) -> None:
    """Refuse inputs that are absent, and outputs that could not be written or would replace an input."""
    given = (options.model, options.table, options.predict_at, *options.more)
    inputs = [path for path in given if path and str(path) != "-"]
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path}: no such file.")
        if path.is_dir() and not raster_format(path):
            raise InputError(f"{path} is a folder, not a file.")
    if options.more and any(raster_format(path) != "GeoTIFF" for path in (options.table, *options.more)):
        raise UsageError("several files must all be GeoTIFFs, each with a date in its name.")
    has_columns = options.target and (options.inputs or (options.table and vector_format(options.table)))
    if options.table and not (options.model or has_columns or raster_format(options.table)):
        needs = "--target" if vector_format(options.table) else "--target and --inputs"
        needs += ", or --model" if options.command == "validate" else ""
        raise UsageError(
            f'{options.command} needs {needs} for a table. See "{PROGRAM} {options.command} --help".'
        )
    fields = [options.mask, options.weights, options.truth]
    fields += (options.regions or []) + (options.covariates or [])
    inputs += [file[0] for name in fields if name and (file := named_file(name))]
    formats = {
        "out": _TABLE_SUFFIXES + _RASTER_SUFFIXES + VECTOR_SUFFIXES,
        "plot": _PICTURE_SUFFIXES,
        "totals": _TABLE_SUFFIXES,
    }
    for name, suffixes in formats.items():
        if not (path := getattr(options, name)):
            continue
        if name == "out" and is_folder(options):
            for file in [path / own.name for own in inputs] if path.exists() else [path]:
                _check_output("--out", file, inputs)
            continue
        _check_output(f"--{name}", path, inputs)
        if name == "out" and options.command == "fit":
            if path.suffix.lower() in suffixes or str(path) == "-":
                raise InputError(f"--out {path}: fit writes a model file, such as model.pt, not a table.")
        elif path.suffix.lower() not in suffixes:
            raise InputError(
                f"--{name} {path}: the name gives the format, so end it in one of {', '.join(suffixes)}."
            )
        if name != "out" and options.out and os.path.realpath(options.out) == os.path.realpath(path):
            raise InputError(f"--out and --{name} both name {options.out}.")


def _check_output(option: str, path: Path, inputs: list[Path]) -> None:
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise InputError(f"{option} {path}: the folder {path.parent} does not exist.")
    if path.suffix.lower() == ".zarr" and option == "--out":  # The whole folder is replaced.
        if path.exists() and raster_format(path) != "Zarr":
            raise InputError(f"{option} {path} exists, and is no Zarr store. Choose another name.")
        if any(path.resolve() in other.resolve().parents for other in inputs):
            raise InputError(f"{option} {path} holds an input. Choose another name.")
    elif path.exists() and not path.is_file():
        raise InputError(f"{option} {path} is a folder or a device. Name a file.")
    if path.exists() and any(path.samefile(other) for other in inputs):
        raise InputError(f"{option} {path} would replace the input. Choose another name.")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{option} {path}: no permission to write there.")

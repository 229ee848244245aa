"""Checks of the files that a command names, before any long work."""

import os
from argparse import Namespace
from pathlib import Path

from torch_muygps.errors import InputError

_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".txt")
_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def check_paths(options: Namespace) -> None:
    """Refuse inputs that are absent, and outputs that could not be written or would replace an input."""
    inputs = [
        path for path in (options.model, options.table, options.predict_at) if path and str(path) != "-"
    ]
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path}: no such file.")
        if path.is_dir():
            raise InputError(f"{path} is a folder, not a file.")
    if options.out:
        _check_output("--out", options.out, inputs)
        if options.command != "fit":
            _check_suffix("--out", options.out, _TABLE_SUFFIXES)
        elif options.out.suffix.lower() in _TABLE_SUFFIXES or str(options.out) == "-":
            raise InputError(f"--out {options.out}: fit writes a model file, such as model.pt, not a table.")
    if options.plot:
        _check_output("--plot", options.plot, inputs)
        _check_suffix("--plot", options.plot, _PICTURE_SUFFIXES)
        if options.out and os.path.realpath(options.out) == os.path.realpath(options.plot):
            raise InputError(f"--out and --plot both name {options.out}.")


def _check_suffix(option: str, path: Path, suffixes: tuple[str, ...]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(
            f"{option} {path}: the name gives the format, so end it in one of {', '.join(suffixes)}."
        )


def _check_output(option: str, path: Path, inputs: list[Path]) -> None:
    folder = Path(os.path.realpath(path)).parent
    if not folder.is_dir():
        raise InputError(f"{option} {path}: the folder {path.parent} does not exist.")
    if path.exists() and not path.is_file():
        raise InputError(f"{option} {path} is a folder or a device. Name a file.")
    if path.exists() and any(path.samefile(other) for other in inputs):
        raise InputError(f"{option} {path} would replace the input. Choose another name.")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise InputError(f"{option} {path}: no permission to write there.")

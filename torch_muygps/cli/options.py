"""The commands' options, and how the words of a command line become them."""

import argparse
import datetime
import io
import itertools
import math
import re
import sys
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from torch_muygps._support.counts import SIZE_NAMES
from torch_muygps.cli.conflicts import find_conflict
from torch_muygps.io import limits
from torch_muygps.io.messages import say
from torch_muygps.version import __version__

PROGRAM = "torch-muygps"

_EXAMPLES = f"""examples:
  {PROGRAM} demo
  {PROGRAM} fill survey.csv --target temp --inputs lon lat --out filled.csv --plot map.png
  {PROGRAM} fill sst.nc --target sst --mask ocean --out filled.nc
  {PROGRAM} fill points.gpkg --target zinc --covariates dist.tif dem.tif --out map.tif
  {PROGRAM} validate survey.csv --target temp --inputs lon lat
  {PROGRAM} fit survey.csv --target temp --inputs lon lat --out model.pt
  {PROGRAM} predict model.pt --grid 300 200 --out grid.csv

Run "{PROGRAM} COMMAND --help" for a command's options."""
_LIMITS = (
    f"Limits: {limits.MAX_ROWS:,} rows, {limits.MAX_COLUMNS:,} columns, {limits.MAX_INPUTS:,} inputs and "
    f"covariates, {limits.MAX_NEIGHBORS:,} neighbours, {limits.MAX_GRID_POINTS:,} grid points or raster "
    "cells. fill takes a larger raster in chunks, if the disk has room for the result."
)
# argparse would put TABLE last, where a list such as --inputs would swallow it.
_USAGE = {
    "fill": "(TABLE --target COL --inputs COL... | RASTER) [--out FILE]",
    "fit": "(TABLE --target COL --inputs COL... | RASTER) --out MODEL",
    "predict": "MODEL (TABLE | RASTER | --grid N...) [--out FILE]",
    "validate": "(TABLE --target COL --inputs COL... | RASTER) [--model MODEL]",
    "simulate": "(MODEL | TABLE --target COL --inputs COL... | RASTER) [POINTS | --grid N...] [--draws N]",
    "demo": "[--plot FILE]",
}
_TABLE = (
    'a text, Parquet or xlsx table, which may be compressed; "-" for standard input; points as a '
    "Shapefile, GeoPackage, GeoJSON or GeoParquet; or a NetCDF, Zarr or GeoTIFF raster"
)
_OUT = (
    "the result: .csv, .tsv, .parquet, .xlsx, .gpkg, .shp or .geojson; of a map also .nc, .zarr or .tif; "
    "or a folder for a stack's files (default: standard output)"
)


class UsageError(Exception):
    """The words on the command line do not make a command."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Before Python 3.14, argparse takes -1e30 for an option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f'{message}. See "{self.prog} --help".')


def _number(kind: type, is_valid: Callable[[Any], bool], rule: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if is_valid(value := kind(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}, not {text!r}")

    return convert


def _whole(least: int, most: int) -> Callable[[str], int]:
    return _number(int, lambda value: least <= value <= most, f"a whole number from {least} to {most:,}")


def _share(example: float) -> Callable[[str], float]:
    return _number(float, lambda value: 0 < value < 1, f"a number between 0 and 1, such as {example}")


def _bound(text: str) -> float | datetime.datetime:
    try:
        return _number(float, math.isfinite, "a finite number or a date such as 2024-03-01")(text)
    except argparse.ArgumentTypeError:
        with suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
        raise


def _distance(text: str) -> tuple[float, bool]:
    """The number, and whether it is in kilometres and not in the inputs' units."""
    number = _number(float, lambda value: value > 0, "a number above zero, such as 0.5 or 50km")
    return number(text.removesuffix("km")), text.endswith("km")


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is unknown: try cp1252, cp1251 or shift_jis") from None
    return name


def _add(group: Any, usage: str, meaning: str, kind: Any = None, **settings: Any) -> None:
    """Add an argument as a manual spells it: "--log", "--out FILE", "--inputs COL..." or "table TABLE"."""
    flag, *words = usage.removesuffix("...").split()
    flags, values = [flag, *filter(str.islower, words)], tuple(filter(str.isupper, words))
    if usage.endswith("..."):
        settings |= {"nargs": "+", "action": "extend"}
    if values[1:]:
        settings |= {"metavar": values, "nargs": len(values), "type": kind}
    elif "choices" not in settings:
        settings |= {"metavar": values[0], "type": kind} if values else {"action": "store_true"}
    group.add_argument(*flags, help=meaning, **settings)


def _add_columns(parser: argparse.ArgumentParser, *, is_new: bool, fits: bool = True) -> None:
    title = "columns" if is_new else "columns (a model file knows its own)"
    add = partial(_add, parser.add_argument_group(title))
    meaning = "the values to predict (COL is a name or number, or a raster's variable or band)"
    add("--target COL", f"{meaning}. After TABLE, fill takes several, and lets them inform each other")
    add("--inputs COL...", "the coordinates, numbers or dates: rows that are near in them are alike")
    add("--covariates COL...", "columns or rasters that help to predict, such as altitude or soil type")
    add("--crs NAME", "the projection of a file that states none, or of --grid: EPSG:32618")
    add("--groups COL", "each row's station, track or instrument: its rows share an offset")
    add("--noise-sd COL", "each measurement's known standard deviation")
    add("--noise-variance COL", "the same, as a variance")
    add("--exposure COL", "the effort, area or population behind each count or amount (default: 1)")
    add("--trials COL", "the number of trials behind each binomial count (default: 1)")
    if fits:
        meaning = "for counts, presences, or amounts with zeros. It adds COL_rate_mean and so on"
        add("--family", meaning, choices=[*SIZE_NAMES])
        add("--censored", "read a target such as <0.5 as a value below that detection limit")
        add("--censored-where COL", "or take the target as such a limit where this column is not zero")
        add("--categorical COL...", "those covariates whose numbers stand for classes. Text always does")
        add("--trend", "linear keeps the covariates' effects to plain slopes", choices=("auto", "linear"))
        add("--lonlat", "the first two inputs are longitude and latitude, in degrees")
        end = _number(float, lambda value: not math.isnan(value), "a number, or inf")
        add("--limits LOW HIGH", "what the target cannot pass, such as 0 inf for rain, or 0 100", end)
        add("--log", "model the logarithm of a positive, skewed target")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = partial(_add, parser.add_argument_group("reading the table"))
    add("--missing VALUE...", "what marks a gap, such as -9999 (empty cells, NA and NaN do)", default=[])
    add("--decimal", "the decimal mark (default: from the file)", choices=["point", "comma"])
    orders = ["ymd", "dmy", "mdy"]
    add("--date-order", "how 01/02/2024 is read; with it, 20240201 is a date too", choices=orders)
    add("--encoding NAME", "a text file's encoding (default: from the file)", _encoding)
    add("--sheet --layer NAME", "a workbook's sheet, or a GeoPackage's layer")


def _add_region(parser: argparse.ArgumentParser) -> None:
    add = partial(_add, parser.add_argument_group("where to predict (other gaps stay empty)"))
    add("--mask COL", "only where this column, variable or raster is not zero, or in polygons")
    add("--max-distance D", "only this near to the data: in the inputs' units, or as in 50km", _distance)


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    add = partial(_add, parser.add_argument_group("further output columns"))
    add("--quantiles SHARE...", "0.9 adds COL_q90, and so on", _share(0.9))
    finite = _number(float, math.isfinite, "a finite number")
    add("--exceed VALUE...", "50 adds COL_above_50, the chance of a value above 50", finite)


def _add_totals(parser: argparse.ArgumentParser) -> None:
    add = partial(_add, parser.add_argument_group("totals and averages over regions"))
    add("--totals FILE", "the table to write them to, with their error bars", Path)
    add("--regions COL...", "each row's region, or a file of polygons (default: all are one)")
    add("--weights COL", 'each row\'s area or volume; in a raster, "area" works it out (default: 1)')


def _add_grid(parser: argparse.ArgumentParser) -> None:
    add = partial(_add, parser.add_argument_group("a grid in place of a file of points"))
    count = _whole(1, limits.MAX_GRID_POINTS)
    add("--grid N", "the number of points along each input, or one number for all", count, nargs="+")
    add("--bounds END", "each input's low and high end in turn (default: the data's)", _bound, nargs="+")


def _add_settings(parser: argparse.ArgumentParser, *, has_intervals: bool = True) -> None:
    add = partial(_add, parser.add_argument_group("settings"))
    if has_intervals:
        add("--level LEVEL", "what the interval covers (default: 0.95)", _share(0.95), default=0.95)
    count = _whole(1, limits.MAX_NEIGHBORS)
    add("--neighbors K", "rows behind each prediction; fewer is faster (default: the fit chooses)", count)
    add("--stationary", "fit the plain stationary GP, with normal errors")
    add("--seed SEED", "the same seed repeats a run (default: 0)", _whole(0, 2**32 - 1), default=0)
    add("--quiet", "no progress: only warnings and errors")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Fill the gaps in a table or a raster, with error bars, by a local Gaussian process.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")

    def command(name: str, summary: str, details: str, plot: Path | None = None) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=summary,
            usage=f"%(prog)s {_USAGE[name]} [options]",
            description=f"{summary.capitalize()}. {details}",
            epilog=None if plot else _LIMITS,
        )
        if name == "simulate":
            return sub
        picture = "a picture of the map, the uncertainty and the calibration curve: .png, .pdf or .svg"
        picture += f" (default: {plot})" if plot else ""
        _add(sub, "--plot FILE", picture, Path, default=plot)
        if not plot:
            _add(sub, "--slices AT", "the dates, or values of the third input, to show", _bound, nargs="+")
        return sub

    fill = command(
        "fill",
        "predict the rows that lack a target from those that have one",
        "The output keeps every row and column, and adds COL_mean, COL_sd, COL_lower and COL_upper.",
    )
    _add(fill, "table TABLE", _TABLE, Path)
    _add(fill, "--out FILE", _OUT, Path)
    _add(fill, "--scheduler ADDRESS", 'fill a raster in chunks on a Dask cluster, or on "threads"')

    fit = command("fit", "fit a model and save it", "It is trained for the table's gaps, if there are any.")
    _add(fit, "table TABLE", _TABLE, Path)
    _add(fit, "--out MODEL", "the model file, such as model.pt", Path, required=True)
    _add(fit, "--predict-at POINTS", "train for this table's points instead", Path)

    predict = command(
        "predict",
        "predict from a saved model, at a table of points or on a grid",
        "The output adds COL_mean, COL_sd, COL_lower and COL_upper.",
    )
    _add(predict, "model MODEL", "a file that fit wrote", Path)
    _add(predict, "table TABLE", _TABLE, Path, nargs="?")
    _add(predict, "--out FILE", _OUT, Path)

    simulate = command(
        "simulate",
        "draw fields that agree with the data, in the gaps, at other points or on a grid",
        "The output adds COL_draw1, COL_draw2 and so on; NetCDF gets COL_draw, along a new dimension.",
    )
    _add(simulate, "table SOURCE", "a file that fit wrote, or data to fit", Path)
    _add(simulate, "predict_at POINTS", "where to draw (default: the data's gaps)", Path, nargs="?")
    _add(simulate, "--out FILE", _OUT, Path)
    _add(simulate, "--draws N", "how many (default: 10)", _whole(1, limits.MAX_DRAWS), default=10)
    _add(simulate, "--noise-free", "draw the field without measurement noise, at measured rows too")

    validate = command(
        "validate",
        "print scores and calibration on held-out data",
        "It hides rows that lie as far from the rest as the table's gaps do, or as a map's points would, "
        "fits on the rest, and predicts what it hid.",
    )
    _add(validate, "table TABLE", _TABLE, Path)
    _add(validate, "--folds K", "how many fits (default: 10 to 1, by the size)", _whole(2, 1000))
    held_out = partial(_add, validate.add_mutually_exclusive_group())
    meaning = "hide the gaps' pattern, whole groups, spatial blocks or random rows (default: auto)"
    held_out("--design", meaning, choices=["auto", "gaps", "groups", "blocks", "kfold"])
    held_out("--holdout SHARE", "hide this share of the rows at random", _share(0.2))
    held_out("--truth COL", "score the gaps against this column")
    held_out("--model MODEL", "score a saved model on TABLE, which it has not seen", Path)

    for sub in (fill, fit, predict, simulate, validate):
        _add_columns(sub, is_new=sub in (fill, fit), fits=sub is not predict)
        _add_reading(sub)
        _add_region(sub)
        _add_settings(sub, has_intervals=sub not in (fit, simulate))
    for sub in (fill, fit, validate):
        _add(sub, "more MORE", "more dated GeoTIFFs", Path, nargs="*", default=[])
    for sub in (fill, predict):
        _add_outputs(sub)
        _add_totals(sub)
    for sub in (predict, simulate):
        _add_grid(sub)
    demo = command(
        "demo",
        "fill cloud-shaped gaps in a real elevation model",
        "It needs no download, prints the scores and writes a picture.",
        plot=Path("demo.png"),
    )
    _add_settings(demo)
    return parser


def parse_options(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the options. Every command has every attribute: None where it has no such option."""
    parser = _parser()
    absent = ["table", "model", "out", "predict_at", "grid", "bounds", "truth", "lonlat", "groups"]
    absent += ["inputs", "covariates", "noise_sd", "noise_variance", "limits", "log", "quantiles", "exceed"]
    absent += ["mask", "max_distance", "slices", "crs", "date_order", "target", "plot", "level"]
    absent += ["totals", "regions", "weights", "noise_free", "categorical", "trend"]
    absent += ["family", "exposure", "trials", "censored", "censored_where"]
    words, others = _without_further_targets(list(sys.argv[1:] if arguments is None else arguments))
    options = parser.parse_args(words, argparse.Namespace(**dict.fromkeys(absent), more=[]))
    options.targets = [options.target, *others]
    if options.command is None:
        parser.error("name a command: fill, fit, predict, simulate, validate or demo")
    if options.command == "simulate" and _is_model_file(options.table):
        options.model, options.table, options.predict_at = options.table, options.predict_at, None
    if conflict := find_conflict(options):
        raise UsageError(f'{conflict}. See "{PROGRAM} {options.command} --help".')
    if options.out == Path("-") and options.command != "fit":
        options.out = None
    options.progress = False if options.quiet else None
    return options


def _without_further_targets(words: list[str]) -> tuple[list[str], list[str]]:
    """Take out those after the first. Unless TABLE comes first, the word after a target may be that."""
    has_target = "--target" in words[2:] and words[0] in ("fill", "fit", "validate")
    if not has_target or words[1].startswith("--"):
        return words, []
    start = words.index("--target") + 2
    others = list(itertools.takewhile(lambda word: not word.startswith("-"), words[start:]))
    return words[:start] + words[start + len(others) :], others


def report_progress(options: argparse.Namespace, message: str) -> None:
    """Say what is happening, unless the options ask for quiet."""
    if not options.quiet:
        say(message)


def _is_model_file(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile):
        if path.is_file():
            with zipfile.ZipFile(path) as archive:
                return any(name.endswith("/data.pkl") for name in archive.namelist())
    return path.suffix.lower() in (".pt", ".muygp")  # A damaged one gets the model reader's message.

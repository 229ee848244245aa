"""The commands' options, and the checks that need no file."""

import argparse
import io
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from torch_muygps.cli import limits
from torch_muygps.version import __version__

PROGRAM = "torch-muygps"

_EXAMPLES = f"""examples:
  {PROGRAM} demo
  {PROGRAM} fill survey.csv --target temp --inputs lon lat --out filled.csv --plot map.png
  {PROGRAM} validate survey.csv --target temp --inputs lon lat
  {PROGRAM} fit survey.csv --target temp --inputs lon lat --out model.pt
  {PROGRAM} predict model.pt --grid 300 200 --out grid.csv

Run "{PROGRAM} COMMAND --help" for a command's options."""
_LIMITS = (
    f"Limits: {limits.MAX_ROWS:,} rows, {limits.MAX_COLUMNS:,} columns, {limits.MAX_INPUTS:,} inputs and "
    f"covariates, {limits.MAX_NEIGHBORS:,} neighbours, {limits.MAX_GRID_POINTS:,} grid points."
)
# argparse would put TABLE last, where a list such as --inputs would swallow it.
_USAGE = {
    "fill": "TABLE --target COL --inputs COL... [--out FILE]",
    "fit": "TABLE --target COL --inputs COL... --out MODEL",
    "predict": "MODEL (TABLE | --grid N...) [--out FILE]",
    "validate": "TABLE (--target COL --inputs COL... | --model MODEL)",
    "demo": "[--plot FILE]",
}
_TABLE = 'a text, Parquet or xlsx table, which may be compressed, or "-" for standard input'
_OUT = "where the table goes: .csv, .tsv, .parquet or .xlsx (default: standard output)"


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


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is unknown: try cp1252, cp1251 or shift_jis") from None
    return name


def _add_columns(parser: argparse.ArgumentParser, *, required: bool, fits: bool = True) -> None:
    add = parser.add_argument_group(
        "columns" if required else "columns (a model file knows its own)"
    ).add_argument
    names: dict[str, Any] = {"metavar": "COL", "nargs": "+", "action": "extend"}
    add(
        "--target", metavar="COL", required=required, help="the values to predict (COL is a name or a number)"
    )
    add("--inputs", **names, required=required, help="the coordinates: rows that are near in them are alike")
    add("--covariates", **names, help="columns that the target follows linearly, such as altitude")
    add("--groups", metavar="COL", help="each row's station, track or instrument: its rows share an offset")
    add("--noise-sd", metavar="COL", help="each measurement's known standard deviation")
    add("--noise-variance", metavar="COL", help="the same, as a variance")
    if fits:
        add("--lonlat", action="store_true", help="the two inputs are longitude and latitude, in degrees")
        add(
            "--limits",
            metavar=("LOW", "HIGH"),
            nargs=2,
            type=_number(float, lambda value: not math.isnan(value), "a number, or inf"),
            help="what the target cannot pass, such as 0 inf for rain or 0 100 for a percentage",
        )
        add("--log", action="store_true", help="model the logarithm of a positive, skewed target")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the table").add_argument
    add(
        "--missing",
        metavar="VALUE",
        nargs="+",
        action="extend",
        default=[],
        help="values that mark a gap, such as -9999 (empty cells, NA and NaN always do)",
    )
    add("--decimal", choices=["point", "comma"], help="the decimal mark (default: from the file)")
    add("--encoding", metavar="NAME", type=_encoding, help="a text file's encoding (default: from the file)")
    add("--sheet", metavar="NAME", help="a workbook's sheet (default: the one that has the columns)")


def _add_outputs(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("further output columns").add_argument
    lists: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--quantiles", metavar="SHARE", **lists, type=_share(0.9), help="0.9 adds COL_q90, and so on")
    add(
        "--exceed",
        metavar="VALUE",
        **lists,
        type=_number(float, math.isfinite, "a finite number"),
        help="50 adds COL_above_50, the chance of a value above 50",
    )


def _add_settings(parser: argparse.ArgumentParser, *, has_intervals: bool = True) -> None:
    add = parser.add_argument_group("settings").add_argument
    if has_intervals:
        add("--level", type=_share(0.95), default=0.95, help="what the interval covers (default: 0.95)")
    add(
        "--neighbors",
        metavar="K",
        type=_whole(1, limits.MAX_NEIGHBORS),
        help="rows behind each prediction; fewer is faster (default: the fit chooses)",
    )
    add("--seed", type=_whole(0, 2**32 - 1), default=0, help="the same seed repeats a run (default: 0)")
    add("--quiet", action="store_true", help="no progress: only warnings and errors")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=PROGRAM,
        description="Fill the gaps in a table, with error bars, by a local Gaussian process.",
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
        picture = "a picture of the map, the uncertainty and the calibration curve: .png, .pdf or .svg"
        picture += f" (default: {plot})" if plot else ""
        sub.add_argument("--plot", metavar="FILE", type=Path, default=plot, help=picture)
        return sub

    fill = command(
        "fill",
        "predict the rows that lack a target from those that have one",
        "The output keeps every row and column, and adds COL_mean, COL_sd, COL_lower and COL_upper.",
    )
    fill.add_argument("table", metavar="TABLE", type=Path, help=_TABLE)
    fill.add_argument("--out", metavar="FILE", type=Path, help=_OUT)

    fit = command("fit", "fit a model and save it", "It is trained for the table's gaps, if there are any.")
    fit.add_argument("table", metavar="TABLE", type=Path, help=_TABLE)
    fit.add_argument(
        "--out", metavar="MODEL", type=Path, required=True, help="the model file, such as model.pt"
    )
    fit.add_argument(
        "--predict-at", metavar="POINTS", type=Path, help="train for this table's points instead"
    )

    predict = command(
        "predict",
        "predict from a saved model, at a table of points or on a grid",
        "The output adds COL_mean, COL_sd, COL_lower and COL_upper.",
    )
    predict.add_argument("model", metavar="MODEL", type=Path, help="a file that fit wrote")
    predict.add_argument("table", metavar="TABLE", type=Path, nargs="?", help=_TABLE)
    predict.add_argument("--out", metavar="FILE", type=Path, help=_OUT)
    predict.add_argument(
        "--grid",
        metavar="N",
        nargs="+",
        type=_whole(1, limits.MAX_GRID_POINTS),
        help="in place of TABLE: the number of points along each input, or one number for all",
    )
    predict.add_argument(
        "--bounds",
        metavar="END",
        nargs="+",
        type=_number(float, math.isfinite, "a finite number"),
        help="the grid's low and high end for each input in turn (default: the range of the data)",
    )

    validate = command(
        "validate",
        "print scores and calibration on held-out data",
        "It hides rows that lie as far from the rest as the table's gaps do, or as a map's points would, "
        "fits on the rest, and predicts what it hid.",
    )
    validate.add_argument("table", metavar="TABLE", type=Path, help=_TABLE)
    validate.add_argument(
        "--folds", metavar="K", type=_whole(2, 1000), help="how many fits (default: 10 to 1, by the size)"
    )
    held_out = validate.add_mutually_exclusive_group().add_argument
    held_out(
        "--design",
        choices=["auto", "gaps", "groups", "blocks", "kfold"],
        help="hide the gaps' pattern, whole groups, spatial blocks or random rows (default: auto)",
    )
    held_out("--holdout", metavar="SHARE", type=_share(0.2), help="hide this share of the rows at random")
    held_out("--truth", metavar="COL", help="score the gaps against this column")
    held_out(
        "--model", metavar="MODEL", type=Path, help="score a saved model on TABLE, which it has not seen"
    )

    for sub in (fill, fit, predict, validate):
        _add_columns(sub, required=sub in (fill, fit), fits=sub is not predict)
        _add_reading(sub)
        _add_settings(sub, has_intervals=sub is not fit)
    for sub in (fill, predict):
        _add_outputs(sub)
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
    options = parser.parse_args(arguments, argparse.Namespace(**dict.fromkeys(absent)))
    if options.command is None:
        parser.error("name a command: fill, fit, predict, validate or demo")
    if conflict := _conflict(options):
        raise UsageError(f'{conflict}. See "{PROGRAM} {options.command} --help".')
    if options.out == Path("-") and options.command != "fit":
        options.out = None
    options.progress = False if options.quiet else None
    return options


def _conflict(options: argparse.Namespace) -> str | None:
    if options.command == "predict" and (options.table is None) == (options.grid is None):
        return "predict needs either a TABLE of points, right after MODEL, or --grid"
    if options.command == "validate" and not (options.model or (options.target and options.inputs)):
        return "validate needs --target and --inputs, or --model"
    if options.command == "validate":
        if options.folds and (options.holdout or options.truth or options.model):
            return "--folds cannot go with --holdout, --truth or --model"
        if options.design == "groups" and not options.groups:
            return "--design groups needs --groups"
    if options.groups and options.grid:
        return "--groups names a column of TABLE, and cannot go with --grid"
    if options.bounds and not options.grid:
        return "--bounds needs --grid"
    if options.noise_sd and options.noise_variance:
        return "give --noise-sd or --noise-variance, not both"
    for name in ("lonlat", "limits", "log"):
        if getattr(options, name) and options.model:
            return f"--{name} is settled when a model is fitted, and cannot go with --model"
    if options.limits and options.limits[0] >= options.limits[1]:
        return "--limits takes the low end and then a higher one"
    if options.lonlat and len(options.inputs) != 2:
        return f"--lonlat needs two --inputs, longitude then latitude, not {len(options.inputs)}"
    if len(options.inputs or []) + len(options.covariates or []) > limits.MAX_INPUTS:
        return f"the limit is {limits.MAX_INPUTS:,} inputs and covariates"
    return None

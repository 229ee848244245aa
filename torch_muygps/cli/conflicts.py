"""The options that cannot go together, as far as that shows without any data."""

import argparse

from torch_muygps.io import limits

_FOR_ONE_TARGET = ["covariates", "groups", "noise_sd", "noise_variance", "stationary", "trend"]
_FOR_ONE_TARGET += ["totals", "plot", "scheduler", "family", "censored", "censored_where"]


def find_conflict(options: argparse.Namespace) -> str | None:
    """What is wrong with these options, if anything."""
    if options.targets[1:]:
        if options.command != "fill":
            return f"{options.command} takes one --target. Only fill takes several"
        for name in filter(vars(options).get, _FOR_ONE_TARGET):
            return f"--{name.replace('_', '-')} cannot go with several targets"
    if options.model and options.command != "validate" and (options.table is None) == (options.grid is None):
        return f"{options.command} needs either a TABLE of points, right after MODEL, or --grid"
    if options.predict_at and options.grid:
        return "give POINTS or --grid, not both"
    if (options.regions or options.weights) and not options.totals:
        return "--regions and --weights need --totals FILE"
    if options.command == "validate":
        if options.folds and (options.holdout or options.truth or options.model):
            return "--folds cannot go with --holdout, --truth or --model"
        if options.design == "groups" and not options.groups:
            return "--design groups needs --groups"
    if options.stationary and options.model:
        return "--stationary says how to fit, and cannot go with a saved model"
    if options.groups and options.grid and options.model:
        return "--groups names a column of TABLE, and cannot go with --grid"
    if options.bounds and not options.grid:
        return "--bounds needs --grid"
    if options.slices and not options.plot:
        return "--slices needs --plot"
    if options.slices and len(options.slices) > limits.MAX_SLICES:
        return f"--slices takes up to {limits.MAX_SLICES} values"
    if options.noise_sd and options.noise_variance:
        return "give --noise-sd or --noise-variance, not both"
    for name in ("lonlat", "limits", "log", "family", "censored", "censored_where"):
        if getattr(options, name) and options.model:
            return f"--{name.replace('_', '-')} is settled when a model is fitted, and cannot go with --model"
    for name in ("limits", "log", "noise_sd", "noise_variance", "censored", "censored_where"):
        if getattr(options, name) and options.family:
            return f"--{name.replace('_', '-')} cannot go with --family, which says how the values arise"
    if options.censored and options.censored_where:
        return "give --censored or --censored-where, not both"
    if (options.exposure or options.trials) and options.grid and options.model:
        return "--exposure and --trials name a column of TABLE. A grid is predicted for 1 of either"
    if options.limits and options.limits[0] >= options.limits[1]:
        return "--limits takes the low end and then a higher one"
    if options.lonlat and options.inputs and len(options.inputs) < 2:
        return "--lonlat needs at least two --inputs: longitude, latitude and then any others"
    if len(options.inputs or []) + len(options.covariates or []) > limits.MAX_INPUTS:
        return f"the limit is {limits.MAX_INPUTS:,} inputs and covariates"
    return None

"""Fill and grid labelled arrays. It needs the ``raster`` extra."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

import torch_muygps.io.rasters  # isort: skip  # noqa: F401  # It says what to install.
import xarray as xr

from torch_muygps._support import checks
from torch_muygps._support.counts import named_sizes
from torch_muygps._support.machine import release_memory
from torch_muygps.core.families.evidence import family_named
from torch_muygps.core.geometry import COORDINATES
from torch_muygps.errors import InputError, MemoryLimitError, WholeRasterError
from torch_muygps.filling.arrays import ArrayPlaces, array_named, named_covariates
from torch_muygps.filling.cells import cells_for, result_attributes, roles_of
from torch_muygps.filling.inputs import Roles, Sample
from torch_muygps.filling.modelling import Filler, build_model, warn_of_outliers
from torch_muygps.filling.results import Outputs
from torch_muygps.filling.totals import totals
from torch_muygps.filling.variables import fill_together
from torch_muygps.io.rasters.axes import input_names, matching_names, stations_of
from torch_muygps.io.rasters.cells import BYTES_PER_CELL, Cells, check_cell_count, finite_values
from torch_muygps.training.local.fit import FEWEST_POINTS

__all__ = ["fill"]


def fill(
    data: xr.DataArray | xr.Dataset,
    template: xr.DataArray | xr.Dataset | None = None,
    *,
    mask: Any = None,
    max_distance: float | None = None,
    covariates: Any = None,
    noise: Any = None,
    groups: Any = None,
    regions: Any = None,
    weights: Any = None,
    quantiles: float | Sequence[float] = (),
    exceed: float | Sequence[float] = (),
    level: float = 0.95,
    limits: Any = None,
    outcome_transform: Any = None,
    inputs: Sequence[Hashable] | None = None,
    coordinates: str = "auto",
    nn_count: int | None = None,
    seed: int | None = 0,
    progress: bool | None = None,
    trend: str = "auto",
    family: str | None = None,
    exposure: Any = None,
    trials: Any = None,
    censored: Any = None,
) -> xr.Dataset:
    """Predict the missing cells of ``data``, or every cell of a ``template``.

    Args:
        data: A field, a cube with a time or depth axis, or scattered points with their coordinates.
            A grid on Dask may have any size. It is fitted at once, and the result is lazy. With ``template``,
            ``regions``, ``groups``, ``family``, ``censored``, polygons or another projection it is still read
            into memory.
            A Dataset's variables are filled together by co-kriging, in memory, and their results are named
            ``red_mean`` and so on. ``covariates``, ``noise``, ``groups``, ``regions``, ``family`` and
            ``censored`` cannot go with it.
        template: An array or dataset whose coordinates give the grid to predict on. Its values are not read.
            It may have another projection, other units or another calendar.
        mask: True or non-zero where a prediction is wanted. It may lack some dimensions, such as time.
            A GeoDataFrame's polygons stand for the cells that they cover, even in part.
        max_distance: Cells farther than this from every measured one stay empty. It is measured on the map,
            in the coordinates' units or in degrees of arc, whatever the time or depth.
        covariates: What helps to predict the values: a DataArray or a coordinate's name, a list or dict of
            them, or a Dataset. Each may lack some dimensions. A template must lie on an array's grid, or
            have a coordinate or variable of that name too.
        noise: Known noise variances: a number, an array or a name. A gap without one gets the typical one.
        groups: The station, track or instrument of each value: an array or a name. A template's cells are
            of new groups, unless it has that name too. By default, a coordinate that CF marks as stations.
        regions: Labels to give totals for, as an array, a name or a GeoDataFrame of polygons; a list of
            them; or True for one region.
        weights: What a cell stands for in a total: a number, an array, a name, or ``"area"``. By default 1.
        quantiles: 0.9 adds ``q90``, and so on.
        exceed: 50 adds ``above_50``, the chance of a value above 50, and with regions ``size_above_50``.
        level: What the interval covers.
        limits: As for ``LocalMuyGP``.
        outcome_transform: As for ``LocalMuyGP``.
        inputs: The names of the coordinates of ``data`` to use, if not those that it varies along.
        coordinates: ``"lonlat"``, ``"euclidean"``, or ``"auto"`` to go by names, units and projection.
        nn_count: The number of neighbours, if the fit is not to choose it.
        seed: Makes the result repeatable.
        progress: Whether to draw progress bars. By default, for long work on a terminal.
        trend: As for ``LocalMuyGP``. Covariates of text, or with CF's ``flag_values``, are classes.
        family: As for ``LocalMuyGP``. It adds ``rate_mean``, ``rate_lower``, ``rate_above_50`` and so on.
        exposure: The effort behind each cell: a number, an array or a name. A template's cells have 1, unless
            it has that name too.
        trials: The same for a binomial family.
        censored: True where a value is only an upper bound: an array or a name. Such a cell is predicted too.
            False takes values on ``limits`` as exact.

    Returns:
        ``mean``, ``sd``, ``lower`` and ``upper``, with the coordinates, units and projection. Without a
        template, a measured cell keeps its value in ``mean`` and has no error bar. ``regions`` adds ``size``,
        ``size_predicted``, ``total`` and ``average`` along ``region``, with ``total_sd`` and so on.
        That dimension takes the place of any coordinate of its name. In a list of regions, the name of a
        dimension keeps that dimension, further labels lie along ``region2`` and so on, and a combination
        without cells is NaN. With a template, the regions and weights are those of its cells.
    """
    shares = [checks.check_level(share, "quantiles") for share in np.ravel(quantiles).tolist()]
    thresholds = checks.check_finite(checks.as_tensor(exceed, "exceed"), "exceed").flatten().tolist()
    family = family_named(family, None, noise=noise, censored=censored)
    outputs = Outputs(checks.check_level(level), shares, thresholds, family is not None)
    sizes, marks = named_sizes(family, exposure, trials), None if censored is False else censored
    reach = None if max_distance is None else checks.check_positive(max_distance, "max_distance")
    coordinates = checks.check_choice(coordinates, "coordinates", ("auto", *COORDINATES))
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(f"data must be an xarray.DataArray or Dataset, not {type(data).__name__}.")
    if weights is not None and regions is None:
        raise InputError("weights is for totals. Give regions too, or regions=True for a single one.")
    names = [inputs] if isinstance(inputs, str) else inputs
    lonlat = None if coordinates == "auto" else coordinates == "lonlat"
    if isinstance(data, xr.Dataset):
        for name, value in {
            "covariates": covariates,
            "noise": noise,
            "groups": groups,
            "regions": regions,
            "family": family,
            "censored": marks,
        }.items():
            if value is not None:
                raise InputError(f"{name} cannot go with a Dataset. Pick one of its variables.")
        options = {"outcome_transform": outcome_transform, "limits": limits, "nn_count": nn_count}
        pairs = {name: _places(own, template, names, lonlat) for name, own in _variables(data).items()}
        return _fill_variables(pairs, mask, reach, outputs, seed=seed, progress=progress, **options)
    named, groups = named_covariates(covariates), stations_of(data) if groups is None else groups

    def new_filler(known: Sample, gaps: Sample | None, roles: Roles) -> Filler:
        if len(known) < FEWEST_POINTS:
            raise InputError(f"data has {len(known)} value(s), and error bars need at least {FEWEST_POINTS}.")
        settings = {"outcome_transform": outcome_transform, "limits": limits, "trend": trend}
        settings |= {"censored": False} if censored is False else {}
        filler = Filler(build_model(known, roles, nn_count, **settings), roles, seed=seed, progress=progress)
        if gaps:
            _fit(filler, gaps)
        return filler

    advice = "On Dask, as data.chunk(), a raster may have any size."
    if data.chunks is not None:
        try:
            whole = {"template": template, "regions": regions, "groups": groups}
            for name, value in (whole | {"family": family, "censored": marks}).items():
                if value is not None:
                    raise WholeRasterError(f"With {name} it cannot be filled in chunks.")
            from torch_muygps.filling.chunked import Tiles, fill_tiles

            cells, given = Cells.of(data, names, lonlat), named | {"noise": noise, "mask": mask}
            fields = {name: array_named(data, own, name, "data") for name, own in given.items()}
            tiles = Tiles("data", cells, roles_of(cells, Roles("", [])), fields, reach)
            lazy = fill_tiles(tiles, outputs, new_filler, seed, progress)[0]
            # To give a stack back date by date, Dask would have to hold all of it.
            if all(
                len(own) == 1
                for dim, own in zip(data.dims, data.chunks, strict=True)
                if dim not in tiles.dims
            ):
                lazy = {name: own.copy(data=own.data.rechunk(data.chunks)) for name, own in lazy.items()}
            return xr.Dataset(lazy)
        except WholeRasterError as error:
            advice = str(error)
    try:
        source, target = _places(data, template, names, lonlat, family)
    except MemoryLimitError as error:
        raise MemoryLimitError(f"{error} {advice}") from None
    source.take(named, noise, groups)
    source.take_observed(*sizes, marks)
    if target is not source:
        target.take_for_template(named, noise, groups, *sizes)
    known, gaps = source.data(), target.is_placed & np.isnan(target.values)
    filler = new_filler(known, None, source.roles)
    wanted = target.within(gaps, None if mask is None else target.mask(mask), reach, known)
    zones = None if regions is None else target.regions(wanted, regions, weights)
    del known, gaps  # The model has its own copy.
    points = replace(target.sample(wanted), values=np.broadcast_to(np.nan, wanted.sum()))
    if (
        is_lent := zones is None and target is source and marks is None
    ):  # They are read again after the peak in memory.
        source.values = np.broadcast_to(np.nan, len(wanted))
    release_memory(len(wanted))
    if len(points):
        _fit(filler, points)
    prediction = filler.predict(points)
    sums = None if zones is None else totals(filler, target, wanted, zones, outputs)
    del filler, points
    release_memory(len(wanted))

    field, variables = source.cells.array, {}
    values = finite_values(data, "data") if is_lent else target.values
    for name, _, column, _ in outputs.columns(values, wanted, prediction):
        variables[name] = target.cells.labelled(column, result_attributes(field, name, outputs.level), field)
    result = xr.Dataset(variables)
    if zones is None:
        return result
    index = pd.MultiIndex.from_arrays(list(zones.names.values()), names=list(zones.names))
    result = result.drop_vars(zones.names.keys() - result.dims, errors="ignore")  # A coordinate "region".
    table = pd.DataFrame(sums, index).to_xarray()
    for name, column in table.items():
        if units := zones.units_of(str(name), field.attrs.get("units", "")):
            column.attrs["units"] = units
    return xr.merge([result, table], join="left")


def _fit(filler: Filler, gaps: Sample) -> None:
    if outliers := filler.fit(gaps).outliers:
        warn_of_outliers("data", filler.data[np.array(outliers)], filler.roles)


def _fields_alone(data: xr.Dataset) -> xr.Dataset:
    """Without the axes' bounds, and with any projection as a coordinate."""
    data = data.drop_vars([*chain(*data.cf.bounds.values())])
    return data.set_coords([*chain(*data.cf.grid_mapping_names.values())])


def _variables(data: xr.Dataset) -> dict[str, xr.DataArray]:
    """Its fields, with their dimensions in one order."""
    fields = {str(name): own for name, own in _fields_alone(data).items() if own.ndim}
    if len(fields) < 2 or len({frozenset(own.dims) for own in fields.values()}) > 1:
        found = {name: own.dims for name, own in fields.items()}
        raise InputError(f"data must have two or more variables on one grid, not {found}. Pick one, or some.")
    return {name: own.transpose(*next(iter(fields.values())).dims) for name, own in fields.items()}


def _fill_variables(
    pairs: dict[str, tuple[ArrayPlaces, ArrayPlaces]],
    mask: Any,
    reach: float | None,
    outputs: Outputs,
    **options: Any,
) -> xr.Dataset:
    """Fill each variable's target from all variables' sources."""
    sources, targets = {name: own for name, (own, _) in pairs.items()}, [own for _, own in pairs.values()]
    inside = None if mask is None else targets[0].mask(mask)
    wanted = [
        target.within(
            target.is_placed & np.isnan(target.values), inside, reach, source.sample(source.is_known)
        )
        for source, target in pairs.values()
    ]
    results, variables = fill_together(sources, targets, wanted, outputs, **options)[0], {}
    for (name, (source, target)), columns in zip(pairs.items(), results, strict=True):
        for own in columns:
            attributes = result_attributes(field := source.cells.array, own.name, outputs.level)
            variables[f"{name}_{own.name}"] = target.cells.labelled(own.values, attributes, field)
    return xr.Dataset(variables)


def _places(
    data: xr.DataArray,
    template: Any,
    names: Sequence[Hashable] | None,
    lonlat: bool | None,
    family: str | None = None,
) -> tuple[ArrayPlaces, ArrayPlaces]:
    """The cells that hold the data, and those to predict. Nothing is read before their sizes are checked."""
    given = template
    if isinstance(template, xr.Dataset):
        template = _fields_alone(template)
        sizes = dict(max(template.data_vars.values(), key=lambda array: array.size, default=template).sizes)
        coords = {name: values for name, values in template.coords.items() if {*values.dims} <= {*sizes}}
        template = xr.DataArray(np.broadcast_to(np.nan, tuple(sizes.values())), coords, tuple(sizes))
    if not isinstance(template, xr.DataArray | None):
        raise InputError(f"template must be an xarray.DataArray or Dataset, not {type(template).__name__}.")
    count = check_cell_count("data", data.shape) + (
        0 if template is None else check_cell_count("template", template.shape)
    )
    checks.require_memory(BYTES_PER_CELL * count, f"Filling {count:,} cells", "Work on them in parts.")
    if template is not None and names is None:
        names = _shared_inputs(data, template)
    cells = Cells.of(data, names, lonlat)
    roles = roles_of(cells, Roles("", [], family=family))
    source = target = ArrayPlaces("data", data, cells, roles, finite_values(data, "data"))
    if template is not None:
        found = matching_names(template, data, roles.inputs)
        if None in found:
            raise InputError(f"template has no coordinate like {roles.inputs[found.index(None)]!r}.")
        target = ArrayPlaces("template", given, cells_for(template, found, roles), roles)
        target.map_axes = source.map_axes
    return source, target


def _shared_inputs(data: xr.DataArray, template: xr.DataArray) -> list[Hashable]:
    """The coordinates of ``data`` that either of the two varies along. A mere count of points is none."""
    wanted = input_names(template)[0]
    names = matching_names(data, template, wanted)
    if None in names:
        raise InputError(f"data has no coordinate like the template's {wanted[names.index(None)]!r}.")
    spanned = {dim for name in names for dim in data[name].dims}
    others = [name for name in input_names(data)[0] if name not in spanned and name not in names]
    return [*names, *others]

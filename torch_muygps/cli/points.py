"""Where a table's rows lie: by its columns, or by its geometry."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from torch_muygps.cli.file_places import stated_crs
from torch_muygps.cli.paths import VECTOR_SUFFIXES
from torch_muygps.errors import InputError
from torch_muygps.filling.inputs import Roles
from torch_muygps.io.messages import listed
from torch_muygps.io.projections import Frame, direction_of, is_lonlat, role_of, system
from torch_muygps.io.signatures import vector_format
from torch_muygps.io.tables.formats import read_table
from torch_muygps.io.tables.header import folded
from torch_muygps.io.tables.table import Table


def read_placed_table(
    path: Path, roles: Roles, others: list[str], options: Namespace, trains: bool
) -> tuple[Table, Table, Roles, Frame]:
    """The table as it is, the same with a column for each input, the roles, and what the coordinates mean."""
    table, form = _read(path, roles, others, options), vector_format(path)
    crs, directions = None if options.grid else options.crs, {*map(direction_of, roles.inputs)}
    # GeoParquet is a plain table too, whose columns may be the only inputs.
    if trains and form and not {0, 1} <= directions and (form != "GeoParquet" or not roles.inputs):
        pair = ("lon", "lat") if is_lonlat(table.shapes.crs and table.shapes.crs.to_wkt()) else ("x", "y")
        roles, has_columns = replace(roles, inputs=[*pair, *roles.inputs]), False
    else:  # Columns of the model's names may be in another projection than its own.
        has_columns = not roles.crs and {*map(folded, roles.inputs)} <= {*map(folded, table.names)}
    placed, names = table, [roles.inputs[place] for place in roles.east_north]
    if len(names) < 2 and (crs or (form and not has_columns)):
        raise InputError(f"A map of {path} needs two inputs in space, not only {listed(roles.inputs)}.")
    if form and not has_columns:
        if (table.shapes.count_coordinates() > 1).any():
            raise InputError(f"{path} must hold single points. Take the centroids of lines or polygons.")
        own = table.shapes.crs and table.shapes.crs.to_wkt()
        crs = stated_crs(str(path), own, crs) if path == options.table or not own else own
        table.shapes = table.shapes.set_crs(crs, allow_override=True)
        kept = ["" if folded(name) in map(folded, names) else name for name in table.names]
        placed = replace(table, names=kept, columns=[*table.columns], numbers={})
        for name, values in zip(names, table.shapes.bounds.to_numpy().T[:2], strict=True):
            placed.append(name, values)
    elif crs and not is_lonlat(crs) and (options.lonlat or role_of(names[0]) == "longitude"):
        raise InputError(f"--crs says what the inputs of {path} are in, and they are longitudes.")
    if trains and crs:
        inputs = [*names, *(name for name in roles.inputs if name not in names)]
        roles = replace(roles, crs=system(crs).to_wkt(), lonlat=is_lonlat(crs), inputs=inputs)
    return table, placed, roles, Frame(str(path), crs)


def _read(path: Path, roles: Roles, others: list[str], options: Namespace) -> Table:
    sheet, form = options.sheet if path == options.table else None, vector_format(path)
    settings = {"missing": options.missing, "encoding": options.encoding, "progress": options.progress}
    if form is None:
        return read_table(path, [*roles.inputs, *others], sheet=sheet, **settings)
    table = read_table(path, others, **settings) if form == "GeoParquet" else None
    has_columns = table and roles.inputs and {*map(folded, roles.inputs)} <= {*map(folded, table.names)}
    if table and has_columns and not roles.crs and Path(options.out or "").suffix not in VECTOR_SUFFIXES:
        return table  # Its geometry passes through, with no need of the extra.
    from torch_muygps.io.vectors.files import attributes_of, read_features

    features = read_features(path, "Point", sheet)
    return replace(table or attributes_of(str(path), features), shapes=features.geometry)

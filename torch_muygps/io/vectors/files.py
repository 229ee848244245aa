"""Shapefile, GeoPackage, GeoJSON and GeoParquet."""

from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
from pyogrio.errors import DataLayerError, DataSourceError

from torch_muygps._support.files import replacing
from torch_muygps.errors import InputError
from torch_muygps.io.messages import listed, warn
from torch_muygps.io.projections import WGS84, Plane
from torch_muygps.io.signatures import vector_format
from torch_muygps.io.tables.parquet import as_arrow
from torch_muygps.io.tables.table import Table, check_file_size

_TYPES = {"types_mapper": pd.ArrowDtype}  # Whole numbers with gaps stay whole.


def read_features(path: Path, kind: str, layer: str | None = None) -> gpd.GeoDataFrame:
    """A ``layer``, or else the only one, or the only one of this ``kind``: "Point" or "Polygon"."""
    check_file_size(str(path), path.stat().st_size)
    try:
        if (form := vector_format(path)) == "GeoParquet":
            return gpd.read_parquet(path)
        layers = gpd.list_layers(path)
        names = [name for name, own in layers.values if kind in str(own) or len(layers) == 1]
        if layer is None and len(names) != 1:
            raise InputError(f"{path} has {len(names)} layers of {kind.lower()}s: {listed([*layers.name])}.")
        read = partial(gpd.read_file, path, layer=layer or names[0], use_arrow=True)
        try:
            features = read(arrow_to_pandas_kwargs=_TYPES)
            pa.Table.from_pandas(pd.DataFrame(features).select_dtypes(exclude="geometry")).validate(full=True)
        except (pa.ArrowInvalid, UnicodeError):
            if form != "Shapefile":
                raise
            features = read(arrow_to_pandas_kwargs=_TYPES, encoding="cp1252")
            warn(f"{path} is not UTF-8 and does not say what it is. It was read as cp1252.")
    except (DataSourceError, DataLayerError, pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{path} cannot be read as {form}: {error}") from error
    if not isinstance(features, gpd.GeoDataFrame) or features.empty:
        raise InputError(f"{path} has no {kind.lower()}s.")
    if form == "GeoJSON" and features.crs.is_geographic and (abs(features.total_bounds[1::2]) > 90).any():
        warn(f"{path} is not in degrees, as GeoJSON should be, so its projection is unknown.")
        return features.set_crs(None, allow_override=True)
    return features


def attributes_of(source: str, features: gpd.GeoDataFrame) -> Table:
    """The columns other than the geometry. Rows count from 1."""
    data = pa.Table.from_pandas(features.drop(columns=features.geometry.name), preserve_index=False)
    return Table(source, data.column_names, data.columns, np.arange(1, len(features) + 1))


def points_at(plane: Plane) -> gpd.GeoSeries:
    """The geometry of rows that have only coordinates."""
    x, y = plane.frame.to(plane.frame._replace(units=""), plane.x, plane.y)
    return gpd.GeoSeries.from_xy(x, y, crs=plane.frame.crs).where(np.isfinite(x + y))


def write_features(table: Table, path: Path) -> None:
    """Write the rows of ``table`` with their shapes, in the format of ``path``'s suffix."""
    frame = as_arrow(table).to_pandas(ignore_metadata=True, **_TYPES)
    frame = frame.drop(columns=[table.shapes.name], errors="ignore").rename(columns={"geometry": "geometry_"})
    features, suffix = gpd.GeoDataFrame(frame, geometry=table.shapes.values), path.suffix.lower()
    if suffix == ".geojson" and features.crs:
        features = features.to_crs(WGS84)
    with replacing(path, (".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn") * (suffix == ".shp")) as draft:
        try:
            if suffix == ".parquet":
                features.to_parquet(draft)
            else:
                features.to_file(draft, layer=path.stem, use_arrow=True)
        except (DataSourceError, DataLayerError) as error:
            raise InputError(f"{path} cannot be written: {error}") from error

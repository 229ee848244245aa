"""Which rows or cells lie in each polygon, and by how much."""

from collections.abc import Iterator
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from torch_muygps.errors import InputError
from torch_muygps.io.messages import listed, warn
from torch_muygps.io.projections import Frame, Plane, is_lonlat
from torch_muygps.io.tables.labels import Labels


def polygon_mask(features: Any, source: str, plane: Plane) -> np.ndarray:
    """1 for each row or cell that lies at least partly in a polygon, and otherwise 0."""
    mask = np.zeros(len(plane.x))
    for spots, _ in _covers(features, source, plane):
        mask[spots] = 1
    return plane.spread(mask)


def polygon_labels(features: Any, source: str, plane: Plane, column: str | None = None) -> Labels:
    """Regions named by ``column``, a named index, the first text that tells them apart, or a count from 1."""
    features = gpd.GeoDataFrame(geometry=features) if isinstance(features, gpd.GeoSeries) else features
    if column is not None:
        features = features.dissolve(column, sort=False)
    elif features.index.name is None or not features.index.is_unique:
        texts = [own for _, own in features.items() if pd.api.types.is_string_dtype(own)]
        texts.sort(key=lambda own: "name" not in str(own.name).lower())
        counted = pd.RangeIndex(1, len(features) + 1, name="region")
        features = features.set_index(next((own for own in texts if own.nunique() == len(own)), counted))
    names, (spots, shares) = features.index.to_numpy(), zip(*_covers(features, source, plane), strict=True)
    counts, depth = np.array([len(own) for own in spots]), plane.members.shape[1]
    if not counts.all():
        warn(f"{source}: nothing lies in {listed(names[counts == 0].tolist())}, which the totals leave out.")
    codes, places = np.arange(len(names)).repeat(counts * depth), plane.members[np.concatenate(spots)].ravel()
    return Labels(codes, names, str(features.index.name), places, np.concatenate(shares).repeat(depth))


def _covers(features: Any, source: str, plane: Plane) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each polygon, the spots in it and their shares. A point counts wholly or not at all."""
    if others := set(features.geom_type.dropna()) - {"Polygon", "MultiPolygon"}:
        raise InputError(f"{source} must hold polygons, but it has a {others.pop()}.")
    frame, shapes = Frame(source, features.crs and features.crs.to_wkt()), features.geometry.fillna().values
    shapes = shapely.make_valid(shapes)
    shapes = shapely.segmentize(shapes, shapely.length(shapes) / 400 + 1e-9)  # Projection bends long sides.
    shapes = shapely.transform(shapes, lambda xy: np.column_stack(frame.to(plane.frame, *xy.T)))
    if np.isnan(shapely.get_coordinates(shapes)).any():
        raise InputError(f"{source} reaches beyond the projection of {plane.frame.source}. Clip it first.")
    turns, covers = (-360, 0, 360) if is_lonlat(plane.frame.crs) else (0,), []
    for shape in shapely.make_valid(shapes):
        if plane.edges is None:
            inside = np.any([shapely.intersects_xy(shape, plane.x + turn, plane.y) for turn in turns], axis=0)
            covers.append((np.flatnonzero(inside), np.ones(inside.sum())))
        else:
            x, y = plane.edges
            spots = np.arange(len(plane.x)).reshape(len(y) - 1, -1)
            parts = [part for turn in turns for part in _shares(shape, x + turn, y, spots)]
            found, shares = map(np.concatenate, zip((spots[0, :0], x[:0]), *parts, strict=True))
            covers.append((found, shares))
    if not any(len(spots) for spots, _ in covers):
        raise InputError(f"{source} does not overlap {plane.frame.source}. Check their projections.")
    return covers


def _shares(shape: Any, x: np.ndarray, y: np.ndarray, spots: np.ndarray) -> Iterator[tuple[Any, Any]]:
    """Halve the block of ``spots`` between these edges, until it is one cell, or all inside or outside."""
    part = shape.intersection(block := shapely.box(x[0], y[0], x[-1], y[-1]))
    if part.area <= 1e-9 * block.area / spots.size:
        return
    if spots.size == 1 or block.area - part.area < 1e-9 * block.area / spots.size:
        yield spots.ravel(), np.full(spots.size, part.area / block.area)
    elif len(x) > len(y):
        yield from _shares(part, x[: (half := len(x) // 2) + 1], y, spots[:, :half])
        yield from _shares(part, x[half:], y, spots[:, half:])
    else:
        yield from _shares(part, x, y[: (half := len(y) // 2) + 1], spots[:half])
        yield from _shares(part, x, y[half:], spots[half:])

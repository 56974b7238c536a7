"""What `--mask` keeps: the inside of polygons, a raster's cells, or the hull of the data."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from mralp._core.arrays import Flags, Floats
from mralp._data.crs import full_turn, reproject, western_edge
from mralp._data.polygons import polygon_parts
from mralp._estimate.state import ModelState
from mralp._extras import require
from mralp._io.kinds import kind_of
from mralp._io.rasters import is_raster, named_layer
from mralp._io.readers import read_table
from mralp._io.table import Reading

Mask = Callable[[Floats, Floats, str | None], Flags]


def read_mask(text: str, state: ModelState, reading: Reading) -> Mask:
    if text == "hull":
        return _hull(state)
    if not Path(text).exists() or is_raster(Path(text)):
        layer = named_layer(text, reading, "mask", any_layer=True)
        return lambda x, y, crs: abs(layer.sample(x, y, crs, nearest=True)) > 0
    return _polygons(Path(text), reading)


def _polygons(path: Path, reading: Reading) -> Mask:
    shapely = require("shapely", "geo", "A mask of polygons")
    shapes = None
    if kind_of(path) in ("vector", "Parquet"):
        shapes = read_table(path, [], replace(reading, value=None)).shapes
    if shapes is None or not (shapely.get_dimensions(shapes.geometries) == 2).any():
        raise ValueError(
            f"{path} has no polygons. --mask takes a file of them, a raster, or the word hull."
        )

    @cache
    def area_in(turn: float | None) -> Any:
        area = shapely.union_all(polygon_parts(shapes.geometries, turn)[0])
        shapely.prepare(area)
        return area

    def inside(x: Floats, y: Floats, crs: str | None) -> Flags:
        x, y = reproject(x, y, crs, shapes.crs)
        turn = full_turn(shapes.crs or crs)
        area = area_in(turn)
        if turn is None:
            return np.asarray(shapely.intersects_xy(area, x, y))
        west, _, east, _ = area.bounds
        x = x - turn * np.floor((x - west) / turn)
        is_inside = shapely.intersects_xy(area, x, y)
        if east - west > turn:
            is_inside |= shapely.intersects_xy(area, x + turn, y)
        return np.asarray(is_inside)

    return inside


def _hull(state: ModelState) -> Mask:
    """The convex one of the data, in the model's coordinates."""
    places = state.layout.coordinates_of(state.fitted.sample.points)[:, :2]
    west = western_edge(places[:, 0]) - 1e-6 if state.geographic else 0

    def unbroken(x: Floats, y: Floats) -> Floats:
        return np.c_[(x - west) % 360 if state.geographic else x, y]

    places = unbroken(places[:, 0], places[:, -1])
    centre = places.mean(axis=0)
    try:
        faces = ConvexHull(places - centre).equations
    except (QhullError, ValueError):
        raise ValueError("The data lie on a line, and have no hull. Give --mask a file.") from None
    slack = 1e-9 * np.ptp(places, axis=0).max()

    def inside(x: Floats, y: Floats, crs: str | None) -> Flags:
        x, y = (unbroken(*reproject(x, y, crs, state.crs)) - centre).T
        is_inside = np.ones(len(x), bool)
        for east, north, offset in faces:
            is_inside &= east * x + north * y + offset <= slack
        return is_inside

    return inside

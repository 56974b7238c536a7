"""Points that stand for polygons."""

from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._data.antimeridian import joined
from mralp._data.columns import Layout
from mralp._data.crs import WGS84, full_turn, ground_area, reproject
from mralp._extras import require

_FEWEST = 64  # points of a polygon
_MOST = 1000
_STEP = 1e-2  # of a cell's side, for the stretch of a projection
_IN_ALL = 100_000  # points of all polygons


def polygon_parts(shapes: Any, turn: float | None) -> tuple[Any, Integers]:
    """Valid polygons with an area, and the row of each. `turn` is 360 if they are in degrees."""
    shapely = require("shapely", "geo", "Polygons")
    shapes = joined(shapes, turn) if turn else np.array(shapes, object)
    parts, owners = _single(shapely, shapes, np.arange(len(shapes)))
    invalid = ~shapely.is_valid(parts)
    parts[invalid] = shapely.make_valid(parts[invalid])
    parts, owners = _single(shapely, parts, owners)
    has_area = shapely.area(parts) > 0
    return parts[has_area], owners[has_area]


def _single(shapely: Any, shapes: Any, owners: Integers) -> tuple[Any, Integers]:
    while True:
        shapes, rows = shapely.get_parts(shapes, return_index=True)
        owners = owners[rows]
        if not (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
            return shapes, owners


def polygon_points(
    shapes: Any, crs: str | None, within: Layout | None = None
) -> tuple[Floats, Integers, Floats]:
    """The places, the polygon of each, and the area that it stands for.

    That is on the ground, up to a factor for each polygon; or as measured `within` a model's space.

    Each part of a polygon gets the centres of those cells over its box that fall inside it. A
    polygon that is missing, or has no area, gets none.
    """
    shapely = require("shapely", "geo", "Averaging over polygons")
    is_flat = np.isin(shapely.get_dimensions(shapes), (0, 1))
    if (other := is_flat & ~shapely.is_empty(shapes)).any():
        raise ValueError(
            f"{other.sum():,} geometries are not polygons with an area, first that of row "
            f"{other.argmax()}. Drop them, or predict at points and at polygons in turn."
        )
    parts, owners = polygon_parts(shapes, full_turn(crs))
    if not len(parts):
        raise ValueError("None of the polygons has an area. Give some that have.")
    shares = shapely.area(parts) / np.bincount(owners, shapely.area(parts))[owners]
    wanted = np.clip(_IN_ALL // len(shapes), _FEWEST, _MOST)
    places = [
        _inside(shapely, part, wanted * share) for part, share in zip(parts, shares, strict=True)
    ]
    counts = [len(each) for each in places]
    points = np.vstack(places)
    if within is None:
        areas = np.repeat(shares / counts, counts) * ground_area(points[:, 0], points[:, 1], crs)
    else:
        sides = np.sqrt(np.repeat(shapely.area(parts) / counts, counts))
        areas = _cell_areas(points, sides, crs, within)
    return points, np.repeat(owners, counts), areas


def _cell_areas(centres: Floats, sides: Floats, crs: str | None, layout: Layout) -> Floats:
    """Of small squares in a CRS: in the model's squared units, or in km² on the globe."""
    own = layout.crs or (None if layout.globe is None else WGS84)

    def moved(step: Floats) -> Floats:
        x, y = (centres + _STEP * sides[:, None] * step).T
        x, y = reproject(x, y, crs, own)
        return np.c_[x, y, 0 * x] if layout.globe is None else layout.globe.points(x, y)

    along, across = ((moved(step) - moved(-step)) / (2 * _STEP) for step in np.eye(2))
    return np.asarray(np.linalg.norm(np.cross(along, across), axis=1))


def _inside(shapely: Any, part: Any, count: float) -> Floats:
    corners = np.reshape(part.bounds, (2, 2))
    sides = corners[1] - corners[0]
    cells = np.clip(np.rint(sides / np.sqrt(part.area / count)), 1, 1000)
    axes = (
        low + (np.arange(n) + 0.5) * side / n
        for low, n, side in zip(corners[0], cells, sides, strict=True)
    )
    x, y = (each.ravel() for each in np.meshgrid(*axes))
    centres = np.c_[x, y][shapely.contains_xy(part, x, y)]
    if len(centres):
        return np.asarray(centres)
    return np.asarray(shapely.get_coordinates(shapely.point_on_surface(part)))

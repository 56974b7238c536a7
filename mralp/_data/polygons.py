"""Points that stand for polygons."""

from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._extras import require

_FEWEST = 64  # points of a polygon
_MOST = 1000
_IN_ALL = 100_000  # points of all polygons


def polygon_points(shapes: Any, in_degrees: bool) -> tuple[Floats, Integers, Floats]:
    """The places, the polygon of each, and the area that it stands for.

    Each part of a polygon gets the centres of those cells over its box that fall inside it.
    """
    shapely = require("shapely", "geo", "Averaging over polygons")
    if (other := ~np.isin(shapely.get_type_id(shapes), (3, 6)) | ~(shapely.area(shapes) > 0)).any():
        raise ValueError(
            f"{other.sum():,} geometries are not polygons with an area, first that of row "
            f"{other.argmax()}. Drop them, or predict at points and at polygons in turn."
        )
    parts, owners = shapely.get_parts(shapes, return_index=True)
    shares = shapely.area(parts) / shapely.area(shapes)[owners]
    wanted = np.clip(_IN_ALL // max(len(shapes), 1), _FEWEST, _MOST)
    places = []
    counts = []
    for part, share in zip(parts, shares, strict=True):
        places.append(_inside(shapely, part, wanted * share) if share else np.empty((0, 2)))
        counts.append(len(places[-1]))
    points = np.vstack([np.empty((0, 2)), *places])
    areas = np.repeat(shares / np.maximum(counts, 1), counts)
    return (
        points,
        np.repeat(owners, counts),
        areas * (np.cos(np.radians(points[:, 1])) if in_degrees else 1),
    )


def _inside(shapely: Any, part: Any, count: float) -> Floats:
    corners = np.reshape(part.bounds, (2, 2))
    sides = corners[1] - corners[0]
    cells = np.clip(np.rint(sides / np.sqrt(part.area / count)), 1, 1000)
    axes = (
        low + (np.arange(n) + 0.5) * side / n
        for low, n, side in zip(corners[0], cells, sides, strict=True)
    )
    x, y = (each.ravel() for each in np.meshgrid(*axes))
    found = np.c_[x, y][shapely.contains_xy(part, x, y)]
    return (
        found if len(found) else np.asarray(shapely.get_coordinates(shapely.point_on_surface(part)))
    )

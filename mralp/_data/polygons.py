"""The targets of an average: groups of points, or points that stand for polygons."""

from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats, Integers
from mralp._data.columns import Encoded
from mralp._data.crs import parse_crs
from mralp._data.frames import crs_of, geometry_of
from mralp._data.state import ModelState
from mralp._extras import require

_FEWEST = 64  # points of a polygon
_MOST = 1000
_IN_ALL = 100_000  # points of all polygons


def grouped_targets(
    state: ModelState, X: Any, groups: Any, weights: Any
) -> tuple[Any, Integers, Floats, Any]:
    """The rows, the number of each one's group, its share of that, and the groups' labels."""
    geometry = geometry_of(X)
    if geometry is None or (geometry.geom_type == "Point").all():
        if groups is None:
            raise ValueError("groups needs a label for each point. Only polygons can do without.")
        X = Encoded(state.layout.encode(X))
        return X, *checks.groups(groups, weights, len(X.array)), np.unique(np.asarray(groups))
    if groups is not None or weights is not None:
        raise ValueError(
            "Each polygon is a group, so leave out groups and weights. To join some, dissolve them."
        )
    crs = crs_of(X) or state.crs
    points, owners, areas = polygon_points(
        geometry.to_numpy(), bool(crs and parse_crs(crs).is_geographic)
    )
    spread = X.iloc[owners].copy() if hasattr(X, "columns") else X.iloc[owners].to_frame("geometry")
    spread = spread.set_geometry(require("shapely", "geo", "Polygons").points(points), crs=crs)
    return spread, *checks.groups(owners, areas, len(owners)), X.index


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

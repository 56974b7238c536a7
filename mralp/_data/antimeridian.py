"""Polygons in longitude and latitude whose edges jump from 180° east to 180° west."""

import warnings
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._extras import require

_NARROW = 90  # degrees of longitude, for an edge that may cross the date line
_TALL = 40  # degrees of latitude, beyond which a polygon is more likely a band round the globe


def _shapely() -> Any:
    return require("shapely", "geo", "Polygons")


def joined(shapes: Any, turn: float = 360, is_certain: bool = False) -> Any:
    """With longitudes that run on beyond the date line. `turn` is 400 in grads.

    An edge of over half a turn may go either way round, so a warning says which was chosen, unless
    the short way `is_certain`. One of a whole turn, as along a pole, always goes the long way.
    """
    shapely = _shapely()
    bounds = shapely.bounds(shapes)
    result = np.array(shapes, object)
    crossing = []
    spanning = []
    for row in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > turn / 2):
        parts = list(shapely.get_parts(shapes[row]))
        for i, part in enumerate(parts):
            if part.geom_type != "Polygon" or not len(jumps := _jumps(part.exterior, turn)):
                continue
            is_wide = turn - jumps.max() > _NARROW or part.bounds[3] - part.bounds[1] > _TALL
            if not is_certain and is_wide and len(jumps) % 2 == 0 and part.is_valid:
                spanning.append(row)
            else:
                parts[i] = _unwrapped(part, turn)
                crossing.append(row)
        if crossing[-1:] == [row]:
            result[row] = shapely.GeometryCollection(parts)
    for rows, way, remedy in (
        (crossing, "the short way, across the date line", "add vertices along that edge"),
        (spanning, "the long way round the globe", "cut it in two at the date line"),
    ):
        if rows and not is_certain:
            warnings.warn(
                f"{len(set(rows)):,} polygon(s), first number {rows[0] + 1}, have an edge of over "
                f"180° of longitude, which is taken to go {way}. If it does not, {remedy}.",
                stacklevel=2,
            )
    return result


def _jumps(ring: Any, turn: float) -> Floats:
    """The longitude that each edge spans, if that is more than half a turn and less than one."""
    steps = abs(np.diff(np.asarray(ring.coords)[:, 0]))
    return np.asarray(steps[(steps > turn / 2 + 1e-6) & (steps < turn - 1e-6)])


def _unwrapped(polygon: Any, turn: float) -> Any:
    rings: list[Floats] = []
    for ring in (polygon.exterior, *polygon.interiors):
        points = np.array(ring.coords)
        points[:, 0] = np.unwrap(points[:, 0], period=turn)
        if abs(points[-1, 0] - points[0, 0]) > turn / 2:  # it goes round a pole
            corners = points[[-1, 0]]
            corners[:, 1] = np.copysign(turn / 4, points[:, 1].mean())
            points = np.vstack([points, corners])
        if rings:
            points[:, 0] -= turn * np.floor((points[0, 0] - rings[0][:, 0].min()) / turn)
        rings.append(points)
    return _shapely().Polygon(rings[0], rings[1:])


def cut_at_date_line(shapes: Any) -> Any:
    """Polygons that were projected, in parts between -180° and 180°, as RFC 7946 asks."""
    shapely = _shapely()
    result = joined(shapes, is_certain=True)
    for row, (whole, original) in enumerate(zip(result, shapes, strict=True)):
        if whole is original:
            continue
        pieces = []
        for part in shapely.make_valid(shapely.get_parts(whole)):
            for shift in (-360, 0, 360):
                piece = part.intersection(shapely.box(shift - 180, -90, shift + 180, 90))
                pieces += list(shapely.get_parts(shapely.affinity.translate(piece, -shift)))
        result[row] = shapely.MultiPolygon([piece for piece in pieces if piece.area > 0])
    return result

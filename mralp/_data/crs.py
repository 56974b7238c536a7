"""Coordinate reference systems, through pyproj. East always comes before north."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._extras import require

WGS84 = "EPSG:4326"
_STEP = 100.0  # metres, over which the scale of a map is measured


def parse_crs(text: str) -> Any:
    pyproj = require("pyproj", "geo", "A coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{text[:80]!r} is no known CRS. Give a code such as EPSG:32633."
        ) from None


@lru_cache(16)
def _transformer(source: str | None, target: str | None) -> Any:
    """None if their horizontal parts agree, or if one is not known."""
    if source is None or target is None or source == target:
        return None
    first, second = (parse_crs(text).to_2d() for text in (source, target))
    if first.equals(second, ignore_axis_order=True):
        return None
    pyproj = require("pyproj", "geo", "Reprojecting")
    try:
        return pyproj.Transformer.from_crs(first, second, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise ValueError(
            f"There is no way from {first.name} to {second.name}. Check both."
        ) from None


def differ(source: str | None, target: str | None) -> bool:
    return _transformer(source, target) is not None


def reproject(
    x: Floats, y: Floats, source: str | None, target: str | None
) -> tuple[Floats, Floats]:
    """NaN for a place that the target does not have."""
    if (transformer := _transformer(source, target)) is None:
        return x, y
    # pyproj would take an array of one number for that number.
    given = (x.tolist(), y.tolist()) if x.size == 1 else (x, y)
    places = np.reshape(transformer.transform(*given), (2, *x.shape))
    places[:, ~np.isfinite(places).all(axis=0)] = np.nan
    return places[0], places[1]


@lru_cache(16)
def full_turn(crs: str | None) -> float | None:
    """360, or 400 in grads. None if its coordinates are not longitudes and latitudes."""
    if crs is None or crs == WGS84:
        return None if crs is None else 360.0
    system = parse_crs(crs)
    radians = system.axis_info[0].unit_conversion_factor
    return round(2 * math.pi / radians, 6) if system.is_geographic else None


def require_degrees(crs: str | None, remedy: str) -> None:
    """A model on the globe knows no other unit."""
    if crs and full_turn(crs) not in (None, 360):
        system = parse_crs(crs)
        raise ValueError(
            f"{system.name} counts in {system.axis_info[0].unit_name}s, and a model needs degrees "
            f"or a projection. {remedy}"
        )


def ground_area(x: Floats, y: Floats, crs: str | None) -> Floats:
    """That of one square unit of a map at each place, but for a common factor."""
    if turn := full_turn(crs):
        return np.cos(y * 2 * math.pi / turn)
    if crs is None or not (system := parse_crs(crs)).is_projected:
        return np.ones(len(x))
    globe = system.geodetic_crs.to_wkt()
    radians = 2 * math.pi / (full_turn(globe) or 360)
    step = _STEP / system.axis_info[0].unit_conversion_factor

    def on_sphere(east: Floats, north: Floats) -> Floats:
        lon, lat = radians * np.array(reproject(east, north, crs, globe))
        return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]

    corner = on_sphere(x, y)
    normal = np.cross(on_sphere(x + step, y) - corner, on_sphere(x, y + step) - corner)
    areas = np.linalg.norm(normal, axis=1)
    return np.where(areas > 0, areas, (_STEP / 6.371e6) ** 2)  # off the map: as if true to scale


def western_edge(lon: Floats) -> float:
    """Of the narrowest band that holds these longitudes; -180 if they go round the globe."""
    ordered = np.sort((lon + 180) % 360 - 180)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(ordered[gaps.argmax()]) if gaps.max() > 60 else -180.0

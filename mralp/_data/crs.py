"""Coordinate reference systems, through pyproj. East always comes before north."""

from functools import lru_cache
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._extras import require

WGS84 = "EPSG:4326"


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
    found = np.reshape(
        transformer.transform(x.tolist(), y.tolist())
        if x.size == 1
        else transformer.transform(x, y),
        (2, *x.shape),
    )
    found[:, ~np.isfinite(found).all(axis=0)] = np.nan
    return found[0], found[1]

"""Checks that coordinates are what the options say: in the right order, and in the right units."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.crs import parse_crs

_EAST = {"lon", "long", "lng", "longitude"}, {"east", "easting", "x"}
_NORTH = {"lat", "latitude"}, {"north", "northing", "y"}


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def check_order(first: str, second: str, lonlat: bool, is_placed: bool) -> None:
    """The order matters little to a model that has no place on the earth, so that only warns."""
    for east, north in zip(_EAST, _NORTH, strict=True):
        if _words(first) & north and _words(second) & east:
            word = "Longitude" if "lon" in east else "East"
            message = f"{word} comes first: use --coords {second!r} {first!r}"
            if lonlat and "lon" in east:
                raise ValueError(f"{message}.")
            if not (is_placed or lonlat) and "lon" in east:
                message += " --lonlat"
            warnings.warn(f"{message}, or maps will be transposed.", stacklevel=1)
            return


def looks_like_degrees(names: Sequence[str], x: Floats, y: Floats) -> bool:
    """By their names; or by a small patch away from the origin, given to several decimals."""
    if not len(x) or abs(x).max() > 360 or abs(y).max() > 90:
        return False
    if _words(names[0]) & _EAST[0] and _words(names[1]) & _NORTH[0]:
        return True
    is_patch = all(np.ptp(each) < 0.5 * abs(each).min() for each in (x, y))
    return bool(is_patch and (np.round(x, 1) != x).any())


def check_units(names: Sequence[str], x: Floats, y: Floats, lonlat: bool, crs: str | None) -> None:
    if not lonlat and looks_like_degrees(names, x, y):
        remedy = "Add --lonlat if they are."
        if crs:
            remedy = f"If they are, give --crs EPSG:4326, and not {parse_crs(crs).name}."
        warnings.warn(
            f"These coordinates look like degrees, but are taken as flat. {remedy}", stacklevel=1
        )

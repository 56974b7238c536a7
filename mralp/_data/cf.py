"""What the CF conventions say of a variable's places, whether netCDF4 or xarray holds it.

pyproj reads the grid mapping, and Pint the units.
"""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.crs import full_turn, parse_crs
from mralp._extras import require

# CF 4.1 and 4.2, and then the usual names.
_DEGREES = {
    "x": re.compile(r"degrees?[_ ]?(e|east|w|west)|longitude|lon|long"),
    "y": re.compile(r"degrees?[_ ]?(n|north|s|south)|latitude|lat"),
}
_FLAT = {
    "x": re.compile(r"x|east|easting|projection_x_(angular_)?coordinate|grid_longitude|rlon"),
    "y": re.compile(r"y|north|northing|projection_y_(angular_)?coordinate|grid_latitude|rlat"),
}
_DEGREE = math.pi / 180
_BACKWARDS = re.compile(r"degrees?[_ ]?(w|west|s|south)")
_MULTIPLE = re.compile(r"([\d.]+(?:e[-+]?\d+)?)?[ *]*(.*)")  # such as "100 km"
_FALSE_ORIGIN = ("false_easting", "false_northing")
_FARTHEST = 4e7  # metres from a projection's origin


class Coordinate(NamedTuple):
    """A variable that places others. Its values may be left out, to ask only what it is."""

    name: str
    attributes: Mapping[str, Any]
    values: Any = None

    def attribute(self, key: str) -> str:
        return str(self.attributes.get(key, "")).strip().lower()

    @property
    def is_time(self) -> bool:
        return " since " in self.attribute("units")

    @property
    def direction(self) -> str | None:
        """Along x or y, if its attributes say so or else its name."""
        for hint in (*map(self.attribute, ("axis", "standard_name", "units")), self.name.lower()):
            if direction := _direction_of(hint):
                return direction
        return None

    @property
    def is_on_globe(self) -> bool:
        """Whether it is a longitude or a latitude, in whatever unit."""
        hints = (self.attribute("standard_name"), self.attribute("units"), self.name.lower())
        pattern = _DEGREES.get(self.direction or "")
        return pattern is not None and any(map(pattern.fullmatch, hints))


class Unit(NamedTuple):
    kind: str  # "length" or "angle"
    size: float  # in metres or radians


def _direction_of(hint: str) -> str | None:
    for direction in "xy":
        if _DEGREES[direction].fullmatch(hint) or _FLAT[direction].fullmatch(hint):
            return direction
    return None


def grid_axes(axes: Sequence[Coordinate]) -> tuple[Coordinate, Coordinate] | None:
    """Which of a variable's axes run along x and y. If nothing tells, they are rows by columns."""
    chosen: dict[str | None, Coordinate] = {}
    others = []
    for axis in axes:
        if axis.direction is None or chosen.setdefault(axis.direction, axis) is not axis:
            others.append(axis)
    for axis in list(others):  # by a word of its name, as in utm_x
        words = re.findall(r"[a-z]+", axis.name.lower())
        directions = {_direction_of(word) for word in words} - {None}
        if len(directions) == 1 and chosen.setdefault(directions.pop(), axis) is axis:
            others = [each for each in others if each is not axis]
    for direction in "xy":
        if direction not in chosen and others:
            chosen[direction] = others.pop()
    return (chosen["x"], chosen["y"]) if len(chosen) == 2 else None


def mapping_name(grid_mapping: str, axis: str) -> str:
    """That for an axis, from an attribute that may have the form "crs: x y wgs: lat lon"."""
    mappings = re.findall(r"(\S+):((?:\s+[^\s:]+(?!\S))*)", grid_mapping)
    for name, axes in mappings:
        if axis in axes.split():
            return str(name)
    return grid_mapping.partition(":")[0].strip()


@cache
def _registry() -> Any:
    return require("pint", "geo", "Converting the units of coordinates").UnitRegistry()


def _unit_of(axis: Coordinate, source: str) -> Unit | None:
    """None if it has none that is a length or an angle."""
    text = axis.attribute("units")
    if text in ("", "1", "-", "none", "unknown"):
        return None
    # The usual ones, and those that only CF knows.
    if text in ("m", "km"):
        return Unit("length", 1.0 if text == "m" else 1000.0)
    if "deg" in text and not re.search(r"\d|milli|micro|centi", text):
        return Unit("angle", -_DEGREE if _BACKWARDS.fullmatch(text) else _DEGREE)
    registry = _registry()
    spelling = re.sub(r"\bus[_ ](?:survey[_ ])?f(?:oo|ee)?t", "survey_foot", text)
    factor, name = _MULTIPLE.findall(spelling.replace("international_", ""))[0]
    try:
        quantity = registry.Quantity(float(factor or 1), name).to_base_units()
    except Exception:  # Pint's parser fails in many ways
        warnings.warn(
            f"The unit {text[:40]!r} of {axis.name!r} in {source} is not known, so its numbers are "
            "used as they are. If that is wrong, set its units to m, km, degrees or radians.",
            stacklevel=2,
        )
        return None
    kind = {"meter": "length", "radian": "angle"}.get(str(quantity.units))
    return Unit(kind, float(quantity.magnitude)) if kind else None


class Placed(NamedTuple):
    x: Floats  # in the unit of the CRS, or in degrees
    y: Floats
    crs: str | None  # as WKT
    geographic: bool


def place(
    x: Coordinate, y: Coordinate, mapping: Mapping[str, Any], source: str, assumed: str | None
) -> Placed:
    """Two coordinates under their grid mapping. With none, lengths get the unit of `assumed`."""
    axes = (x, y)
    units = [_unit_of(axis, source) for axis in axes]
    crs = _read_mapping(mapping, source)
    is_on_globe = x.is_on_globe and not any(unit and unit.kind == "length" for unit in units)
    if not any(units) and (abs(y.values) > 91).any():  # such as metres called lon and lat
        is_on_globe = False
    if crs is not None and crs.is_projected and is_on_globe:
        crs = crs.geodetic_crs  # the mapping is that of other coordinates
    if crs is not None and crs.is_projected:
        metres = [_metres(axis, unit, crs, source) for axis, unit in zip(axes, units, strict=True)]
        crs = _read_mapping(_with_origin_in_metres(mapping, axes, metres, source), source)
        scales = [size / crs.axis_info[0].unit_conversion_factor for size in metres]
    elif is_on_globe or (crs is not None and crs.is_geographic):
        scales = [_degrees(axis, unit, crs, source) for axis, unit in zip(axes, units, strict=True)]
    else:
        scales = [_in_unit_of(assumed, unit) for unit in units]
    east = np.asarray(x.values, np.float64) * scales[0]
    north = np.asarray(y.values, np.float64) * scales[1]
    if crs is not None:
        return Placed(east, north, crs.to_wkt(), crs.is_geographic)
    return Placed(east, north, None, is_on_globe)


def _read_mapping(mapping: Mapping[str, Any], source: str) -> Any:
    if not mapping:
        return None
    pyproj = require("pyproj", "geo", "A coordinate reference system")
    mapping = dict(mapping)
    try:
        if not mapping.keys() & {"grid_mapping_name", "crs_wkt", "spatial_ref"}:
            for key in ("epsg_code", "proj4", "proj4_params", "proj4text"):
                if key in mapping:
                    return pyproj.CRS.from_user_input(mapping[key])
        # pyproj would drop the radius of a sphere, and the origin of a cone with one parallel.
        if not mapping.keys() & {"semi_minor_axis", "inverse_flattening", "earth_radius"}:
            mapping["earth_radius"] = mapping.pop("semi_major_axis", None)
        if mapping.get("grid_mapping_name") == "lambert_conformal_conic":
            parallels = np.ravel(mapping.get("standard_parallel", ())).tolist()
            origin = mapping.get("latitude_of_projection_origin")
            if len(parallels) == 1 and origin not in (None, *parallels) and _is_real(parallels[0]):
                mapping["standard_parallel"] = 2 * parallels
        return pyproj.CRS.from_cf(mapping)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The grid mapping of {source} is incomplete or unknown ({str(error)[:200]}). Give it "
            "the attribute crs_wkt."
        ) from None


def _is_real(value: Any) -> bool:
    return isinstance(value, int | float)


def _metres(axis: Coordinate, unit: Unit | None, crs: Any, source: str) -> float:
    """In one unit of a projected axis. A geostationary satellite's are its angles of scan."""
    if unit and unit.kind == "length":
        return unit.size
    description = crs.to_cf()
    if description.get("grid_mapping_name") == "geostationary":
        height = float(description["perspective_point_height"])
        if unit or not (abs(axis.values) > 1).any():
            return height * (unit.size if unit else 1)
    if unit:
        raise ValueError(
            f"{axis.name!r} in {source} is in {axis.attribute('units')}, and its grid mapping is "
            "projected. Correct one of them."
        )
    return float(crs.axis_info[0].unit_conversion_factor)


def _with_origin_in_metres(
    mapping: Mapping[str, Any], axes: Sequence[Coordinate], metres: Sequence[float], source: str
) -> Mapping[str, Any]:
    """CF gives the false origin in the unit of the axes, and pyproj takes it in metres."""
    if mapping.keys() & {"crs_wkt", "spatial_ref"}:
        return mapping
    origin = np.array([float(mapping.get(key, 0)) for key in _FALSE_ORIGIN])
    places = np.array([np.median(axis.values[np.isfinite(axis.values)]) for axis in axes]) * metres
    if abs(places - origin * metres).max() > _FARTHEST > abs(places - origin).max():
        warnings.warn(
            f"The false origin of {source} is taken to be in metres, as in the unit of the axes it "
            "would lie beyond the earth.",
            stacklevel=2,
        )
        return mapping
    return {**mapping, **dict(zip(_FALSE_ORIGIN, (origin * metres).tolist(), strict=True))}


def _degrees(axis: Coordinate, unit: Unit | None, crs: Any, source: str) -> float:
    """In one unit of a longitude or a latitude; or the grads, if the CRS counts in those."""
    if unit is None:
        return 1.0
    turn = 360 if crs is None else full_turn(crs.to_wkt()) or 360
    # Programs call any longitude degrees_east, so with a CRS in grads either may be meant.
    if unit.kind == "length" or (turn != 360 and abs(unit.size) == _DEGREE):
        raise ValueError(
            f"{axis.name!r} in {source} is in {axis.attribute('units')}, and its grid mapping in "
            f"{crs.axis_info[0].unit_name}s. Correct one of them."
        )
    return unit.size / _DEGREE * turn / 360


def _in_unit_of(crs: str | None, unit: Unit | None) -> float:
    if crs is None or unit is None or unit.kind != "length" or full_turn(crs):
        return 1.0
    return float(unit.size / parse_crs(crs).axis_info[0].unit_conversion_factor)


def axis_attributes(crs: str | None, geographic: bool) -> dict[str, dict[str, str]]:
    """For the x and the y of a map that we write, under their usual names."""
    system = parse_crs(crs) if crs else None
    names = ("x", "y")
    kinds = ("projection_x_coordinate", "projection_y_coordinate")
    if system and system.to_cf().get("grid_mapping_name") == "rotated_latitude_longitude":
        names = ("rlon", "rlat")
        kinds = ("grid_longitude", "grid_latitude")
        units = ("degrees", "degrees")
    elif geographic or (system and system.is_geographic):
        names = ("lon", "lat")
        kinds = ("longitude", "latitude")
        units = ("degrees_east", "degrees_north")
        if full_turn(crs) not in (None, 360):
            units = (system.axis_info[0].unit_name,) * 2 if system else units
    elif system:
        metres = system.axis_info[0].unit_conversion_factor
        units = ("m" if metres == 1 else f"{metres} m",) * 2
    else:
        return {"x": {"axis": "X"}, "y": {"axis": "Y"}}
    return {
        name: {"axis": letter, "standard_name": kind, "units": unit}
        for name, letter, kind, unit in zip(names, "XY", kinds, units, strict=True)
    }

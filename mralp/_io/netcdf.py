"""NetCDF by the CF conventions: a variable as a raster, or as a table with its coordinates.

netCDF4 applies the masks, the valid ranges and the scales, and pyproj reads the grid mapping.
"""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Floats
from mralp._data.frames import date_text, days_of
from mralp._data.grids import Grid
from mralp._extras import require
from mralp._io.kinds import reading_as
from mralp._io.raster import Raster, choose_layer, require_room
from mralp._io.table import Table, plain

# CF 4.1 and 4.2, and then the usual names.
_DEGREES = {
    "x": re.compile(r"degrees?_?e(ast)?|longitude|lon|long"),
    "y": re.compile(r"degrees?_?n(orth)?|latitude|lat"),
}
_FLAT = {
    "x": {"x", "east", "easting", "projection_x_coordinate", "grid_longitude"},
    "y": {"y", "north", "northing", "projection_y_coordinate", "grid_latitude"},
}
_METRES = {"m": 1, "metre": 1, "meter": 1, "km": 1000, "kilometre": 1000, "kilometer": 1000}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    netcdf = require("netCDF4", "geo", "Reading NetCDF")
    with reading_as(path, "NetCDF"):
        file = netcdf.Dataset(path.resolve())
    with file:
        yield file


def _attribute(variable: Any, name: str) -> str:
    return str(variable.getncattr(name)) if name in variable.ncattrs() else ""


def _hints(variable: Any) -> set[str]:
    texts = (
        variable.name,
        *(_attribute(variable, key) for key in ("axis", "units", "standard_name")),
    )
    return set(map(plain, texts))


def _in_degrees(variable: Any, axis: str) -> bool:
    return any(map(_DEGREES[axis].fullmatch, _hints(variable)))


def _points(variable: Any, axis: str) -> bool:
    return _in_degrees(variable, axis) or bool(_hints(variable) & _FLAT[axis])


def _is_time(variable: Any) -> bool:
    return " since " in _attribute(variable, "units")


def _values(path: Path, variable: Any, index: Any = ...) -> Floats:
    with reading_as(path, "NetCDF"):
        return np.asarray(np.ma.filled(np.ma.asarray(variable[index]).astype(np.float64), np.nan))


def _times(path: Path, variable: Any) -> Any:
    import netCDF4

    calendar = _attribute(variable, "calendar") or "standard"
    values = _values(path, variable)
    with reading_as(path, "NetCDF with a real calendar"):
        found = netCDF4.num2date(values, variable.units, calendar, False, True)
        return pd.to_datetime(np.ravel(found)).to_numpy().reshape(values.shape)


def _numeric(file: Any) -> list[Any]:
    return [each for each in file.variables.values() if np.dtype(each.dtype).kind in "fiu"]


def _is_place(variable: Any) -> bool:
    return _points(variable, "x") or _points(variable, "y") or _is_time(variable)


def _data_variable(path: Path, file: Any, value: str | None, any_layer: bool = False) -> Any:
    keys = ("coordinates", "bounds")
    variables = _numeric(file)
    named = {name for each in variables for key in keys for name in _attribute(each, key).split()}
    named |= {each.name for each in variables if each.dimensions == (each.name,)}
    found = [each for each in variables if each.ndim and each.name not in named]
    if value is None or not any(plain(each.name) == plain(value) for each in found):
        found = [each for each in found if not _is_place(each)]
        found = [each for each in found if each.ndim > 1] or found
    return found[choose_layer(path, [each.name for each in found], value, any_layer)]


def _coordinates(file: Any, variable: Any) -> list[Any]:
    """The variables that can place its values: its own, and any that look like places or times."""
    own = {*variable.dimensions, *_attribute(variable, "coordinates").split()}
    within = (each for each in _numeric(file) if {*each.dimensions} <= {*variable.dimensions})
    return [
        each for each in within if each is not variable and (each.name in own or _is_place(each))
    ]


def _grid_axes(file: Any, variable: Any) -> tuple[Any, Any] | None:
    """Its coordinate variables along x and y, unless it lies at stations or on a curved grid."""
    axes = [
        file[name]
        for name in variable.dimensions
        if name in file.variables and file[name].dimensions == (name,)
    ]
    axes = [each for each in axes if each.size > 1 and not _is_time(each)]
    x, y = (next((each for each in axes if _points(each, axis)), None) for axis in "xy")
    others = [each for each in axes if each is not x and each is not y]
    x, y = (others.pop() if each is None and others else each for each in (x, y))
    if x is None or y is None or x is y:
        return None
    is_placed = (
        _in_degrees(x, "x")
        or _attribute(variable, "grid_mapping")
        or _attribute(x, "standard_name")
    )
    return (
        (x, y)
        if is_placed or not any(_in_degrees(each, "x") for each in _coordinates(file, variable))
        else None
    )


def is_raster(path: Path, value: str | None) -> bool:
    with _opened(path) as file:
        return _grid_axes(file, _data_variable(path, file, value, value is None)) is not None


def _crs_of(path: Path, file: Any, variable: Any) -> Any:
    """Its grid mapping, which may come in the long form "crs: x y" (CF 5.6)."""
    name = _attribute(variable, "grid_mapping").partition(":")[0].strip()
    if name not in file.variables:
        return None
    with reading_as(path, "NetCDF with a known CRS"):
        mapping = {key: file[name].getncattr(key) for key in file[name].ncattrs()}
        return require("pyproj", "geo", "A CRS").CRS.from_cf(mapping)


def _places(path: Path, axis: Any, crs: Any) -> Floats:
    """In the unit of the CRS."""
    values = _values(path, axis)
    unit = plain(_attribute(axis, "units")).removesuffix("s")
    if crs is not None and crs.is_projected and unit in _METRES:
        values = values * (_METRES[unit] / crs.axis_info[0].unit_conversion_factor)
    return values


def read_netcdf(path: Path, value: str | None, any_layer: bool, where: Mapping[str, str]) -> Raster:
    """`where` chooses one place along each of the variable's other dimensions."""
    with _opened(path) as file:
        variable = _data_variable(path, file, value, any_layer)
        if (axes := _grid_axes(file, variable)) is None:
            raise ValueError(
                f"{variable.name!r} in {path} is not on a regular grid. Give a raster that is."
            )
        names = [each.name for each in axes]
        crs = _crs_of(path, file, variable)
        if stray := [name for name in where if name not in variable.dimensions or name in names]:
            raise ValueError(
                f"--where chooses along the other dimensions of {variable.dimensions}, and not "
                f"along {stray[0]!r}."
            )
        require_room(path, math.prod(each.size for each in axes))
        index = tuple(
            slice(None)
            if name in names
            else _chosen(path, file, variable, name, where.get(name), any_layer)
            for name in variable.dimensions
        )
        values = _values(path, variable, index)
        if variable.dimensions.index(names[0]) < variable.dimensions.index(names[1]):
            values = values.T
        x, y = (_places(path, each, crs) for each in axes)
        geographic = _in_degrees(axes[0], "x") if crs is None else crs.is_geographic
        if geographic:
            x = np.unwrap(x, period=360)
            x -= 360 * (x.max() > 360)
        if not all(
            np.isfinite(each).all() and abs(np.sign(np.diff(each)).sum()) == len(each) - 1
            for each in (x, y)
        ):
            raise ValueError(
                f"The axes of {path} are not in order. Sort them, or read it as a table with "
                "--coords."
            )
        grid = _grid(x, y, [np.dtype(each.dtype) for each in axes])
        return Raster(grid, values, variable.name, crs and crs.to_wkt(), geographic)


def _chosen(path: Path, file: Any, variable: Any, name: str, text: str | None, first: bool) -> int:
    if text is None and (first or len(file.dimensions[name]) == 1):
        return 0
    axis = file.variables.get(name)
    labels = [str(i) for i in range(len(file.dimensions[name]))]
    if axis is not None and _is_time(axis):
        labels = [date_text(days) for days in days_of(_times(path, axis))]
    elif axis is not None:
        labels = [f"{each:.7g}" for each in _values(path, axis)]
    matches = [
        i
        for i, label in enumerate(labels)
        if text is not None and text in (label, label[:10], f"{label}.0")
    ]
    if len(matches) != 1:
        raise ValueError(
            f"{variable.name!r} in {path} has the dimensions {', '.join(variable.dimensions)}. "
            f"Choose one {name} with --where {name}={labels[0]} (they run to {labels[-1]}), or "
            "model them all by naming three --coords."
        )
    return matches[0]


def _grid(x: Floats, y: Floats, types: list[Any]) -> Grid:
    """Regular, if the axes are even but for the rounding of their type."""
    even = [np.linspace(axis[0], axis[-1], len(axis)) for axis in (x, y)]
    steps = np.array([abs(axis[1] - axis[0]) for axis in even])
    for axis, line, step, kind in zip((x, y), even, steps, types, strict=True):
        rounding = 2 * np.finfo(kind).eps * abs(axis).max() if kind.kind == "f" else 0
        if abs(axis - line).max() > min(0.01 * step + rounding, 0.3 * step):
            return Grid(x, y, None)
    lower, upper = np.array([[x.min(), y.min()], [x.max(), y.max()]])
    return Grid(even[0], even[1], tuple(np.r_[lower - steps / 2, upper + steps / 2].tolist()))


def read_netcdf_table(path: Path, wanted: list[str], value: str | None) -> Table:
    """One row for each value of a variable, with its coordinates and any others that are wanted."""
    with _opened(path) as file:
        named = [each for name, each in file.variables.items() if plain(name) in map(plain, wanted)]
        variable = (
            _data_variable(path, file, value)
            if value or not named
            else max(named, key=lambda each: each.size)
        )
        require_room(path, 2 * variable.size)
        table = Table(str(path), [], lines=1 + np.arange(variable.size), unit="value")
        placing = _coordinates(file, variable)
        crs = _crs_of(path, file, variable)
        columns = {}
        alongside = [each for each in named if {*each.dimensions} <= {*variable.dimensions}]
        for each in [*placing, *alongside, variable]:
            columns[each.name] = _spread_over(variable, each, _column(path, each, crs))
        table.names = list(columns)
        table.value = variable.name
        table.columns = dict(enumerate(map(pd.Series, columns.values())))
        table.axes, table.crs = _map_axes(placing, wanted, crs)
        table.times = [each.name for each in placing if _is_time(each) and each.size > 1]
    return table


def _column(path: Path, variable: Any, crs: Any) -> Any:
    if _is_time(variable):
        return _times(path, variable)
    is_axis = _points(variable, "x") or _points(variable, "y")
    return _places(path, variable, crs if is_axis else None)


def _spread_over(variable: Any, other: Any, values: Any) -> Any:
    """Those of another variable, once for each of this one's."""
    own = other.dimensions
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    order = [own.index(name) for name in variable.dimensions if name in own]
    shape = [size if name in own else 1 for name, size in sizes]
    return np.broadcast_to(values.transpose(order).reshape(shape), variable.shape).ravel()


def _map_axes(placing: list[Any], wanted: list[str], crs: Any) -> tuple[list[str], str | None]:
    """With their CRS. Degrees come before projected coordinates, unless those are wanted."""
    degrees, flat = (
        [next((each.name for each in placing if test(each, axis)), "") for axis in "xy"]
        for test in (_in_degrees, _points)
    )
    if all(degrees) and (not {*flat} <= {*wanted} or flat == degrees):
        is_plain = crs and crs.is_geographic and not crs.is_derived
        return degrees, crs.to_wkt() if is_plain else "EPSG:4326"
    return (flat, crs and crs.to_wkt()) if all(flat) else ([], None)

"""NetCDF by the CF conventions: a variable as a raster, or as a table with its coordinates.

netCDF4 applies the masks, the valid ranges and the scales.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Floats
from mralp._data.cf import Coordinate, grid_axes, mapping_name, place
from mralp._data.crs import WGS84, parse_crs
from mralp._data.layers import Layer, cf_layer
from mralp._extras import require
from mralp._io.calendars import decode_times, real_dates, time_labels
from mralp._io.kinds import reading_as
from mralp._io.raster import choose_layer, require_room
from mralp._io.table import Reading, Table, plain


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    netcdf = require("netCDF4", "geo", "Reading NetCDF")
    with reading_as(path, "NetCDF"):
        file = netcdf.Dataset(path.resolve())
    with file:
        yield file


def _attribute(variable: Any, name: str) -> str:
    return str(variable.getncattr(name)) if name in variable.ncattrs() else ""


def _described(variable: Any) -> Coordinate:
    return Coordinate(variable.name, {key: variable.getncattr(key) for key in variable.ncattrs()})


def _values(path: Path, variable: Any, index: Any = ...) -> Floats:
    with reading_as(path, "NetCDF"):
        return np.asarray(np.ma.filled(np.ma.asarray(variable[index]).astype(np.float64), np.nan))


def _loaded(path: Path, variable: Any) -> Coordinate:
    values = _values(path, variable)
    if np.dtype(variable.dtype) == np.float32:  # whose rounding a grid allows for
        return _described(variable)._replace(values=values.astype(np.float32))
    return _described(variable)._replace(values=values)


def _moments(variable: Any, values: Floats) -> list[Any] | None:
    """None, with a warning, if its units give no dates."""
    units = _attribute(variable, "units")
    try:
        return decode_times(values, units, _attribute(variable, "calendar") or "standard")
    except ValueError as error:
        warnings.warn(
            f"{variable.name!r} is read as plain numbers, as its units {units!r} give no dates "
            f"({error}).",
            stacklevel=2,
        )
        return None


def _numeric(file: Any) -> list[Any]:
    return [each for each in file.variables.values() if np.dtype(each.dtype).kind in "fiu"]


def _is_place(variable: Any) -> bool:
    described = _described(variable)
    return described.direction is not None or described.is_time


def _data_variable(path: Path, file: Any, value: str | None, any_layer: bool = False) -> Any:
    keys = ("coordinates", "bounds")
    variables = _numeric(file)
    named = {name for each in variables for key in keys for name in _attribute(each, key).split()}
    named |= {each.name for each in variables if each.dimensions == (each.name,)}
    layers = [each for each in variables if each.ndim and each.name not in named]
    if value is None or not any(plain(each.name) == plain(value) for each in layers):
        layers = [each for each in layers if not _is_place(each)]
        layers = [each for each in layers if each.ndim > 1] or layers
    return layers[choose_layer(path, [each.name for each in layers], value, any_layer)]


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
    described = [_described(each) for each in axes if each.size > 1]
    chosen = grid_axes([each for each in described if not each.is_time])
    if chosen is None:
        return None
    x, y = chosen
    is_placed = (
        x.is_on_globe or _attribute(variable, "grid_mapping") or x.attribute("standard_name")
    )
    if not is_placed and _pair(_coordinates(file, variable), on_globe=True):
        return None
    return file[x.name], file[y.name]


def _pair(variables: list[Any], on_globe: bool) -> list[Any]:
    """The first along x and the first along y, among longitudes and latitudes or among others."""
    first: dict[str | None, Any] = {}
    for variable in variables:
        described = _described(variable)
        if described.is_on_globe == on_globe:
            first.setdefault(described.direction, variable)
    return [first["x"], first["y"]] if {"x", "y"} <= first.keys() else []


def is_raster(path: Path, value: str | None) -> bool:
    with _opened(path) as file:
        return _grid_axes(file, _data_variable(path, file, value, value is None)) is not None


def _mapping_of(file: Any, variable: Any, axis: str) -> Mapping[str, Any]:
    name = mapping_name(_attribute(variable, "grid_mapping"), axis)
    return _described(file[name]).attributes if name in file.variables else {}


def read_netcdf(
    path: Path, value: str | None, any_layer: bool, where: Mapping[str, str], assumed: str | None
) -> tuple[Layer, tuple[float, float]]:
    """With the scale and the offset that unpacked its numbers.

    `where` chooses one place along each of the variable's other dimensions, and `assumed` is the
    CRS if the file names none.
    """
    with _opened(path) as file:
        variable = _data_variable(path, file, value, any_layer)
        if (axes := _grid_axes(file, variable)) is None:
            raise ValueError(
                f"{variable.name!r} in {path} is not on a regular grid. Give a raster that is."
            )
        names = [each.name for each in axes]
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
        x = _loaded(path, axes[0])
        y = _loaded(path, axes[1])
        mapping = _mapping_of(file, variable, x.name)
        layer = cf_layer(str(path), variable.name, values, (x, y), mapping, assumed)
        with reading_as(path, "NetCDF"):
            scale = float(_attribute(variable, "scale_factor") or 1)
            offset = float(_attribute(variable, "add_offset") or 0)
        return layer, (scale, offset)


def _chosen(path: Path, file: Any, variable: Any, name: str, text: str | None, first: bool) -> int:
    if text is None and (first or len(file.dimensions[name]) == 1):
        return 0
    axis = file.variables.get(name)
    labels = [str(i) for i in range(len(file.dimensions[name]))]
    if axis is not None and axis.dtype is str:
        labels = list(axis[:])
    elif axis is not None:
        values = _values(path, axis)
        moments = _moments(axis, values) if _described(axis).is_time else None
        digits = 7 if axis.dtype == np.float32 else 15
        labels = time_labels(moments) if moments else [f"{each:.{digits}g}" for each in values]
    matches = [i for i, label in enumerate(labels) if text and _is_label(text, label)]
    if len(matches) != 1:
        known = [labels[i] for i in matches] or list(filter(None, labels)) or ["?"]
        raise ValueError(
            f"{variable.name!r} in {path} has the dimensions {', '.join(variable.dimensions)}. "
            f"Choose one {name} with --where {name}={known[0]} (they run to {known[-1]}), or "
            "model them all by naming three --coords."
        )
    return matches[0]


def _is_label(text: str, label: str) -> bool:
    """A number has many spellings, and a time may be given by its day or its minute."""
    with suppress(ValueError):
        return float(text) in (float(label), float(f"{float(label):.7g}"))
    time = text.replace(" ", "T")
    whole = label if "T" in label else f"{label}T00:00:00"
    return text == label or time in (whole, whole[:16], whole.partition("T")[0])


def read_netcdf_table(path: Path, wanted: list[str], reading: Reading, are_targets: bool) -> Table:
    """One row for each value of a variable, with its coordinates and any others that are wanted.

    Targets need no measured variable: the largest that is wanted gives their rows.
    """
    with _opened(path) as file:
        named = [each for name, each in file.variables.items() if plain(name) in map(plain, wanted)]
        variable = (
            _data_variable(path, file, reading.value)
            if reading.value or not (named and are_targets)
            else max(named, key=lambda each: each.size)
        )
        require_room(path, 2 * variable.size)
        table = Table(str(path), [], lines=1 + np.arange(variable.size), unit="value")
        placing = _coordinates(file, variable)
        alongside = [each for each in named if {*each.dimensions} <= {*variable.dimensions}]
        variables = {each.name: each for each in [*placing, *alongside, variable]}
        places = _places(path, file, variable, table, wanted, reading.crs)
        for i, (name, each) in enumerate(variables.items()):
            values = places[name] if name in places else _values(path, each)
            if _described(each).is_time:
                values, labels = _times(each, values)
                if labels is not None:
                    table.labels[i] = _spread_over(variable, each, labels)
            table.columns[i] = pd.Series(_spread_over(variable, each, values))
        table.names = list(variables)
        table.value = variable.name
        table.times = [each.name for each in placing if _described(each).is_time and each.size > 1]
    return table


def _places(
    path: Path, file: Any, variable: Any, table: Table, wanted: list[str], assumed: str | None
) -> dict[str, Floats]:
    """The coordinates on the map. The table's axes are the degrees, unless others are wanted."""
    placing = _coordinates(file, variable)
    places: dict[str, Floats] = {}
    for on_globe in (False, True):
        if not (pair := _pair(placing, on_globe)):
            continue
        x = _loaded(path, pair[0])
        y = _loaded(path, pair[1])
        mapping = _mapping_of(file, variable, x.name)
        if on_globe and mapping.get("grid_mapping_name") not in (None, "latitude_longitude"):
            mapping = {}  # it is that of the other pair
        placed = place(x, y, mapping, str(path), assumed)
        places |= {x.name: placed.x, y.name: placed.y}
        if table.axes and {*table.axes} <= {*wanted}:
            continue
        table.axes = [x.name, y.name]
        table.crs = placed.crs
        if placed.geographic and on_globe and (not placed.crs or parse_crs(placed.crs).is_derived):
            table.crs = WGS84
    return places


def _times(variable: Any, values: Floats) -> tuple[Any, Any]:
    """Dates; and their names in the file's own calendar, if those had to change."""
    distinct, codes = np.unique(values, return_inverse=True)
    codes = codes.reshape(values.shape)
    if (moments := _moments(variable, distinct)) is None:
        return values, None
    dates, are_moved = real_dates(moments)
    if not are_moved:
        return np.asarray(dates[codes]), None
    warnings.warn(
        f"{variable.name!r} has days that only the calendar {variable.calendar} knows, so each of "
        "its times becomes the real one that is as far through the year.",
        stacklevel=2,
    )
    labels = [label.replace("T", " ") for label in time_labels(moments)]
    return np.asarray(dates[codes]), np.array(labels, object)[codes.ravel()].reshape(codes.shape)


def _spread_over(variable: Any, other: Any, values: Any) -> Any:
    """Those of another variable, once for each of this one's."""
    own = other.dimensions
    sizes = zip(variable.dimensions, variable.shape, strict=True)
    order = [own.index(name) for name in variable.dimensions if name in own]
    shape = [size if name in own else 1 for name, size in sizes]
    return np.broadcast_to(values.transpose(order).reshape(shape), variable.shape).ravel()

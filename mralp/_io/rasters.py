"""GeoTIFF and NetCDF rasters, turned north up, with NaN in their gaps."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.grids import Grid
from mralp._extras import require
from mralp._io.readers import kind_of, reading_as
from mralp._io.table import plain
from mralp._solver.memory import require_memory

_EASTWARD = {
    "x",
    "lon",
    "long",
    "longitude",
    "east",
    "easting",
    "degrees_east",
    "projection_x_coordinate",
}


@dataclass(frozen=True, eq=False)
class Raster:
    grid: Grid
    values: Floats
    name: str
    crs: str | None
    geographic: bool


def parse_crs(text: str) -> Any:
    pyproj = require("pyproj", "geo", "A coordinate reference system")
    try:
        return pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise ValueError(
            f"{text[:80]!r} is no known CRS. Give a code such as EPSG:32633."
        ) from None


def read_raster(path: Path, value: str | None, any_layer: bool = False) -> Raster:
    """`value` names a band or a variable. Without it there must be just one, unless any will do."""
    read = _read_geotiff if kind_of(path) == "GeoTIFF" else _read_netcdf
    raster = read(path, value, any_layer)
    x, y, values = raster.grid.x, raster.grid.y, raster.values
    if x[0] > x[-1]:
        x, values = x[::-1], values[:, ::-1]
    if y[0] < y[-1]:
        y, values = y[::-1], values[::-1]
    return replace(raster, grid=Grid(x, y, raster.grid.bounds), values=values)


def _choose(path: Path, names: list[str], value: str | None, any_layer: bool) -> int:
    for i, name in enumerate(names):
        only = value is None and (any_layer or len(names) == 1)
        if only or (value is not None and plain(value) in (plain(name), str(i + 1))):
            return i
    listing = ", ".join(f"{i} {name!r}" for i, name in enumerate(names, 1)) or "none"
    raise ValueError(f"Choose a layer of {path} with --value. Its 2-D layers are: {listing}.")


def _require_room(path: Path, cells: int) -> None:
    require_memory(40.0 * cells, f"The raster {path}", "Crop it, or make it coarser.")


def _read_geotiff(path: Path, value: str | None, any_layer: bool) -> Raster:
    rasterio = require("rasterio", "geo", "Reading GeoTIFF")
    with reading_as(path, "GeoTIFF"):
        file = rasterio.open(path.resolve(), driver="GTiff")
    with file:
        names = [name or f"band {i}" for i, name in enumerate(file.descriptions, 1)]
        band, cells = _choose(path, names, value, any_layer), file.transform
        if cells.b or cells.d:
            raise ValueError(f"{path} is rotated. Turn it north up first, with gdalwarp.")
        _require_room(path, file.width * file.height)
        with reading_as(path, "GeoTIFF"):
            values = file.read(band + 1, masked=True).astype(np.float64).filled(np.nan)
        values = values * file.scales[band] + file.offsets[band]
        x = cells.c + cells.a * (np.arange(file.width) + 0.5)
        y = cells.f + cells.e * (np.arange(file.height) + 0.5)
        corners = np.reshape(file.bounds, (2, 2))
        grid = Grid(x, y, tuple(np.sort(corners, axis=0).ravel().tolist()))
        crs = file.crs.to_wkt() if file.crs else None
        return Raster(grid, values, names[band], crs, bool(file.crs and file.crs.is_geographic))


def _hints(axis: Any) -> set[str]:
    attributes = (axis.attrs.get(key, "") for key in ("axis", "units", "standard_name"))
    return {plain(str(text)) for text in (axis.name, *attributes)}


def _read_netcdf(path: Path, value: str | None, any_layer: bool) -> Raster:
    xarray = require("xarray", "geo", "Reading NetCDF")
    require("netCDF4", "geo", "Reading NetCDF")
    with reading_as(path, "NetCDF"):
        file = xarray.open_dataset(
            path.resolve(), engine="netcdf4", decode_times=False, decode_timedelta=False
        )
    with file:
        layers = [each.squeeze() for each in file.data_vars.values()]
        layers = [each for each in layers if each.ndim == 2 and {*each.dims} <= {*each.coords}]
        layer = layers[_choose(path, [str(each.name) for each in layers], value, any_layer)]
        _require_room(path, layer.size)
        if _hints(layer[layer.dims[0]]) & _EASTWARD:
            layer = layer.T
        with reading_as(path, "NetCDF"):
            values = layer.to_numpy().astype(np.float64)
            y, x = (layer[name].to_numpy().astype(np.float64) for name in layer.dims)
        mapping = file.variables.get(layer.attrs.get("grid_mapping", ""))
        crs = None
        if mapping is not None:
            with reading_as(path, "NetCDF with a known CRS"):
                crs = require("pyproj", "geo", "A CRS").CRS.from_cf(mapping.attrs)
        degrees = bool(_hints(layer[layer.dims[1]]) & {"degrees_east", "lon", "longitude"})
    geographic = degrees if crs is None else crs.is_geographic
    return Raster(
        Grid(x, y, _even_bounds(x, y)), values, str(layer.name), crs and crs.to_wkt(), geographic
    )


def _even_bounds(x: Floats, y: Floats) -> tuple[float, ...] | None:
    steps = [np.ptp(axis) / (len(axis) - 1) for axis in (x, y)]
    if any(np.ptp(np.diff(axis)) > 0.01 * step for axis, step in zip((x, y), steps, strict=True)):
        return None
    half = np.array(steps) / 2
    lower, upper = np.array([[x.min(), y.min()], [x.max(), y.max()]])
    return tuple(np.r_[lower - half, upper + half].tolist())

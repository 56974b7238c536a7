"""Rasters from GDAL or NetCDF as layers. GDAL's are read window by window."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.grids import Grid
from mralp._data.layers import Layer
from mralp._extras import require
from mralp._io import netcdf
from mralp._io.kinds import GDAL_RASTERS, kind_of, reading_as
from mralp._io.markers import drop_markers, warn_of_markers
from mralp._io.raster import choose_layer
from mralp._io.table import Reading


def is_raster(path: Path, value: str | None = None) -> bool:
    kind = kind_of(path)
    return kind in GDAL_RASTERS or (kind == "NetCDF" and netcdf.is_raster(path, value))


def open_layer(
    path: Path,
    value: str | None,
    reading: Reading,
    name: str | None = None,
    any_layer: bool = False,
    where: Mapping[str, str] | None = None,
) -> Layer:
    """One band or variable. `value` chooses it; without that there must be just one.

    `name` is what --missing calls it. Marked cells are gaps before anything is interpolated.
    """
    kind = kind_of(path)
    if kind == "NetCDF":
        layer, packing = netcdf.read_netcdf(path, value, any_layer, where or {}, reading.crs)
    elif kind in GDAL_RASTERS and not where:
        layer, packing = _gdal_layer(path, kind, value, any_layer)
    else:
        raise ValueError(
            f"{path} must be a GeoTIFF, an ASCII grid or NetCDF, and only the last takes --where."
        )
    label = name or layer.name
    has_warned = False

    def window(rows: slice, columns: slice) -> Floats:
        nonlocal has_warned
        values: Floats = layer.window(rows, columns)
        values[np.isinf(values)] = np.nan
        drop_markers(values, label, reading, packing)
        has_warned = has_warned or warn_of_markers(values, label)
        return values

    return replace(layer, window=window)


def _gdal_layer(
    path: Path, kind: str, value: str | None, any_layer: bool
) -> tuple[Layer, tuple[float, float]]:
    """With the scale and the offset that unpack its numbers."""
    rasterio = require("rasterio", "geo", f"Reading {kind}")
    # GDAL would round the text of an ASCII grid to single precision.
    settings = {"DATATYPE": "Float64"} if kind == "ASCII grid" else {}
    with reading_as(path, kind):
        file = rasterio.open(path.resolve(), driver=GDAL_RASTERS[kind], **settings)
    alphas = [i for i, colour in enumerate(file.colorinterp, 1) if colour.name == "alpha"]
    bands = [i for i in file.indexes if i not in alphas]
    names = [file.descriptions[i - 1] or f"band {i}" for i in bands]
    chosen = choose_layer(path, names, value, any_layer)
    band = bands[chosen]
    scale = file.scales[band - 1]
    offset = file.offsets[band - 1]
    cells = file.transform
    if cells.is_identity:
        cause = "has only control points" if file.gcps[0] or file.rpcs else "is not georeferenced"
        raise ValueError(f"{path} {cause}. Give it a place and a cell size first, with gdalwarp.")
    if cells.b or cells.d:
        raise ValueError(f"{path} is rotated. Turn it north up first, with gdalwarp.")

    def window(rows: slice, columns: slice) -> Floats:
        if file.dtypes[band - 1].startswith("complex"):
            raise ValueError(
                f"{path} holds complex numbers. Save their amplitude, their phase or their real "
                "part as a raster of its own."
            )
        box = (rows.start, rows.stop), (columns.start, columns.stop)
        with reading_as(path, "a raster"):
            values = file.read(band, window=box, masked=True).astype(np.float64).filled(np.nan)
            for alpha in alphas:  # GDAL's own mask knows only those of whole numbers
                values[file.read(alpha, window=box) == 0] = np.nan
        return np.asarray(values * scale + offset)

    x = cells.c + cells.a * (np.arange(file.width) + 0.5)
    y = cells.f + cells.e * (np.arange(file.height) + 0.5)
    bounds = np.sort(np.reshape(file.bounds, (2, 2)), axis=0).ravel()
    grid = Grid(x, y, tuple(bounds.tolist()))
    crs = file.crs.to_wkt() if file.crs else None
    geographic = bool(file.crs and file.crs.is_geographic)
    return Layer(str(path), names[chosen], grid, crs, geographic, window), (scale, offset)


def named_layer(text: str, reading: Reading, name: str, any_layer: bool = False) -> Layer:
    """From FILE, or FILE:LAYER."""
    path, _, layer = text.rpartition(":")
    if Path(text).exists() or not Path(path).is_file():
        return open_layer(Path(text), None, reading, name, any_layer)
    return open_layer(Path(path), layer, reading, name)

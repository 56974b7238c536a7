"""Rasters from GDAL or NetCDF: whole and north up, or sampled window by window."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.crs import WGS84, reproject
from mralp._data.grids import Grid
from mralp._data.interpolation import cell_positions, interpolate
from mralp._extras import require
from mralp._io import netcdf
from mralp._io.kinds import GDAL_RASTERS, kind_of, reading_as
from mralp._io.raster import Raster, choose_layer, require_room

_WINDOW = 2048  # cells along a side


def is_raster(path: Path, value: str | None = None) -> bool:
    kind = kind_of(path)
    return kind in GDAL_RASTERS or (kind == "NetCDF" and netcdf.is_raster(path, value))


class Layer:
    """One band or variable of a file. `value` names it; without that there must be just one."""

    def __init__(
        self,
        path: Path,
        value: str | None,
        any_layer: bool = False,
        where: Mapping[str, str] | None = None,
    ) -> None:
        self.path = path
        self._file = None
        self._whole = None
        if (kind := kind_of(path)) == "NetCDF":
            self._whole = found = netcdf.read_netcdf(path, value, any_layer, where or {})
            self.grid = found.grid
            self.name = found.name
            self.crs = found.crs
            self.geographic = found.geographic
            return
        if kind not in GDAL_RASTERS or where:
            raise ValueError(
                f"{path} must be a GeoTIFF, an ASCII grid or NetCDF, and only the last takes "
                "--where."
            )
        rasterio = require("rasterio", "geo", f"Reading {kind}")
        with reading_as(path, kind):
            self._file = file = rasterio.open(path.resolve(), driver=GDAL_RASTERS[kind])
        self._alpha = [i for i, colour in enumerate(file.colorinterp, 1) if colour.name == "alpha"]
        bands = [i for i in file.indexes if i not in self._alpha]
        names = [file.descriptions[i - 1] or f"band {i}" for i in bands]
        cells = file.transform
        self._band = bands[chosen := choose_layer(path, names, value, any_layer)]
        if cells.is_identity:
            cause = (
                "has only control points" if file.gcps[0] or file.rpcs else "is not georeferenced"
            )
            raise ValueError(
                f"{path} {cause}. Give it a place and a cell size first, with gdalwarp."
            )
        if cells.b or cells.d:
            raise ValueError(f"{path} is rotated. Turn it north up first, with gdalwarp.")
        x = cells.c + cells.a * (np.arange(file.width) + 0.5)
        y = cells.f + cells.e * (np.arange(file.height) + 0.5)
        self.grid = Grid(
            x, y, tuple(np.sort(np.reshape(file.bounds, (2, 2)), axis=0).ravel().tolist())
        )
        self.name = names[chosen]
        self.crs = file.crs.to_wkt() if file.crs else None
        self.geographic = bool(file.crs and file.crs.is_geographic)

    def _window(self, rows: slice, columns: slice) -> Floats:
        if self._whole is not None:
            return self._whole.values[rows, columns]
        file: Any = self._file
        window = (rows.start, rows.stop), (columns.start, columns.stop)
        with reading_as(self.path, "a raster"):
            values = (
                file.read(self._band, window=window, masked=True).astype(np.float64).filled(np.nan)
            )
            for band in self._alpha:  # GDAL's own mask knows only those of whole numbers
                values[file.read(band, window=window) == 0] = np.nan
        return np.asarray(values * file.scales[self._band - 1] + file.offsets[self._band - 1])

    @property
    def north_up(self) -> Grid:
        return Grid(np.sort(self.grid.x), np.sort(self.grid.y)[::-1], self.grid.bounds)

    def whole(self) -> Raster:
        height, width = self.grid.shape
        grid = self.grid
        require_room(self.path, height * width)
        values = self._window(slice(0, height), slice(0, width))
        values = values[
            :: 1 if grid.y[0] >= grid.y[-1] else -1, :: 1 if grid.x[0] <= grid.x[-1] else -1
        ]
        return Raster(self.north_up, values, self.name, self.crs, self.geographic)

    @property
    def assumed_crs(self) -> str | None:
        return self.crs or (WGS84 if self.geographic else None)

    def sample(self, x: Floats, y: Floats, crs: str | None, nearest: bool) -> Floats:
        """At places in some CRS. NaN where it has no data."""
        x, y = reproject(x, y, crs, self.assumed_crs)
        if self.geographic:
            middle = (self.grid.x[0] + self.grid.x[-1]) / 2
            x = (x - middle + 180) % 360 - 180 + middle
        rows = cell_positions(self.grid.y, y)
        columns = cell_positions(self.grid.x, x)
        found = np.full(len(x), np.nan)
        inside = np.flatnonzero(np.isfinite(rows + columns))
        tiles = (rows[inside] / _WINDOW).astype(np.intp) * (len(self.grid.x) // _WINDOW + 1) + (
            columns[inside] / _WINDOW
        ).astype(np.intp)
        for tile in np.flatnonzero(np.bincount(tiles)):
            some = inside[tiles == tile]
            places = rows[some], columns[some]
            down, across = (
                slice(max(int(at.min()) - 1, 0), min(int(at.max()) + 3, size))
                for at, size in zip(places, self.grid.shape, strict=True)
            )
            found[some] = interpolate(
                self._window(down, across),
                places[0] - down.start,
                places[1] - across.start,
                nearest,
            )
        return found


def named_layer(text: str, any_layer: bool = False) -> Layer:
    """From FILE, or FILE:LAYER."""
    path, _, layer = text.rpartition(":")
    if Path(text).exists() or not Path(path).is_file():
        return Layer(Path(text), None, any_layer)
    return Layer(Path(path), layer)

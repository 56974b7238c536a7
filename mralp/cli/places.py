"""From places in the targets' CRS to the model's rows: reprojected, masked, and with covariates."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import ConvexHull, QhullError

from mralp._core.arrays import Flags, Floats
from mralp._data.columns import Encoded
from mralp._data.crs import parse_crs, reproject
from mralp._data.grids import rows_of
from mralp._estimate.state import ModelState
from mralp._extras import require
from mralp._io.inputs import read_inputs
from mralp._io.kinds import kind_of
from mralp._io.numbers import drop_markers
from mralp._io.rasters import is_raster, named_layer
from mralp._io.readers import read_table
from mralp._io.table import Reading, Table
from mralp.cli.settings import pairs, reading_of

Mask = Callable[[Floats, Floats, str | None], Flags]


class Places:
    def __init__(self, state: ModelState, options: Namespace) -> None:
        self.state = state
        self.layout = state.layout
        reading = reading_of(options)
        columns = Table("The model", list(self.layout.labels))
        self.held = {
            (i := columns.find(name)): self.value_of(i, text, "--hold", reading)
            for name, text in pairs(options.hold, "--hold")
        }
        self.rasters = {
            columns.find(name): named_layer(text)
            for name, text in pairs(options.raster, "--raster")
        }
        if stray := [i for i in self.rasters if i in self.held or i in self.layout.coordinates[:2]]:
            raise ValueError(
                f"--raster cannot give {self.layout.labels[stray[0]]!r}, which is held or is a "
                "coordinate."
            )
        self.mask = options.mask and _read_mask(options.mask, state, reading)
        self._reading = reading
        self.lacking: Counter[str] = Counter()  # targets, by the raster that has no data there

    def role_of(self, column: int) -> str:
        if self.layout.classes_of(column):
            return "class"
        if self.layout.is_date(column):
            return "date"
        return "place" if self.layout.globe and column in self.layout.coordinates[:2] else "number"

    def value_of(self, column: int, text: str, option: str, reading: Reading) -> Any:
        table = Table(
            option, [self.layout.labels[column]], {0: pd.Series([text])}, np.ones(1, int), "value"
        )
        found = read_inputs(
            table, {0: self.role_of(column)}, replace(reading, missing=(), decimal=".")
        )[0]
        self.layout.encode_column(column, found)
        return found[0]

    def rows(self, columns: dict[int, Any], crs: str | None) -> tuple[Encoded, Flags]:
        """Those that can be predicted, and which they are. `columns` are by their position."""
        size = max(map(np.size, columns.values()))
        columns = self.held | columns
        axes = self.layout.coordinates[:2]
        if len(axes) == 2 and not any(map(self.layout.is_date, axes)):
            x, y = (np.broadcast_to(columns[i], size) for i in axes)
            if self.mask:
                x = np.where(self.mask(x, y, crs), x, np.nan)
            kept = ~np.isnan(x)
            systems = {layer.assumed_crs for layer in self.rasters.values()}
            moved = {each: reproject(x[kept], y[kept], crs, each) for each in systems}
            for i, layer in self.rasters.items():
                columns[i] = values = np.full(size, np.nan)
                values[kept] = layer.sample(
                    *moved[layer.assumed_crs], None, self.role_of(i) == "class"
                )
                drop_markers(values, self.layout.labels[i], self._reading)
                self.lacking[str(layer.path)] += int(np.isnan(values[kept]).sum())
            columns[axes[0]], columns[axes[1]] = reproject(x, y, crs, self.state.crs)
        elif self.mask or self.rasters:
            raise ValueError("--mask and --raster need a model of two coordinates in space.")
        return rows_of(self.layout, columns, size)


def _read_mask(text: str, state: ModelState, reading: Reading) -> Mask:
    if text == "hull":
        return _hull(state)
    if not Path(text).exists() or is_raster(Path(text)):
        layer = named_layer(text, any_layer=True)
        return lambda x, y, crs: abs(layer.sample(x, y, crs, nearest=True)) > 0
    shapely = require("shapely", "geo", "A mask of polygons")
    shapes = None
    if kind_of(Path(text)) in ("vector", "Parquet"):
        shapes = read_table(Path(text), [], replace(reading, value=None)).shapes
    if shapes is None or not (shapely.area(shapes.geometries) > 0).any():
        raise ValueError(
            f"{text} has no polygons. --mask takes a file of them, a raster, or the word hull."
        )
    area = shapely.union_all(shapely.make_valid(shapes.geometries))
    own = shapes.crs
    shapely.prepare(area)

    def inside(x: Floats, y: Floats, crs: str | None) -> Flags:
        x, y = reproject(x, y, crs, own)
        if own and parse_crs(own).is_geographic:
            x = (x - area.bounds[0]) % 360 + area.bounds[0]
        return np.asarray(shapely.intersects_xy(area, x, y))

    return inside


def _hull(state: ModelState) -> Mask:
    """The convex one of the data, in the model's coordinates."""
    places = state.layout.coordinates_of(state.fitted.sample.points)[:, :2]
    try:
        faces = ConvexHull(places - (centre := places.mean(axis=0))).equations
    except (QhullError, ValueError):
        raise ValueError("The data lie on a line, and have no hull. Give --mask a file.") from None
    slack = 1e-9 * np.ptp(places, axis=0).max()

    def inside(x: Floats, y: Floats, crs: str | None) -> Flags:
        x, y = reproject(x, y, crs, state.crs)
        x = (x - centre[0] + 180) % 360 - 180 if state.geographic else x - centre[0]
        y = y - centre[1]
        found = np.ones(len(x), bool)
        for east, north, offset in faces:
            found &= east * x + north * y + offset <= slack
        return found

    return inside

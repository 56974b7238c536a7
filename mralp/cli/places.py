"""From places in the targets' CRS to the model's rows: reprojected, masked, and with covariates."""

import shlex
from argparse import Namespace
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Flags
from mralp._data.columns import Encoded
from mralp._data.crs import reproject
from mralp._data.frames import UnseenClassError
from mralp._data.grids import rows_of
from mralp._estimate.state import ModelState
from mralp._io.inputs import read_inputs
from mralp._io.rasters import named_layer
from mralp._io.table import Reading, Table, plain
from mralp.cli.masks import read_mask
from mralp.cli.settings import pairs, reading_of


class Places:
    def __init__(self, state: ModelState, options: Namespace) -> None:
        self.state = state
        self.layout = state.layout
        crs = options.crs or state.crs
        reading = replace(reading_of(options), crs=crs, near=_usual_years(state))
        self.reading = reading
        columns = Table("The model", list(self.layout.labels))
        self.held = {
            (i := columns.find(name)): self.value_of(i, text, "--hold", reading)
            for name, text in pairs(options.hold, "--hold")
        }
        self.rasters = {
            columns.find(name): named_layer(text, reading, self.layout.labels[columns.find(name)])
            for name, text in pairs(options.raster, "--raster")
        }
        if stray := [i for i in self.rasters if i in self.held or i in self.layout.coordinates[:2]]:
            raise ValueError(
                f"--raster cannot give {self.layout.labels[stray[0]]!r}, which is held or is a "
                "coordinate."
            )
        self.mask = options.mask and read_mask(options.mask, state, reading)
        self.lacking: Counter[str] = Counter()  # targets, by the raster that has no data there
        self.last_gaps = np.zeros(0, bool)  # which targets those were, in the last call of `rows`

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
        values = read_inputs(
            table, {0: self.role_of(column)}, replace(reading, missing=(), decimal=".")
        )[0]
        self.layout.encode_column(column, values)
        return values[0]

    def rows(self, columns: dict[int, Any], crs: str | None) -> tuple[Encoded, Flags]:
        """Those that can be predicted, and which they are. `columns` are by their position."""
        size = max(map(np.size, columns.values()))
        columns = self.held | columns
        self.last_gaps = np.zeros(size, bool)
        axes = self.layout.coordinates[:2]
        if len(axes) == 2 and not any(map(self.layout.is_date, axes)):
            x, y = (np.broadcast_to(columns[i], size) for i in axes)
            if self.mask:
                x = np.where(self.mask(x, y, crs), x, np.nan)
            kept = ~np.isnan(x)
            systems = {layer.assumed_crs or crs for layer in self.rasters.values()}
            moved = {each: reproject(x[kept], y[kept], crs, each) for each in systems}
            for i, layer in self.rasters.items():
                system = layer.assumed_crs or crs
                columns[i] = np.full(size, np.nan)
                columns[i][kept] = layer.sample(*moved[system], system, self.role_of(i) == "class")
                gaps = kept & np.isnan(columns[i])
                self.lacking[layer.source] += int(gaps.sum())
                self.last_gaps |= gaps
            columns[axes[0]], columns[axes[1]] = reproject(x, y, crs, self.state.crs)
        elif self.mask or self.rasters:
            raise ValueError("--mask and --raster need a model of two coordinates in space.")
        try:
            return rows_of(self.layout, columns, size)
        except UnseenClassError as error:
            markers = shlex.join(f"{error.name}={label}" for label in error.labels[:30])
            raise ValueError(
                f"{error} To give such targets no prediction, add --missing {markers}"
            ) from None


def _usual_years(state: ModelState) -> dict[str, int]:
    """The median of the fit's, for each column of dates."""
    layout = state.layout
    years = {}
    for i in layout.dates or ():
        days = state.trend.centre[layout.variable_names.index(layout.labels[i])]
        if days:  # a model with no trend has no centre
            years[plain(layout.labels[i])] = 1970 + round(days / 365.25)
    return years

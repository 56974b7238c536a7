"""North-up grids of cell centres, and the rows of a model that their cells make."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mralp._core.arrays import Flags, Floats
from mralp._data.columns import Encoded, Layout

_CELLS_AT_ONCE = 500_000
_MOST_CELLS = 2**32


@dataclass(frozen=True, eq=False)
class Grid:
    x: Floats  # rising
    y: Floats  # falling
    bounds: tuple[float, ...] | None  # west, south, east, north, if the cells are all alike

    @staticmethod
    def regular(bounds: Sequence[float], columns: float, rows: float) -> "Grid":
        if columns * rows > _MOST_CELLS or max(columns, rows) > 10**7:
            raise ValueError(
                f"A grid of {columns:,.0f} x {rows:,.0f} cells is too large. A spacing is in the "
                "units of the coordinates; use a larger one, or smaller bounds."
            )
        west, south, east, north = map(float, bounds)
        x = west + (np.arange(columns) + 0.5) * ((east - west) / columns)
        y = north - (np.arange(rows) + 0.5) * ((north - south) / rows)
        return Grid(x, y, (west, south, east, north))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    def strips(self, in_degrees: bool, layers: int = 1) -> Iterator[tuple[slice, Floats, Floats]]:
        """Ranges of the grid's rows, and the two coordinates of their cells."""
        height = math.ceil(_CELLS_AT_ONCE / layers / len(self.x))
        for first in range(0, len(self.y), height):
            y = self.y[first : first + height]
            y = np.clip(y, -90, 90) if in_degrees else y  # the last row may overhang the pole
            yield slice(first, first + len(y)), np.tile(self.x, len(y)), y.repeat(len(self.x))


def held_columns(layout: Layout, held: Mapping[Any, Any]) -> dict[int, Any]:
    """By position. There must be one for each column but the first two coordinates."""
    others = {layout.labels[i]: i for i in range(layout.width) if i not in layout.coordinates[:2]}
    given = {layout.labels[name] if name in others.values() else name: held[name] for name in held}
    if given.keys() != others.keys():
        raise ValueError(
            f"A map needs one value for each of the model's other columns, {list(others)}, and "
            f"got {list(given)}. Give each a value or a raster (held= in Python; --hold NAME=VALUE "
            "or --raster NAME=FILE on the command line), or predict at points that have them."
        )
    return {i: given[name] for name, i in others.items()}


def rows_of(layout: Layout, columns: Mapping[int, Any], size: int) -> tuple[Encoded, Flags]:
    """The rows that have all their values, and which those are.

    Each column, by its position, is one value for all rows or an array that may have gaps.
    """
    whole = np.ones(size, bool)
    for values in columns.values():
        whole &= ~pd.isna(values) if np.ndim(values) else True
    X = np.empty((whole.sum(), layout.width))
    for i, values in columns.items():
        X[:, i] = layout.encode_column(i, values[whole] if np.ndim(values) else np.array([values]))
    return Encoded(X), whole

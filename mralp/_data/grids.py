"""Maps: north-up grids of cell centres over a model's first two coordinates."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.columns import Layout
from mralp._data.state import ModelState
from mralp._solver.memory import require_memory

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

    @staticmethod
    def covering(
        state: ModelState, size: Any = None, spacing: Any = None, bounds: Any = None
    ) -> "Grid":
        """By default over the data, with 300 square cells along the longer side."""
        if len(state.layout.coordinates) < 2:
            raise ValueError(
                "A map needs two coordinates, and this model has one. Predict at points."
            )
        if size is not None and spacing is not None:
            raise ValueError("Give the grid's size or its spacing, not both.")
        box = _data_box(state) if bounds is None else checks.numbers("bounds", bounds)
        if box.shape != (4,) or (box[:2] >= box[2:]).any():
            raise ValueError(
                f"bounds must be west, south, east, north, in that order; got {bounds}."
            )
        sides = box[2:] - box[:2]
        if spacing is not None:
            step = checks.number("spacing", spacing)
            if bounds is None:
                box[:2] = np.floor(box[:2] / step) * step
            counts = np.maximum(np.ceil((box[2:] - box[:2]) / step - 1e-9), 1)
            return Grid.regular([*box[:2], *box[:2] + counts * step], *counts)
        if size is None:
            size = np.maximum(np.rint(300 * sides / sides.max()), 50).astype(int)
        if np.shape(size) != (2,):
            raise ValueError(f"size must be (columns, rows); got {size!r}.")
        return Grid.regular(box.tolist(), *(checks.count("Each of size", n) for n in size))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    def strips(self, layout: Layout, held: Mapping[Any, float]) -> Iterator[tuple[slice, Floats]]:
        """Ranges of the grid's rows, and X for their cells."""
        template, height = _template(layout, held), math.ceil(_CELLS_AT_ONCE / len(self.x))
        for first in range(0, len(self.y), height):
            # A global grid's last row of cells may overhang the pole.
            y = self.y[first : first + height]
            y = y if layout.globe is None else np.clip(y, -90, 90)
            X = np.tile(template, (len(y) * len(self.x), 1))
            X[:, layout.coordinates[0]] = np.tile(self.x, len(y))
            X[:, layout.coordinates[1]] = y.repeat(len(self.x))
            yield slice(first, first + len(y)), X


def _data_box(state: ModelState) -> Floats:
    places = state.layout.coordinates_of(state.fitted.sample.points)[:, :2]
    lower, upper = places.min(axis=0), places.max(axis=0)
    margin = np.where(lower == upper, ((upper - lower).max() or 1) / 20, 0)
    return np.r_[lower - margin, upper + margin]


def _template(layout: Layout, held: Mapping[Any, float]) -> Floats:
    """One row of X, with the values that are the same all over the map."""
    others = {layout.labels[i]: i for i in layout.coordinates[2:] + layout.covariates}
    given = {layout.labels[name] if name in others.values() else name: held[name] for name in held}
    if given.keys() != others.keys():
        raise ValueError(
            f"A map needs one value for each of the model's other columns, {list(others)}, and "
            f"got {list(given)}. Hold each at a value (held= in Python, --hold NAME=VALUE on the "
            "command line), or predict at points that have them."
        )
    template = np.zeros(layout.width)
    template[list(others.values())] = checks.numbers("held", [given[name] for name in others])
    return template


def predict_on(
    model: Any,
    layout: Layout,
    grid: Grid,
    held: Mapping[Any, float] | None,
    nugget: bool,
    latent: bool = False,
) -> Floats:
    """Mean and standard deviation, 2 x rows x columns."""
    require_memory(
        32.0 * math.prod(grid.shape), "This grid", "Use fewer cells, or `mralp predict`."
    )
    found = np.empty((2, *grid.shape))
    for rows, X in grid.strips(layout, held or {}):
        predictions = model.predict(X, return_std=True, include_nugget=nugget, latent=latent)
        found[:, rows] = np.reshape(predictions, (2, -1, len(grid.x)))
    return found

"""Maps over a model's first two coordinates."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from mralp import _checks as checks
from mralp._core.arrays import Floats
from mralp._data.crs import full_turn, reproject, western_edge
from mralp._data.globe import check_degrees
from mralp._data.grids import Grid, held_columns, rows_of
from mralp._data.labelled import array_layer
from mralp._estimate.state import ModelState
from mralp._solver.memory import require_memory


def grid_over(
    state: ModelState,
    size: Any = None,
    spacing: Any = None,
    bounds: Any = None,
    crs: str | None = None,
) -> Grid:
    """By default over the data, with 300 square cells along the longer side.

    With a `crs`, the grid is in that and not in the model's own.
    """
    if len(state.layout.coordinates) < 2:
        raise ValueError("A map needs two coordinates, and this model has one. Predict at points.")
    if size is not None and spacing is not None:
        raise ValueError("Give the grid's size or its spacing, not both.")
    box = _data_box(state, crs) if bounds is None else checks.numbers("bounds", bounds)
    if box.shape != (4,) or (box[:2] >= box[2:]).any():
        raise ValueError(f"bounds must be west, south, east, north, in that order; got {bounds}.")
    if state.geographic and crs is None and bounds is not None:
        check_degrees(box[::2], box[1::2] - np.sign(box[1::2]) * 0.05 * (box[3] - box[1]))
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


def _data_box(state: ModelState, crs: str | None) -> Floats:
    places = state.layout.coordinates_of(state.fitted.sample.points)[:, :2]
    places = np.column_stack(reproject(places[:, 0], places[:, 1], state.crs, crs))
    if not len(places := places[~np.isnan(places[:, 0])]):
        raise ValueError("The data lie outside that CRS. Choose another one.")
    if full_turn(crs) == 360 and np.ptp(places[:, 0]) > 180:  # perhaps across the date line
        places[places[:, 0] < western_edge(places[:, 0]) - 1e-9, 0] += 360
    lower = places.min(axis=0)
    upper = places.max(axis=0)
    margin = np.where(lower == upper, ((upper - lower).max() or 1) / 20, 0)
    return np.r_[lower - margin, upper + margin]


def predict_on(
    model: Any,
    state: ModelState,
    grid: Grid,
    held: Mapping[Any, Any] | None,
    nugget: bool,
    latent: bool = False,
) -> Floats:
    """Mean and standard deviation: 2 x rows x columns, and x replicates if there are several."""
    replicates = state.y_columns
    shape = grid.shape if replicates == 1 else (*grid.shape, replicates)
    require_memory(32.0 * math.prod(shape), "This grid", "Use fewer cells, or `mralp predict`.")
    moments = np.full((2, *shape), np.nan)
    layout = state.layout
    columns = held_columns(layout, held or {})
    layers = {}
    for i, value in columns.items():
        if hasattr(value, "dims"):
            layers[i] = array_layer(value, layout.labels[i], state.coordinate_names[:2], state.crs)
        elif np.ndim(value):
            raise ValueError(f"held needs one value or an xarray array for {layout.labels[i]!r}.")
    for rows, x, y in grid.strips(state.geographic, replicates):
        columns |= dict(zip(layout.coordinates, (x, y), strict=False))
        for i, layer in layers.items():
            columns[i] = layer.sample(x, y, state.crs, nearest=bool(layout.classes_of(i)))
        X, whole = rows_of(layout, columns, len(x))
        predictions = model.predict(X, return_std=True, include_nugget=nugget, latent=latent)
        moments[:, rows][:, whole.reshape(-1, len(grid.x))] = predictions
    if layers and np.isnan(moments).all():
        warnings.warn(
            "Every cell lacks a covariate, so the map is empty. Check the extent and the CRS of "
            "the arrays in held.",
            stacklevel=3,
        )
    return moments

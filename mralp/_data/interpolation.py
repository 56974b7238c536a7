"""The values of a raster between the centres of its cells."""

from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from mralp._core.arrays import Floats


def cell_positions(axis: Floats, places: Floats) -> Floats:
    """Counted from 0 at the first centre. The outer cells are as wide as their neighbours."""
    order = np.argsort(axis)
    centres = axis[order].astype(np.float64)
    positions = order.astype(np.float64)
    if len(axis) < 2:
        return np.zeros(len(places))
    centres, positions = (
        np.pad(each, 1, "reflect", reflect_type="odd") for each in (centres, positions)
    )
    return np.asarray(np.interp(places, centres, positions, left=np.nan, right=np.nan))


def interpolate(values: Any, rows: Floats, columns: Floats, nearest: bool) -> Any:
    """Bilinear among the neighbours that have data. NaN outside, and in a cell that has none."""
    height, width = values.shape
    samples = np.full(len(rows), np.nan, float if values.dtype.kind in "fiub" else object)
    inside = (abs(rows - (height - 1) / 2) <= height / 2) & (
        abs(columns - (width - 1) / 2) <= width / 2
    )
    rows = np.clip(rows[inside], 0, height - 1)
    columns = np.clip(columns[inside], 0, width - 1)
    own = values[np.rint(rows).astype(np.intp), np.rint(columns).astype(np.intp)]
    if not nearest:
        values = values.astype(np.float64, copy=False)
        known = ~np.isnan(values)
        places = [rows, columns]
        mixed = map_coordinates(
            np.where(known, values, 0.0), places, np.float64, order=1, mode="nearest"
        )
        if not known.all():
            mixed /= np.maximum(map_coordinates(1.0 * known, places, order=1, mode="nearest"), 0.2)
        own = np.where(np.isnan(own), np.nan, mixed)
    samples[inside] = own
    return samples

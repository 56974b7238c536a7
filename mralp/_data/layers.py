"""Values on a grid, from a file or from an xarray array, and their values at any places."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.cf import Coordinate, place
from mralp._data.crs import WGS84, full_turn, reproject
from mralp._data.grids import Grid
from mralp._data.interpolation import cell_positions, interpolate

_WINDOW = 2048  # cells along a side


@dataclass(frozen=True, eq=False)
class Layer:
    source: str
    name: str
    grid: Grid  # each axis rises or falls
    crs: str | None
    geographic: bool
    window: Callable[[slice, slice], Any]  # the values in some rows and columns, with NaN in gaps

    @property
    def assumed_crs(self) -> str | None:
        return self.crs or (WGS84 if self.geographic else None)

    @property
    def north_up(self) -> Grid:
        return Grid(np.sort(self.grid.x), np.sort(self.grid.y)[::-1], self.grid.bounds)

    def whole(self) -> Floats:
        """On the grid `north_up`."""
        height, width = self.grid.shape
        down = 1 if self.grid.y[0] >= self.grid.y[-1] else -1
        across = 1 if self.grid.x[0] <= self.grid.x[-1] else -1
        return np.asarray(self.window(slice(0, height), slice(0, width))[::down, ::across])

    def sample(self, x: Floats, y: Floats, crs: str | None, nearest: bool) -> Any:
        """At places in some CRS, which is also the layer's if that has none. NaN without data."""
        x, y = reproject(x, y, crs, self.assumed_crs)
        axis = self.grid.x
        width = len(axis)
        overlap = 0  # columns that the other end of a global grid lends to each end
        if turn := full_turn(self.assumed_crs or crs):
            west = (axis[0] + axis[-1] - turn) / 2
            x = x - turn * np.floor((x - west) / turn)
            step = np.ptp(axis) / max(width - 1, 1)
            overlap = int(abs(step * width - turn) < 0.01 * step)
        rows = cell_positions(self.grid.y, y)
        columns = cell_positions(axis, x)
        samples = np.full(len(x), np.nan)
        inside = np.flatnonzero(np.isfinite(rows + columns))
        tiles = (rows[inside] / _WINDOW).astype(np.intp) * (width // _WINDOW + 1)
        tiles += (columns[inside] / _WINDOW).astype(np.intp)
        for tile in np.flatnonzero(np.bincount(tiles)):
            some = inside[tiles == tile]
            down = _around(rows[some], 0, len(self.grid.y))
            across = _around(columns[some], -overlap, width + overlap)
            cells = self._wrapped(down, across)
            values = interpolate(
                cells, rows[some] - down.start, columns[some] - across.start, nearest
            )
            samples = samples.astype(values.dtype, copy=False)  # classes may be text
            samples[some] = values
        return samples

    def _wrapped(self, rows: slice, columns: slice) -> Any:
        """A window that may reach one column beyond either end, and so round the globe."""
        width = len(self.grid.x)
        parts = [self.window(rows, slice(max(columns.start, 0), min(columns.stop, width)))]
        if columns.start < 0:
            parts.insert(0, self.window(rows, slice(width - 1, width)))
        if columns.stop > width:
            parts.append(self.window(rows, slice(0, 1)))
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _around(positions: Floats, first: int, stop: int) -> slice:
    return slice(max(int(positions.min()) - 1, first), min(int(positions.max()) + 3, stop))


def cf_layer(
    source: str,
    name: str,
    values: Any,
    axes: tuple[Coordinate, Coordinate],
    mapping: Mapping[str, Any],
    assumed: str | None,
) -> Layer:
    """From values that are y by x, on the axes x and y. `assumed` is the CRS if it names none."""
    x, y, crs, geographic = place(*axes, mapping, source, assumed)
    if geographic and len(x) > 2:
        turn = full_turn(crs) or 360
        x = np.unwrap(x, period=turn)
        x -= turn * (x.max() > turn)
    if not _is_monotonic(x):
        values = values[:, np.argsort(x)]
        x = np.sort(x)
    if not _is_monotonic(y):
        values = values[np.argsort(y)]
        y = np.sort(y)
    if not (_is_monotonic(x) and _is_monotonic(y)):
        raise ValueError(
            f"The axes of {source} have missing or repeated values. Correct them or, to fit it, "
            "read it as a table with --coords."
        )
    grid = _grid(x, y, [axis.values.dtype for axis in axes])
    return Layer(source, name, grid, crs, geographic, lambda rows, columns: values[rows, columns])


def _is_monotonic(axis: Floats) -> bool:
    steps = np.diff(axis)
    return bool(np.isfinite(axis).all() and ((steps > 0).all() or (steps < 0).all()))


def _grid(x: Floats, y: Floats, types: list[Any]) -> Grid:
    """Regular, if the axes are even but for the rounding of their type."""
    even = [np.linspace(axis[0], axis[-1], len(axis)) for axis in (x, y)]
    steps = np.array([abs(axis[1] - axis[0]) for axis in even])
    for axis, line, step, kind in zip((x, y), even, steps, types, strict=True):
        rounding = 2 * np.finfo(kind).eps * abs(axis).max() if kind.kind == "f" else 0
        if abs(axis - line).max() > min(0.01 * step + rounding, 0.3 * step):
            return Grid(x, y, None)
    lower = np.array([x.min(), y.min()]) - steps / 2
    upper = np.array([x.max(), y.max()]) + steps / 2
    return Grid(even[0], even[1], tuple(np.r_[lower, upper].tolist()))

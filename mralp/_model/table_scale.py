"""The scale on which a search moves a table that must stay positive semi-definite.

In the axes V that it has where a round starts, the table is V U D Uᵀ Vᵀ, with U a unit lower
triangle. The largest variance comes first, so the order of the responses has no say. Each pivot in
D moves as a variance that may well be zero, and so a singular table is an answer like any.
"""

import math
from collections.abc import Sequence

import numpy as np

from mralp._core.arrays import Floats
from mralp._messages import Problem
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import Scale, Vicinity

_SMALLEST = 1e-10  # of a pivot, over the largest variance
_LARGEST = 1e12
_FAINT = 0.1  # of the resolution: a pivot below this goes on to zero in one step
_NOTHING = 1e-2  # of a faint one


def table_of(keys: Sequence[Parameter], values: Values) -> Floats:
    """Its keys are its lower triangle, by rows."""
    count = math.isqrt(2 * len(keys))
    table = np.empty((count, count))
    lower = np.tril_indices(count)
    table[lower] = table.T[lower] = [values[key] for key in keys]
    return table


def slopes_of(keys: Sequence[Parameter], gradient: Values) -> Floats:
    """The symmetric G, with which the log-likelihood changes by ⟨G, the table's change⟩."""
    table = table_of(keys, gradient)
    return (table + np.diag(table.diagonal())) / 2


class TableScale(Scale):
    is_local = True

    def __init__(self, keys: tuple[Parameter, ...], vicinity: Vicinity, largest: float) -> None:
        """`largest` is the largest variance in the model."""
        self.keys = keys
        self._floor = _SMALLEST * largest
        self._ceiling = _LARGEST * largest
        self._offset = max(_FAINT * vicinity.resolution, 100 * self._floor)
        table = table_of(keys, vicinity.values)
        self._lower = np.tril_indices(len(table))
        self._slopes = np.zeros(table.shape)
        if vicinity.gradient is not None:
            self._slopes = slopes_of(keys, vicinity.gradient)

        # Where several variances are zero, any that would pay to grow must be along an axis.
        sizes, axes = np.linalg.eigh(table)
        sizes, self._axes = np.maximum(sizes[::-1], 0), axes[:, ::-1].copy()
        flat = self._axes[:, sizes < 10 * self._floor]
        turn = np.linalg.eigh(-flat.T @ self._slopes @ flat)[1]
        self._axes[:, len(table) - len(turn) :] = flat @ turn
        spreads = np.sqrt(sizes + self._offset)
        self._units = spreads[:, None] / spreads  # of U, in which one is a strong correlation

    def _factors(self, values: Values) -> tuple[Floats, Floats]:
        """U and D."""
        left = self._axes.T @ table_of(self.keys, values) @ self._axes
        triangle = np.eye(len(left))
        pivots = np.empty(len(left))
        for k in range(len(left)):
            pivots[k] = max(left[k, k], self._floor)
            triangle[k + 1 :, k] = left[k + 1 :, k] / pivots[k]
            left -= pivots[k] * np.outer(triangle[:, k], triangle[:, k])
        return triangle, pivots

    def coordinates(self, values: Values) -> Sequence[float]:
        triangle, pivots = self._factors(values)
        coordinates = triangle / self._units
        np.fill_diagonal(coordinates, np.log(pivots + self._offset))
        return list(coordinates[self._lower])

    def values(self, coordinates: Sequence[float], others: Values) -> Sequence[float]:
        triangle = np.zeros(self._units.shape)
        triangle[self._lower] = coordinates
        pivots = np.maximum(np.exp(triangle.diagonal()) - self._offset, self._floor)
        np.fill_diagonal(triangle, 1)
        columns = self._axes @ (triangle * self._units)
        return list(map(float, (columns * pivots @ columns.T)[self._lower]))

    def jacobian(self, values: Values) -> Sequence[Sequence[float]]:
        triangle, pivots = self._factors(values)
        columns = self._axes @ triangle
        changes = []
        for j, k in zip(*self._lower, strict=True):
            step = pivots[k] * self._units[j, k] * self._axes[:, j]
            if j == k:
                step = (pivots[k] + self._offset) / 2 * columns[:, k]
            change = np.outer(step, columns[:, k])
            changes.append((change + change.T)[self._lower])
        return list(np.transpose(changes))

    def bend(self, values: Values) -> Floats:
        """Turning a column of U also adds variance along the axes that it turns to."""
        sizes, axes = np.linalg.eigh(self._axes.T @ self._slopes @ self._axes)
        cost = axes * np.maximum(-sizes, 0) @ axes.T
        rows, columns = self._lower
        sizes = np.sqrt(2 * self._factors(values)[1][columns]) * self._units[self._lower]
        sizes[rows == columns] = 0
        return np.outer(sizes, sizes) * cost[np.ix_(rows, rows)] * (columns[:, None] == columns)

    def limits(self) -> list[tuple[float, float]]:
        pivot = math.log(self._floor + self._offset), math.log(self._ceiling)
        return [pivot if j == k else (-1e6, 1e6) for j, k in zip(*self._lower, strict=True)]

    def idle(self, values: Values) -> list[int]:
        """The places of the pivots that are zero, and of the columns that they multiply."""
        are_zero = self._factors(values)[1] < self._floor + _NOTHING * self._offset
        return list(np.flatnonzero(are_zero[self._lower[1]]))

    def problem(self, place: int, is_upper: bool, values: Values, label: str) -> Problem | None:
        if not is_upper:
            return None
        return Problem(f"{label} stopped at its upper bound.", "Try a higher trend.")

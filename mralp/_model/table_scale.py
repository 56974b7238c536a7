"""The scale on which a search moves a table that must stay positive semi-definite.

In the axes V that it has where a round starts, the table is V U D Uᵀ Vᵀ, with U a unit lower
triangle. The largest variance comes first, so the order of the responses has no say. Each pivot
in D moves as a variance that may well be zero, and so a singular table is an answer like any.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._messages import Problem
from mralp._model.parameters import Parameter, Values
from mralp._model.scales import Scale, Vicinity

_SMALLEST = 1e-10  # of a pivot, over the largest variance
_LARGEST = 1e12
_ROUNDING = 1e-15
_FAINT = 0.03  # a pivot below this goes on to zero in one step
_NOTHING = 1e-3  # of a faint one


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


class Metric(NamedTuple):
    """In which the variances of all tables are measured."""

    root: Floats  # of about the covariance that a row has left, given its neighbours
    floor: float  # of a pivot

    @staticmethod
    def of(tables: Sequence[Floats], row_variance: float) -> "Metric":
        """It is the last table, that of the errors, plus a share of the others."""
        *terms, errors = tables
        fields = np.sum(terms, axis=0)
        least = _ROUNDING * (fields + errors).trace() * np.eye(len(errors))
        trials = errors + least + np.geomspace(1e-9, 1, 28)[:, None, None] * fields
        sizes = np.linalg.slogdet(trials)[1] / len(errors)
        left = trials[abs(sizes - math.log(row_variance)).argmin()]
        root = np.linalg.cholesky(left)
        inverse = np.linalg.inv(root)
        largest = (inverse @ (fields + errors) @ inverse.T).trace()
        return Metric(root, float(_SMALLEST * largest + (inverse @ least @ inverse.T).trace()))


class TableScale(Scale):
    is_local = True

    def __init__(self, keys: tuple[Parameter, ...], vicinity: Vicinity, metric: Metric) -> None:
        self.keys = keys
        self._floor = metric.floor
        self._offset = max(_FAINT, 100 * self._floor)
        table = table_of(keys, vicinity.values)
        self._lower = np.tril_indices(len(table))
        self._slopes = np.zeros(table.shape)
        if vicinity.gradient is not None:
            self._slopes = slopes_of(keys, vicinity.gradient)

        inverse = np.linalg.inv(metric.root)
        sizes, axes = np.linalg.eigh(inverse @ table @ inverse.T)
        sizes = np.maximum(sizes[::-1], 0)
        self._axes = metric.root @ axes[:, ::-1]
        # Where several variances are zero, any that would pay to grow must be along an axis.
        flat = self._axes[:, sizes < _NOTHING * self._offset]
        turn = np.linalg.eigh(-flat.T @ self._slopes @ flat)[1]
        self._axes[:, len(table) - len(turn) :] = flat @ turn
        self._inverse = np.linalg.inv(self._axes)
        spreads = np.sqrt(sizes + self._offset)
        self._units = spreads[:, None] / spreads  # of U, in which one is a strong correlation

    def _factors(self, values: Values) -> tuple[Floats, Floats]:
        """U and D."""
        left = self._inverse @ table_of(self.keys, values) @ self._inverse.T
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
        pivot = math.log(self._floor + self._offset), math.log(_LARGEST * self._floor / _SMALLEST)
        return [pivot if j == k else (-1e6, 1e6) for j, k in zip(*self._lower, strict=True)]

    def idle(self, values: Values) -> list[int]:
        """The places of the pivots that are zero, and of the columns that they multiply."""
        are_zero = self._factors(values)[1] < self._floor + _NOTHING * self._offset
        return list(np.flatnonzero(are_zero[self._lower[1]]))

    def problem(self, place: int, is_upper: bool, values: Values, label: str) -> Problem | None:
        if not is_upper:
            return None
        return Problem(f"{label} stopped at its upper bound.", "Try a higher trend.")

"""The posterior of a plan of groups, for many data columns or sparse ones.

They never pass through the groups together. protocol.py describes the methods.
"""

import math
from functools import cached_property, reduce

import numpy as np

from mralp._core.arrays import Floats
from mralp._solver.covariance import Gradient
from mralp._solver.design import Design
from mralp._solver.neighbours.dense import DenseKriging
from mralp._solver.neighbours.factor import Task, slabs
from mralp._solver.neighbours.kriging import Kriging
from mralp._solver.neighbours.solver import GroupPosterior, Precision
from mralp._solver.protocol import Coefficients

_COLUMNS_AT_ONCE = 31  # in the vector lanes
_ENTRIES_AT_ONCE = 20_000_000


class WidePosterior:
    def __init__(self, precision: Precision, design: Design, threads: int) -> None:
        self.precision = precision
        self._design = design
        self._at_places = design
        self._dense: DenseKriging | None = None
        self.log_determinant = 0.0
        self.gram = np.zeros((1, 1))
        if precision.repeats is not None:
            self._at_places, self.gram = precision.repeats.split(design)
            self.log_determinant = precision.repeats.log_determinant
        prior = precision.prior
        log_determinant, gram = prior.solver.whole.gram_of(
            prior.covariance, precision.errors, self._at_places, threads
        )
        self.log_determinant += log_determinant
        self.gram = self.gram + gram

    def with_data(self, data: Design, threads: int) -> "WidePosterior":
        return WidePosterior(self.precision, data, threads)

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        total: Floats | float = 0.0
        gradients = []
        parts = _in_parts(coefficients.root(), _COLUMNS_AT_ONCE)
        for part in parts:  # each has the mean, and stands for all the variance
            residuals = self._design @ np.hstack([-coefficients.mean, math.sqrt(len(parts)) * part])
            gradient, rows = self.precision.gradient(residuals, threads, by_rows)
            gradients.append(gradient)
            total += 0.0 if rows is None else rows
        share = 1 / len(gradients)
        mean = reduce(Gradient.plus, gradients).times(share)
        return mean, np.asarray(share * total) if by_rows else None

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        residuals = self._design @ -coefficients.mean
        rows = self.precision.precisions(residuals, threads)
        for part in _in_parts(coefficients.root(), self._solved_at_once):
            solved = self._solved(part, threads)
            rows[:, 2] += np.einsum("ij,ij->i", solved, solved)
        return rows

    def solve(self, mean: Floats, threads: int) -> Floats:
        parts = _in_parts(mean, self._solved_at_once)
        return np.hstack([self._solved(part, threads) for part in parts])

    @property
    def _solved_at_once(self) -> int:
        return max(_ENTRIES_AT_ONCE // self._design.shape[0], _COLUMNS_AT_ONCE)

    def _solved(self, mean: Floats, threads: int) -> Floats:
        precision = self.precision
        residuals = self._design @ -mean
        if mean.shape[1] <= _COLUMNS_AT_ONCE:
            return precision.products(residuals, Task(solve=True), threads).by_place
        prior = precision.prior
        means = precision.at_places(residuals)
        solved = prior.solver.whole.solve(prior.covariance, precision.errors, means, threads)
        return solved if precision.repeats is None else precision.repeats.spread(residuals, solved)

    @cached_property
    def of_zeros(self) -> GroupPosterior:
        """For what does not depend on the data."""
        zeros = np.zeros((self._design.shape[0], 1))
        return GroupPosterior(self.precision, zeros, self.log_determinant, zeros[:1], None)

    @property
    def _kriging(self) -> Kriging:
        return self.of_zeros.kriging

    def _dense_kriging(self, threads: int) -> DenseKriging:
        if self._dense is None:
            places = self._kriging.places._replace(data=self._at_places.to_array())
            self._dense = DenseKriging(self.precision.prior.covariance, places, threads)
        return self._dense

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        means = coefficients.mean.shape[1]
        if self.precision.prior.solver.plan.kriges_densely:
            loadings, own = self._dense_kriging(threads)(points, columns, threads)
            results = coefficients.moments_of(loadings, variances)
            results[means:] += own
            return results
        results = np.empty((means + variances, len(points)))
        for slab in slabs(len(points), 8 * self._kriging.count + len(self.gram)):
            weights, own = self._kriging.weights(points[slab], threads)
            loadings = -self._at_places.mixed(weights)
            loadings[:, : columns.shape[1]] += columns[slab]
            results[:, slab] = coefficients.moments_of(loadings, variances)
            results[means:, slab] += own
        return results


def _in_parts(matrix: Floats, most: int) -> list[Floats]:
    return np.array_split(matrix, math.ceil(matrix.shape[1] / most) or 1, axis=1)

"""The posterior of a plan of groups, for many data columns or sparse ones.

They never pass through the groups together. protocol.py describes the methods.
"""

import math
from collections.abc import Iterator
from functools import cached_property, reduce

import numpy as np

from mralp._core.arrays import Floats
from mralp._solver.covariance import Gradient
from mralp._solver.design import Design
from mralp._solver.neighbours.factor import Task, slabs
from mralp._solver.neighbours.kriging import Kriging
from mralp._solver.neighbours.solver import GroupPosterior, Precision
from mralp._solver.protocol import Coefficients

_COLUMNS_AT_ONCE = 31


class WidePosterior:
    def __init__(self, precision: Precision, design: Design, threads: int) -> None:
        self.precision = precision
        self._design = design
        self._at_places = design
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

    def _residuals(self, coefficients: Coefficients, averaged: bool) -> Iterator[Floats]:
        """Their mean with some columns of their variance, for each of the passes that it takes."""
        parts = _in_parts(coefficients.root())
        scale = math.sqrt(len(parts)) if averaged else 1
        return (self._design @ np.hstack([-coefficients.mean, scale * part]) for part in parts)

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        total: Floats | float = 0.0
        gradients = []
        for residuals in self._residuals(coefficients, averaged=True):
            gradient, rows = self.precision.gradient(residuals, threads, by_rows)
            gradients.append(gradient)
            total += 0.0 if rows is None else rows
        share = 1 / len(gradients)
        mean = reduce(Gradient.plus, gradients).times(share)
        return mean, np.asarray(share * total) if by_rows else None

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        explained = np.zeros(self._design.shape[0])
        for residuals in self._residuals(coefficients, averaged=False):
            rows = self.precision.precisions(residuals, threads)
            explained += rows[:, 2]
        return np.c_[rows[:, :2], explained]

    def solve(self, mean: Floats, threads: int) -> Floats:
        residuals = (self._design @ -part for part in _in_parts(mean))
        solved = (self.precision.products(each, Task(solve=True), threads) for each in residuals)
        return np.hstack([each.by_place for each in solved])

    @cached_property
    def of_zeros(self) -> GroupPosterior:
        """For what does not depend on the data."""
        zeros = np.zeros((self._design.shape[0], 1))
        return GroupPosterior(self.precision, zeros, self.log_determinant, zeros[:1], None)

    @property
    def _kriging(self) -> Kriging:
        return self.of_zeros.kriging

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        means = coefficients.mean.shape[1]
        results = np.empty((means + variances, len(points)))
        for slab in slabs(len(points), 8 * self._kriging.count + len(self.gram)):
            weights, own = self._kriging.weights(points[slab], threads)
            loadings = -self._at_places.mixed(weights)
            loadings[:, : columns.shape[1]] += columns[slab]
            results[:, slab] = coefficients.moments_of(loadings, variances)
            results[means:, slab] += own
        return results


def _in_parts(matrix: Floats) -> list[Floats]:
    return np.array_split(matrix, math.ceil(matrix.shape[1] / _COLUMNS_AT_ONCE) or 1, axis=1)

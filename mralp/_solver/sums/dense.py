"""A block that is one dense matrix, Σ = Uᵀ U. protocol.py describes the methods.

It is what a tree of one leaf would find, but it makes use of the structure of a sum.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.linalg.blas import dsyrk
from scipy.sparse import csr_array

from mralp._core.arrays import Floats, Integers
from mralp._solver import matrices
from mralp._solver.covariance import Covariance, Gradient
from mralp._solver.jitter import SingularError
from mralp._solver.plan import Plan, PlanSize
from mralp._solver.protocol import Coefficients, error_variances
from mralp._solver.threads import threaded_blas

_LEAST_PIVOT = 1e-13  # over the variance
_KEPT_UP_TO = 4000  # rows, whose prior matrix is worth its memory
_ENTRIES_AT_ONCE = 5_000_000
_THREADED_FROM = 700  # rows; with fewer, threads gain nothing, and cost much on a busy machine


@dataclass(frozen=True, eq=False)
class DenseSolver:
    """Its arrays stay in the caller's order."""

    plan: Plan
    points: Floats

    @property
    def sizes(self) -> PlanSize:
        return self.plan.sizes

    def place(self, array: Floats) -> Floats:
        return array

    def collect(self, placed: Floats) -> Floats:
        return placed

    def columns(self, placed: Floats, chosen: Integers) -> Floats:
        return placed.take(chosen, axis=1)

    def prior(self, covariance: Covariance, jitter: float, keep: bool) -> "DensePrior":
        return DensePrior(self.points, covariance, jitter)


@dataclass(frozen=True, eq=False)
class DensePrior:
    points: Floats
    covariance: Covariance
    jitter: float  # has no use, as there are no features

    @cached_property
    def _matrix(self) -> Floats:
        return matrices.lower_matrix(self.covariance, self.points)

    def condition(
        self,
        data: Floats,
        noise: Floats | None,
        nugget: float,
        threads: int,
        keep: bool,
        for_gradient: bool = False,
    ) -> "DensePosterior":
        size = len(self.points)
        errors, shares = error_variances(size, noise, nugget)
        if size <= _KEPT_UP_TO:
            matrix = self._matrix.copy()
        else:
            matrix = matrices.lower_matrix(self.covariance, self.points)
        matrix[np.diag_indices(size)] += errors
        with _blas_for(size, threads):
            root, failure = lapack.dpotrf(matrix.T, overwrite_a=True)
        if failure or root.diagonal().min() ** 2 < _LEAST_PIVOT * self.covariance.variance:
            raise SingularError("")
        return DensePosterior(_Factor(self, root, shares), data, threads)


@dataclass(frozen=True, eq=False)
class _Factor:
    prior: DensePrior
    root: Floats  # U
    shares: Floats | None  # each row's, of the nugget

    @cached_property
    def inverse(self) -> Floats:
        """Of U."""
        return np.asarray(lapack.dtrtri(self.root)[0])

    def divided(self, columns: Floats, form: str) -> Floats:
        return np.asarray(solve_triangular(self.root, columns, form, check_finite=False))


class DensePosterior:
    def __init__(self, factor: _Factor, data: Floats, threads: int) -> None:
        self._factor = factor
        self._kernel = factor.prior.covariance
        self._points = factor.prior.points
        self.log_determinant = 2 * float(np.log(factor.root.diagonal()).sum())
        with _blas_for(len(self._points), threads):
            self._whitened = factor.divided(data, "T")
            self.gram = matrices.times(self._whitened.T, self._whitened)

    def with_data(self, data: Floats, threads: int) -> "DensePosterior":
        return DensePosterior(self._factor, data, threads)

    def solve(self, mean: Floats, threads: int) -> Floats:
        with _blas_for(len(self._points), threads):
            return self._factor.divided(matrices.times(self._whitened, -mean), "N")

    def _solved(self, coefficients: Coefficients, threads: int) -> Floats:
        """Σ⁻¹ times the residuals' mean, and times columns whose squares are their variance."""
        return self.solve(np.hstack([coefficients.mean, coefficients.root()]), threads)

    def precisions(self, coefficients: Coefficients, threads: int) -> Floats:
        solved = self._solved(coefficients, threads)
        with _blas_for(len(self._points), threads):
            inverse = self._factor.inverse
        return np.c_[solved[:, 0], _squares(inverse), _squares(solved[:, 1:])]

    def gradient(
        self, coefficients: Coefficients, threads: int, by_rows: bool = False
    ) -> tuple[Gradient, Floats | None]:
        """A change of Σ is weighted by (Σ⁻¹ r rᵀ Σ⁻¹ - Σ⁻¹) / 2, and each pair counts twice."""
        solved = self._solved(coefficients, threads)
        with _blas_for(len(self._points), threads):
            precision = lapack.dlauum(self._factor.inverse)[0]
            weights = dsyrk(1.0, solved, -1.0, precision, overwrite_c=True).T
        by_error = weights.diagonal() / 2
        np.fill_diagonal(weights, by_error)
        gradient = matrices.contracted(self._kernel, weights, self._points)
        shares = self._factor.shares
        by_nugget = float(by_error.sum() if shares is None else by_error @ shares)
        rows = np.c_[solved[:, 0], by_error] if by_rows else None
        return gradient._replace(by_nugget=by_nugget), rows

    @property
    def _at_once(self) -> int:
        return _ENTRIES_AT_ONCE // len(self._points) + 1

    def _cross(self, weights: Floats | None = None) -> matrices.Cross:
        """By default, whitened."""
        matrix = self._factor.inverse if weights is None else weights
        return matrices.Cross(self._kernel, self._points, matrix, weights is None)

    def predict(
        self,
        coefficients: Coefficients,
        points: Floats,
        columns: Floats,
        variances: bool,
        threads: int,
    ) -> Floats:
        count = columns.shape[1]
        kriged = np.empty(
            (len(points), len(self.gram) if variances else coefficients.mean.shape[1])
        )
        weights = self.solve(coefficients.mean, threads)
        with _blas_for(len(self._points), threads):
            cross = self._cross(None if variances else weights)
            left = np.empty(len(points))
            for rows in cross.chunks(points, self._at_once):
                product = cross(points[rows])
                kriged[rows] = matrices.times(product, self._whitened) if variances else product
                left[rows] = -_squares(product)
        if not variances:
            return np.asarray((columns @ coefficients.mean[:count] + kriged).T)
        kriged[:, :count] -= columns
        results = coefficients.moments_of(-kriged, True)
        results[-1] += np.maximum(self._kernel.variances(points) + left, 0)
        return results

    def covariance(self, points: Floats, threads: int) -> Floats:
        """Of the field's errors, at known coefficients."""
        prior = matrices.lower_matrix(self._kernel, points)
        with _blas_for(len(self._points), threads):
            product = self._cross()(points)
            matrix = dsyrk(-1.0, product.T, 1.0, prior.T, trans=True, overwrite_c=True).T
        return np.where(np.tri(len(points), dtype=bool), matrix, matrix.T)

    def variances_of_sums(self, points: Floats, groups: Integers, weights: Floats) -> Floats:
        """Of those errors."""
        variances = matrices.prior_variances_of_sums(self._kernel, points, groups, weights)
        for first in range(0, len(variances), self._at_once):
            rows = np.flatnonzero((first <= groups) & (groups < first + self._at_once))
            mixing = csr_array((weights[rows], (groups[rows] - first, np.arange(len(rows)))))
            sums = matrices.mixed(self._kernel, mixing, points[rows], self._points)
            variances[first : first + len(sums)] -= _squares(self._factor.divided(sums.T, "T").T)
        return np.maximum(variances, 0)


def _blas_for(rows: int, threads: int) -> AbstractContextManager[None]:
    return threaded_blas(threads if rows >= _THREADED_FROM else 1)


def _squares(matrix: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))

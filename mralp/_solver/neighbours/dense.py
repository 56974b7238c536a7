"""Exact kriging from all the places, with one factor for every target.

Where the places are few, that is quicker than neighbours. In many dimensions, or for a very smooth
field, it is also far more accurate.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mralp._core.arrays import Floats, Integers
from mralp._solver.covariance import Covariance
from mralp._solver.jitter import Jitter, SingularError, with_least_jitter
from mralp._solver.neighbours.factor import Places
from mralp._solver.threads import threaded_blas

MOST_PLACES = 6000
_AT_ONCE = 512  # targets, or sums of them


class DenseKriging:
    def __init__(self, covariance: Covariance, places: Places, threads: int) -> None:
        self._covariance = covariance
        self._points = places.points
        with threaded_blas(threads):
            matrix = covariance(places.points, places.points)
            self._factor = _factor(matrix, places.errors, covariance.variance)
            self._data = self._whiten(places.data)

    def _whiten(self, columns: Floats) -> Floats:
        return np.asarray(solve_triangular(self._factor, columns, lower=True, check_finite=False))

    def _whitened_cross(self, points: Floats) -> Floats:
        return self._whiten(self._covariance(points, self._points).T)

    def __call__(self, points: Floats, columns: Floats, threads: int) -> tuple[Floats, Floats]:
        """As `Kriging`."""
        loadings = np.zeros((len(points), self._data.shape[1]))
        loadings[:, : columns.shape[1]] = columns
        variances = self._covariance.variances(points)
        with threaded_blas(threads):
            for part in _parts(len(points)):
                cross = self._whitened_cross(points[part])
                loadings[part] -= cross.T @ self._data
                variances[part] -= (cross**2).sum(axis=0)
        return loadings, np.maximum(variances, 0)

    def covariance(self, points: Floats, threads: int) -> Floats:
        """Of the field's errors."""
        with threaded_blas(threads):
            cross = self._whitened_cross(points)
            matrix = self._covariance(points, points) - cross.T @ cross
        np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 0))
        return np.asarray(matrix)

    def root(self, points: Floats, threads: int) -> Floats:
        """Of that covariance."""
        matrix = self.covariance(points, threads)
        with threaded_blas(threads):
            return _factor(matrix, np.zeros(len(points)), self._covariance.variance)

    def variances_of_sums(self, points: Floats, groups: Integers, weights: Floats) -> Floats:
        """Of the field's errors."""
        order = np.argsort(groups, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(groups))[:-1])
        variances = np.empty(len(members))
        for part in _parts(len(members)):
            moments = [self._prior_of_sum(points[rows], weights[rows]) for rows in members[part]]
            prior, cross = zip(*moments, strict=True)
            variances[part] = prior - (self._whiten(np.transpose(cross)) ** 2).sum(axis=0)
        return np.maximum(variances, 0)

    def _prior_of_sum(self, points: Floats, weights: Floats) -> tuple[float, Floats]:
        """Its variance, and its covariances with the places."""
        variance = 0.0
        cross = np.zeros(len(self._points))
        for part in _parts(len(points)):
            cross += weights[part] @ self._covariance(points[part], self._points)
            for other in _parts(len(points)):
                block = self._covariance(points[part], points[other])
                variance += float(weights[part] @ block @ weights[other])
        return variance, cross


def _factor(matrix: Floats, errors: Floats, variance: float) -> Floats:
    """Cholesky's, with the errors on the diagonal. The matrix is overwritten."""
    diagonal = matrix.diagonal() + errors

    def attempt(jitter: Jitter) -> Floats:
        np.fill_diagonal(matrix, diagonal + jitter.observations * variance)
        try:
            return np.asarray(cholesky(matrix.T, lower=True, check_finite=False))
        except np.linalg.LinAlgError:
            raise SingularError("") from None

    return with_least_jitter(attempt, variance, errors.min())


def _parts(count: int) -> list[slice]:
    return [slice(first, first + _AT_ONCE) for first in range(0, count, _AT_ONCE)]

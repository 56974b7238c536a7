"""An addend as columns, whose coefficients u are independent standard normals.

    addend(x) = loadings(x) @ u + remainder(x)

The remainder is independent of u. At the rows it is zero, or else it is taken for noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.linalg.blas import dtrmm
from scipy.sparse import csr_array

from mralp._core.arrays import Floats
from mralp._solver.covariance import Covariance, TermGradient
from mralp._solver.jitter import SingularError
from mralp._solver.places import place_numbers
from mralp._solver.sums.plan import Knots

_JITTERS = (1e-12, 1e-10, 1e-8)  # on the knots, over the variance
_AT_ONCE = 2000  # targets
_NO_MOMENTS = np.empty((0, 0))
# Gives ∂ log-likelihood / ∂Σ times an effect's loadings at the rows, and that matrix's diagonal.
Pulls = Callable[[], tuple[Floats, Floats]]


class Effect(ABC):
    """A solver is given its `columns`, whose coefficients are `unwhitened(u)`."""

    is_sparse = False
    remainder: Floats | None = None  # its variance in each row

    def __init__(self, covariance: Covariance, columns: Any) -> None:
        self.covariance = covariance
        self.columns = columns
        self.width: int = columns.shape[1]

    @abstractmethod
    def loadings(self, points: Floats) -> Floats: ...

    def columns_at(self, loadings: Floats) -> Floats:
        return loadings

    def unwhitened(self, u: Floats, transposed: bool = False) -> Floats:
        return u

    def at(self, points: Floats, with_columns: bool = True) -> tuple[Floats, Floats]:
        """The columns of some targets, if they are wanted, and their remainders' variances."""
        of_rows, firsts = place_numbers(points[:, self.covariance.inputs])
        columns = np.empty((len(firsts), self.width * with_columns))
        remainder = np.empty(len(firsts))
        for first in range(0, len(firsts), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            loadings = self.loadings(points[firsts[part]])
            remainder[part] = self.remainder_at(points[firsts[part]], loadings)
            if with_columns:
                columns[part] = self.columns_at(loadings)
        return columns[of_rows], remainder[of_rows]

    def remainder_at(self, points: Floats, loadings: Floats) -> Floats:
        explained = np.einsum("ij,ij->i", loadings, loadings)
        return np.maximum(self.covariance.variances(points) - explained, 0)

    @abstractmethod
    def gradient(self, root: Floats, pulls: Pulls) -> list[TermGradient]:
        """From a root of the posterior's second moments of u."""

    def _by_variance(self, root: Floats, variance: float) -> list[TermGradient]:
        slope = (np.einsum("ij,ij->", root, root) - self.width) / (2 * variance)
        return [TermGradient(float(slope), 0.0, 0.0, _NO_MOMENTS)]


class SplineEffect(Effect):
    def __init__(self, covariance: Covariance, points: Floats) -> None:
        (self._term,) = covariance.splines
        super().__init__(covariance, self.loadings(points))

    def loadings(self, points: Floats) -> Floats:
        spline, column, variance = self._term
        return np.asarray(spline(points[:, column]) * variance**0.5)

    def gradient(self, root: Floats, pulls: Pulls) -> list[TermGradient]:
        return self._by_variance(root, self._term.variance)


def _indicators(covariance: Covariance, points: Floats, knots: Knots) -> Any:
    entries = covariance.multiplier(points), knots.of_rows, np.arange(len(points) + 1)
    return csr_array(entries, (len(points), len(knots.rows)))


class LevelEffect(Effect):
    """An independent value for each class."""

    is_sparse = True

    def __init__(self, covariance: Covariance, points: Floats, knots: Knots) -> None:
        super().__init__(covariance, _indicators(covariance, points, knots))
        (self._term,) = covariance.terms
        self._levels = points[knots.rows, self._term.classes]
        self._std = self._term.variance**0.5

    def loadings(self, points: Floats) -> Floats:
        sizes = self._std * self.covariance.multiplier(points)
        is_own = points[:, self.covariance.classes] == self._levels
        return np.where(is_own, sizes[:, None], 0.0)

    def columns_at(self, loadings: Floats) -> Floats:
        return np.asarray(loadings / self._std)

    def unwhitened(self, u: Floats, transposed: bool = False) -> Floats:
        return np.asarray(self._std * u)

    def gradient(self, root: Floats, pulls: Pulls) -> list[TermGradient]:
        return self._by_variance(root, self._term.variance)


class _FieldEffect(Effect):
    """A field's values at its knots are R u, with R Rᵀ their covariance."""

    def _factorise(self, covariance: Covariance, points: Floats, knots: Knots) -> None:
        self._whole = covariance
        self._field = covariance.unmultiplied
        self._knots = points[knots.rows]
        self._root = root_of(self._field, self._knots)

    def _divided(self, matrix: Floats, transposed: bool) -> Floats:
        """R⁻¹ matrix, or R⁻ᵀ matrix."""
        form = "T" if transposed else "N"
        return np.asarray(solve_triangular(self._root, matrix, form, True, check_finite=False))

    def loadings(self, points: Floats) -> Floats:
        loadings = self._divided(self._field(points, self._knots).T, False).T
        loadings *= self._whole.multiplier(points)[:, None]
        return loadings

    def _through_knots(self, weights: Floats) -> list[TermGradient]:
        """Of ⟨weights, R⁻¹ K R⁻ᵀ⟩ at a fixed R."""
        weights = self._divided(self._divided(weights, True).T, True)
        return self._field.contracted(weights.T, self._knots, self._knots).terms


class PlaceEffect(_FieldEffect):
    """Every row is at a knot, so the columns are indicators."""

    is_sparse = True

    def __init__(self, covariance: Covariance, points: Floats, knots: Knots) -> None:
        self._factorise(covariance, points, knots)
        super().__init__(covariance, _indicators(covariance, points, knots))

    def columns_at(self, loadings: Floats) -> Floats:
        return self._divided(loadings.T, True).T

    def unwhitened(self, u: Floats, transposed: bool = False) -> Floats:
        return np.asarray(dtrmm(1.0, self._root, u, lower=True, trans_a=transposed))

    def gradient(self, root: Floats, pulls: Pulls) -> list[TermGradient]:
        return self._through_knots((root @ root.T - np.eye(self.width)) / 2)


class KnotEffect(_FieldEffect):
    """The rows lie between the knots: the modified predictive process of Finley et al. (2009)."""

    def __init__(self, covariance: Covariance, points: Floats, knots: Knots) -> None:
        self._factorise(covariance, points, knots)
        super().__init__(covariance, self.loadings(points))
        self._points = points
        self.remainder = self.remainder_at(points, self.columns)

    def gradient(self, root: Floats, pulls: Pulls) -> list[TermGradient]:
        """Its covariance is Z Zᵀ off the diagonal, and the kernel's own on it."""
        weights, by_error = pulls()
        weights -= by_error[:, None] * self.columns
        at_knots = self._through_knots(-self.columns.T @ weights)
        multiplier = self._whole.multiplier(self._points)
        weights = self._divided(weights.T, True).T
        weights *= 2 * multiplier[:, None]
        across = self._field.contracted(weights, self._points, self._knots).terms
        first, *others = (a.plus(b) for a, b in zip(at_knots, across, strict=True))
        by_variance = first.by_variance + float(by_error @ multiplier**2)
        return [first._replace(by_variance=by_variance), *others]


def root_of(field: Covariance, points: Floats) -> Floats:
    """Cholesky's factor of their covariance, with the least jitter that allows one."""
    matrix = field(points, points)
    for jitter in _JITTERS:
        np.fill_diagonal(matrix, (1 + jitter) * field.variance)
        try:
            return np.asarray(cholesky(matrix.T, lower=True, check_finite=False))
        except np.linalg.LinAlgError:
            continue
    raise SingularError(" at the knots of a term")


def effect_of(addend: Covariance, points: Floats, knots: Knots | None) -> Effect:
    if knots is None:
        return SplineEffect(addend, points)
    if knots.of_rows is None:
        return KnotEffect(addend, points, knots)
    return (PlaceEffect if addend.active else LevelEffect)(addend, points, knots)

"""The Gaussian log-likelihood with the trend at its optimum, from the sums of any solver.

For each replicate, with X the basis, r = y - Xβ and m = n, or n - p under REML:

    -2 value = m log(2π) + log det Σ + rᵀ Σ⁻¹ r  (+ log det XᵀΣ⁻¹X under REML).
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_solve

from mralp._core.arrays import Floats
from mralp._solver.protocol import Coefficients

# From XᵀΣ⁻¹X and XᵀΣ⁻¹y to β, its covariance, and log det XᵀΣ⁻¹X.
NormalEquations = Callable[[Floats, Floats], tuple[Floats, Floats, float]]


def by_cholesky(matrix: Floats, right: Floats) -> tuple[Floats, Floats, float]:
    try:
        root = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError(
            "The trend cannot be told apart from the field at these parameters. Use a simpler "
            "trend, a larger nugget or a shorter length scale."
        ) from None
    terms = len(matrix)
    solved = cho_solve((root, True), np.hstack([np.eye(terms), right]), check_finite=False)
    return solved[:, terms:], solved[:, :terms], 2 * np.log(root.diagonal()).sum()


def by_pseudo_inverse(matrix: Floats, right: Floats) -> tuple[Floats, Floats, float]:
    """For sums over some rows only, which may miss a term that few rows have."""
    if len(matrix) == 1 and matrix[0, 0] > 0:  # the usual trend, at a fraction of the overhead
        return right / matrix, 1 / matrix, math.log(matrix[0, 0])
    sizes, axes = np.linalg.eigh(matrix)
    seen = sizes > 1e-14 * sizes.max()
    inverse = axes[:, seen] / sizes[seen] @ axes[:, seen].T
    return inverse @ right, inverse, float(np.log(sizes[seen]).sum())


class LeastSquares:
    """The Gram matrix is [X, y]ᵀ Σ⁻¹ [X, y], where y has had an ordinary fit taken off."""

    def __init__(
        self,
        gram: Floats,
        log_determinant: float,
        rows: int,
        terms: int,
        method: str,
        solve: NormalEquations = by_cholesky,
    ) -> None:
        self.is_restricted = method == "reml"
        self.count = rows - terms if self.is_restricted else rows
        cross = gram[:terms, terms:]
        if method == "ols" or not terms:
            self.trend = 0 * cross
            self.trend_covariance = np.zeros((terms, terms))
        else:
            self.trend, self.trend_covariance, log_information = solve(gram[:terms, :terms], cross)
            if self.is_restricted:
                log_determinant += log_information
        self.constant = self.count * math.log(2 * math.pi) + log_determinant
        self.squares: Floats = gram.diagonal()[terms:] - (self.trend * cross).sum(axis=0)

    @property
    def values(self) -> Floats:
        return -(self.constant + self.squares) / 2

    def coefficients(self, replicates: slice = slice(None), uncertain: bool = True) -> Coefficients:
        terms, count = self.trend.shape
        mean = np.concatenate([self.trend, -np.eye(count)])[:, replicates]
        covariance = np.zeros((terms + count, terms + count))
        if uncertain:
            covariance[:terms, :terms] = self.trend_covariance
        return Coefficients(mean, covariance)

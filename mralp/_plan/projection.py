"""Φ for one region: Algorithm 2, or the leading eigenvectors that it approximates."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.linalg import LinearOperator, eigsh

from mralp._core.arrays import Floats
from mralp._messages import Argument, Text
from mralp._solver.covariance import Covariance
from mralp._solver.memory import require_memory

_DENSE_KNOTS = 2000  # a larger K is never stored
_TILE = 512
_BATCH = 32  # random vectors multiplied at once


class Residual:
    """K = C(Q, Q) - W Wᵀ: the covariance at the knots that the ancestors leave unexplained."""

    def __init__(self, covariance: Covariance, knots: Floats, whitened: Floats) -> None:
        self.size = len(knots)
        # Rounding leaves about this much in the eigenvalues of a K that is really zero.
        self.noise = 1e-14 * covariance.variance * max(self.size, 100)
        self._covariance = covariance
        self._knots = knots
        self._whitened = whitened
        self._stored = self.dense() if self.size <= _DENSE_KNOTS else None

    def dense(self) -> Floats:
        return self._covariance(self._knots, self._knots) - self._whitened @ self._whitened.T

    def __matmul__(self, vectors: Floats) -> Floats:
        if self._stored is not None:
            return self._stored @ vectors
        product = -self._whitened @ (self._whitened.T @ vectors)
        tiles = [slice(first, first + _TILE) for first in range(0, self.size, _TILE)]
        for position, rows in enumerate(tiles):
            for columns in tiles[: position + 1]:
                block = self._covariance(self._knots[rows], self._knots[columns])
                product[rows] += block @ vectors[columns]
                if columns != rows:
                    product[columns] += block.T @ vectors[rows]
        return product


def randomized_basis(
    matrix: Residual, rank: int | None, tol: float | None, rng: np.random.Generator
) -> Floats:
    """Algorithm 2: orthonormal columns Φᵀ, `rank` of them or enough for |K - ΦᵀΦK| < tol.

    The norm is Frobenius's, and the bound fails with probability at most 0.1. There are fewer
    columns, possibly none, when K runs out of directions above rounding.
    """

    def images() -> Iterator[Floats]:
        while True:
            yield from (matrix @ rng.standard_normal((_BATCH, matrix.size)).T).T

    probes = math.ceil(math.log10(matrix.size)) + 1  # the paper's c, with |Q| / 10^c <= 0.1
    threshold = 0.0 if tol is None else math.sqrt(math.pi / 2) * tol / 10
    fresh = images()
    pending = np.array([next(fresh) for _ in range(probes)])
    basis = np.empty((_BATCH, matrix.size))
    accepted = 0

    def orthogonalise(vector: Floats) -> Floats:
        return vector - basis[:accepted] @ vector @ basis[:accepted]

    while accepted < min(rank or matrix.size, matrix.size):
        largest = np.linalg.norm(pending, axis=1).max()
        if largest < matrix.noise or (accepted and largest < threshold):  # Step 11 keeps one
            break
        if accepted == len(basis):
            require_memory(
                3 * basis.nbytes, f"A rank above {accepted:,}", "Use a larger tol, or fix the rank."
            )
            basis = np.vstack([basis, np.empty_like(basis)])
        direction = orthogonalise(orthogonalise(pending[0]))
        basis[accepted] = direction = direction / np.linalg.norm(direction)
        accepted += 1
        pending = pending[1:] - np.outer(pending[1:] @ direction, direction)
        pending = np.vstack([pending, orthogonalise(next(fresh))])
    return basis[:accepted].T.copy()


def eigen_basis(
    matrix: Residual, rank: int | None, tol: float | None, rng: np.random.Generator
) -> Floats:
    """The leading eigenvectors, with the same meaning of `rank` and `tol` as in Algorithm 2."""
    size = matrix.size
    if rank is not None and size > max(_DENSE_KNOTS, 10 * rank):
        operator = LinearOperator((size, size), matrix.__matmul__, dtype=float)
        values, vectors = eigsh(operator, rank, which="LA", v0=rng.standard_normal(size))
    else:
        require_memory(
            32.0 * size**2,
            f"The eigenvectors of {size:,} knots",
            Text("Use ", Argument("projection", "randomized"), ", or fewer knots."),
        )
        values, vectors = eigh(matrix.dense(), driver="evd")
    if tol is not None:
        rank = max(1, int((np.sqrt(np.cumsum(values**2)) >= tol).sum()))
    return vectors[:, ::-1][:, : min(rank or size, (values > matrix.noise).sum())].copy()

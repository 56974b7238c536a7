"""Two smooth surfaces through noisy values at many points, as smooth as the evidence asks.

The coefficients of the splines have the prior precision C⁻¹ ⊗ (κ² I + L), where L is the lattice's
Laplacian and C the 2 x 2 covariance of the two surfaces. Each also has a level. For values with a
Gaussian likelihood the evidence is exact, and it chooses C, κ and the lattice.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse.csgraph import laplacian, reverse_cuthill_mckee
from scipy.sparse.linalg import spsolve

from mralp._core.arrays import Floats
from mralp._core.bands import add_grams
from mralp._model.local_variance import Penalty
from mralp._model.splines import Lattice

_BRIDGE = 1  # nodes beyond the data that take part in the fit


class Working(NamedTuple):
    """A log-likelihood of the two surfaces f at each point: pull @ f - f @ information @ f / 2."""

    pull: Floats  # n x 2
    information: Floats  # n x 3: the lower triangle


class Smooth(NamedTuple):
    coefficients: Floats  # the nodes that take part x 2
    levels: Floats
    evidence: float  # its logarithm, less that of flat surfaces


class Smoother:
    """The splines of one lattice at some points, in an order of the nodes that gives a band."""

    def __init__(self, lattice: Lattice, points: Floats, level_precision: Floats) -> None:
        basis = lattice.basis(points)
        ties = lattice.ties()
        self._touched = basis.sum(axis=0) > 0
        nodes = np.flatnonzero(lattice.around(self._touched, _BRIDGE))
        near = ties + ties @ ties
        near = sparse.csr_matrix((near @ near)[nodes][:, nodes])
        self.nodes = nodes[reverse_cuthill_mckee(near, symmetric_mode=True)]
        self.lattice = lattice
        self.basis = basis[:, self.nodes]
        self._ties = ties[self.nodes][:, self.nodes]
        self._level_precision = np.diag(level_precision)

    def at_points(self, smooth: Smooth) -> Floats:
        return np.asarray(self.basis @ smooth.coefficients + smooth.levels)

    def local_means(self, values: Floats) -> Floats:
        """At the nodes that take part. One without points takes the mean of those beside it."""
        sums = self.basis.T @ np.c_[values, np.ones(len(values))]
        sums += 1e-3 * self._ties @ (sums + self._ties @ sums)
        return np.asarray(sums[:, 0] / np.maximum(sums[:, 1], 1e-300))

    def regression(self, working: Working, stiffness: Floats) -> "Regression":
        """`stiffness` is more information at each node: that the first surface has no slope."""
        slopes = (self._ties * stiffness[:, None] + self._ties * stiffness) / 2
        graph, tilts = (
            sparse.coo_array(sparse.tril(laplacian(each))) for each in (self._ties, slopes)
        )
        return Regression(self.basis, graph, tilts, self._level_precision, working)

    def everywhere(self, coefficients: Floats, reach: tuple[float, ...]) -> Floats:
        """For all the lattice's nodes. Away from the points each fades within its `reach` steps."""
        filled = np.zeros((self.lattice.size, 2))
        ties = self.lattice.ties()
        filled[self.nodes] = coefficients
        filled[free := np.flatnonzero(~self._touched)] = 0
        for surface, steps in zip(filled.T, reach if len(free) else (), strict=False):
            system = sparse.diags_array(ties.sum(axis=1) + steps**-2) - ties
            surface[free] = spsolve(sparse.csc_array(system[free][:, free]), ties[free] @ surface)
        return self.lattice.closed_at_poles(filled)


class Regression:
    """The unknowns are the two coefficients of each node in turn, bordered by the two levels."""

    def __init__(
        self,
        basis: sparse.csr_array,
        graph: sparse.coo_array,
        slopes: sparse.coo_array,
        levels: Floats,
        working: Working,
    ) -> None:
        columns = working.information.T
        starts, nodes = basis.indptr.astype(np.intp), basis.indices.astype(np.intp)
        spans = np.maximum.reduceat(nodes, starts[:-1]) - np.minimum.reduceat(nodes, starts[:-1])
        self._graph = graph
        self._depth = int(max(spans.max(), (graph.row - graph.col).max(initial=0))) + 1
        self._band = np.zeros((2 * self._depth, 2 * basis.shape[1]), order="F")
        add_grams(self._band, starts, nodes, basis.data, working.information)
        self._add(self._band, slopes, 0, 0, 1)
        by_level = columns[[[0, 1], [1, 2]]]
        border = [(basis.T @ each.T).ravel() for each in [*by_level, working.pull.T]]
        self._border = np.transpose(border)
        self._pull = working.pull.sum(axis=0)
        self._corner = by_level.sum(axis=2) + levels
        self._log_determinant = cache(self._prior_log_determinant)
        self.solve = cache(self._solve)

    @staticmethod
    def _add(band: Floats, matrix: sparse.coo_array, a: int, b: int, factor: float) -> None:
        """To the block of the surfaces a and b, as far as that is in the lower triangle."""
        rows = 2 * matrix.row + a
        columns = 2 * matrix.col + b
        lower = rows >= columns
        band[(rows - columns)[lower], columns[lower]] += factor * matrix.data[lower]

    def _prior_log_determinant(self, decay: float) -> float:
        graph = self._graph
        band = np.zeros((self._depth, graph.shape[0]), order="F")
        band[graph.row - graph.col, graph.col] = graph.data
        band[0] += decay
        return 2 * float(np.log(cholesky_banded(band, True, True, False)[0]).sum())

    def _factor(self, penalty: Penalty) -> Floats:
        band = self._band.copy("F")
        precision = penalty.precision
        for a, b in np.ndindex(2, 2):
            self._add(band, self._graph, a, b, float(precision[a, b]))
            if a >= b:
                band[a - b, b::2] += penalty.decay * precision[a, b]
        return np.asarray(cholesky_banded(band, True, True, False))

    def _solve(self, penalty: Penalty) -> Smooth:
        factor = self._factor(penalty)
        border = self._border
        solved = cho_solve_banded((factor, True), border, check_finite=False)
        inner = border.T @ solved
        corner = self._corner - inner[:2, :2]
        pull = self._pull - inner[:2, 2]
        levels = np.linalg.solve(corner, pull)
        squares = inner[2, 2] + pull @ levels - self._pull @ self.flat.levels
        ratio = 2 * np.log(factor[0]).sum() - 2 * self._log_determinant(penalty.decay)
        ratio -= len(border) / 2 * math.log(np.linalg.det(penalty.precision))
        ratio += np.linalg.slogdet(corner)[1] - np.linalg.slogdet(self._corner)[1]
        return Smooth((solved @ np.r_[-levels, 1]).reshape(-1, 2), levels, (squares - ratio) / 2)

    @property
    def flat(self) -> Smooth:
        levels = np.linalg.solve(self._corner, self._pull)
        return Smooth(np.zeros((len(self._border) // 2, 2)), levels, 0.0)

    def best_penalty(self, start: Penalty, in_scale_alone: bool = False) -> Penalty:
        """Go up the evidence, step by step."""
        while True:
            bar = self.solve(start).evidence + 0.1
            others = start.neighbours(in_scale_alone)
            better = next((p for p in others if self.solve(p).evidence > bar), None)
            if better is None:
                return start
            start = better

    def degrees_of_freedom(self, penalty: Penalty, rng: np.random.Generator) -> float:
        """The trace of (A + Q)⁻¹ A, by Hutchinson's estimate."""
        size = self._band.shape[1]
        depth = len(self._band)
        lower = sparse.dia_array((self._band, -np.arange(depth)), (size, size))
        signs = rng.choice([-1.0, 1.0], (size, 16))
        product = lower @ signs + lower.T @ signs - self._band[0][:, None] * signs
        return float((signs * cho_solve_banded((self._factor(penalty), True), product)).sum()) / 16

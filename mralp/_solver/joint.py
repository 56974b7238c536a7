"""Covariances between new points: the prior one of Algorithm 1, and the predictive one.

A target is a loading on what its leaf is given, plus a remainder. On the way up each region trades
the loading on its own features for one on what it is given, and for independent noise that all
its targets share. The covariance is the sum of the leaves' remainders and those noises.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from mralp._core import downward, predict
from mralp._core.arrays import Floats, Integers
from mralp._core.state import Part, State
from mralp._solver.covariance import Covariance
from mralp._solver.downward import Posterior
from mralp._solver.plan import Plan
from mralp._solver.resources import require_memory
from mralp._solver.targets import assign_targets
from mralp._solver.upward import with_least_jitter
from mralp._solver.walk import Walk


def prior_covariance(
    plan: Plan, covariance: Covariance, a: Floats, b: Floats | None, threads: int
) -> Floats:
    """The approximate covariance between the points a and b, or of a with itself."""
    points = a if b is None else np.vstack([a, b])

    def attempt(walk: Walk) -> Floats:
        return _Joint(walk, covariance, points, len(a), b is None).run(None)

    return with_least_jitter(attempt, plan, covariance, None, threads)


def posterior_covariance(
    posterior: Posterior, points: Floats, columns: Floats, threads: int
) -> Floats:
    """The predictive covariance of field + columns @ coefficients."""
    walk = posterior.walk(threads, variances=False)
    joint = _Joint(walk, posterior.evidence.covariance, points, len(points), True, columns)
    return joint.run(posterior.coefficient_covariance)


class _Joint:
    """Sums the covariance between the first `split` points and the rest, or all with all."""

    def __init__(
        self,
        walk: Walk,
        covariance: Covariance,
        points: Floats,
        split: int,
        symmetric: bool,
        columns: Floats | None = None,
    ) -> None:
        shape = split, split if symmetric else len(points) - split
        self.observed = columns is not None
        widest = (walk.plan.inherited + walk.plan.own * self.observed).max()
        require_memory(
            8 * (3.0 * shape[0] * shape[1] + 3.0 * len(points) * widest),
            f"A {shape[0]:,} x {shape[1]:,} covariance matrix",
            "Ask for fewer points at a time, or for standard deviations alone.",
        )
        columns = np.empty((len(points), 0)) if columns is None else columns
        self.walk, self.covariance, self.lead = walk, covariance, columns.shape[1]
        self.targets = assign_targets(walk, points, columns, tapered=self.observed)
        self.points = points[self.targets.order]
        in_a = self.targets.order < split
        self.sides = np.flatnonzero(in_a), np.flatnonzero(in_a if symmetric else ~in_a)
        self.total = np.zeros(shape)
        self.loadings: dict[int, Floats] = {}

    def run(self, coefficient_covariance: Floats | None) -> Floats:
        if coefficient_covariance is None:
            self.walk.run([Part.LOADINGS], up=self._leave)
        else:
            self.walk.run([Part.POSTERIOR, Part.LOADINGS], downward.condition, self._leave)
            root = self.loadings[0]
            self.total += root @ coefficient_covariance @ root.T
        return self.total[np.ix_(*(np.argsort(self.targets.order[side]) for side in self.sides))]

    def _leave(self, state: State, first: int, last: int, threads: int) -> int:
        predict.describe(state, first, last, threads)
        children = self.walk.plan.tree.child_start
        for region in (first + np.flatnonzero(self.targets.count[first:last])).tolist():
            if children[region] == children[region + 1]:
                self._start_leaf(state, region)
            else:
                self._merge(state, region, range(children[region], children[region + 1]))
        return -1

    def _add(self, region: int, block: Callable[[Integers, Integers], Floats]) -> None:
        """Add block(rows, columns), which are positions among the region's targets."""
        first = self.targets.first[region]
        ends = first, first + self.targets.count[region]
        rows, columns = (slice(*side.searchsorted(ends)) for side in self.sides)
        self.total[rows, columns] += block(
            self.sides[0][rows] - first, self.sides[1][columns] - first
        )

    def _start_leaf(self, state: State, leaf: int) -> None:
        plan, points = self.walk.plan, self.points[self.targets.first[leaf] :]
        given = self.lead + plan.inherited[leaf]
        bounds = [given, given + plan.inherited[leaf]]
        loading, whitened, explained = np.hsplit(state.read(leaf, "loadings"), bounds)
        self.loadings[leaf] = loading.copy()

        def remainder(a: Integers, b: Integers) -> Floats:
            block = self.covariance(points[a], points[b])
            block -= whitened[a] @ whitened[b].T
            if plan.sparsity is not None:
                block *= plan.sparsity.taper(cdist(points[a], points[b]))
            block -= explained[a] @ explained[b].T
            return block

        self._add(leaf, remainder)

    def _merge(self, state: State, region: int, children: range) -> None:
        plan, first, count = self.walk.plan, self.targets.first, self.targets.count
        inherited = plan.inherited[region]
        loading = np.zeros((count[region], self.lead + inherited + plan.own[region]))
        for child in filter(self.loadings.__contains__, children):
            columns = plan.place_in_parent(child, self.lead)
            row = first[child] - first[region]
            loading[row : row + count[child], columns] = self.loadings.pop(child)
        given, own = np.hsplit(loading, [self.lead + inherited])
        if self.observed:
            regression, spread = state.read(region, "regression"), state.read(region, "spread")
        else:
            regression = state.read(region, "basis")
            spread = np.tril(state.read(region, "factor")[inherited:, inherited:])
        self.loadings[region] = given + own @ regression.T
        noise = own @ spread
        self._add(region, lambda a, b: noise[a] @ noise[b].T)

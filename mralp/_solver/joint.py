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
from mralp._core.state import Field, Part, State
from mralp._solver.covariance import Covariance
from mralp._solver.jitter import Jitter, with_least_jitter
from mralp._solver.local import LocalPosterior, LocalPrior
from mralp._solver.memory import require_memory
from mralp._solver.plan import Plan
from mralp._solver.protocol import Coefficients
from mralp._solver.targets import SortedTargets, assign_targets
from mralp._solver.walk import Walk


def prior_covariance(
    plan: Plan, covariance: Covariance, a: Floats, b: Floats | None, threads: int
) -> Floats:
    """The approximate covariance between the points a and b, or of a with itself."""
    points = a if b is None else np.vstack([a, b])
    targets = assign_targets(plan, points, np.empty((len(points), 0)), threads, observed=False)

    def attempt(jitter: Jitter) -> Floats:
        walk = LocalPrior(plan, covariance, jitter.features).walk(None, threads)
        targets.bind(walk)
        return _Joint(walk, covariance, points, targets, len(a), b is None).run(None)

    return with_least_jitter(attempt, covariance.variance, nugget=0.0)


def posterior_covariance(
    posterior: LocalPosterior,
    coefficients: Coefficients,
    points: Floats,
    columns: Floats,
    threads: int,
) -> Floats:
    """The predictive covariance of field + columns @ coefficients."""
    targets = assign_targets(posterior.prior.plan, points, columns, threads)
    walk = posterior.walk_down(coefficients, False, threads, targets)
    walk.temporary.append(Part.REGRESSIONS)
    walk.down.append(downward.FIND_REGRESSIONS)
    joint = _Joint(walk, posterior.prior.covariance, points, targets, len(points), True)
    return joint.run(coefficients.covariance)


def require_room_for_matrix(rows: int, columns: int, loadings: float) -> None:
    require_memory(
        24.0 * (rows * columns + loadings),
        f"A {rows:,} x {columns:,} covariance matrix",
        "Ask for fewer points at a time, or for standard deviations alone.",
    )


class _Joint:
    """Sums the covariance between the first `split` points and the rest, or all with all."""

    def __init__(
        self,
        walk: Walk,
        covariance: Covariance,
        points: Floats,
        targets: SortedTargets,
        split: int,
        symmetric: bool,
    ) -> None:
        shape = split, split if symmetric else len(points) - split
        self.lead = len(targets.columns)
        self.observed = self.lead > 0
        widest = (walk.plan.inherited + walk.plan.own * self.observed).max()
        require_room_for_matrix(*shape, len(points) * widest)
        self.walk = walk
        self.covariance = covariance
        self.targets = targets
        self.points = points[self.targets.order]
        in_a = self.targets.order < split
        self.sides = np.flatnonzero(in_a), np.flatnonzero(in_a if symmetric else ~in_a)
        self.total = np.zeros(shape)
        self.loadings: dict[int, Floats] = {}

    def run(self, coefficient_covariance: Floats | None) -> Floats:
        self.walk.temporary.append(Part.TARGET_LOADINGS)
        self.walk.up += [predict.DESCRIBE, self._leave]
        self.walk.run()
        if coefficient_covariance is not None:
            root = self.loadings[0]
            self.total += root @ coefficient_covariance @ root.T
        return self.total[np.ix_(*(np.argsort(self.targets.order[side]) for side in self.sides))]

    def _leave(self, first: int, last: int) -> None:
        state = self.walk.state
        children = self.walk.plan.tree.child_start
        for region in (first + np.flatnonzero(self.targets.count[first:last])).tolist():
            if children[region] == children[region + 1]:
                self._start_leaf(state, region)
            else:
                self._merge(state, region, range(children[region], children[region + 1]))

    def _add(self, region: int, block: Callable[[Integers, Integers], Floats]) -> None:
        """Add block(rows, columns), which are positions among the region's targets."""
        first = self.targets.first[region]
        ends = first, first + self.targets.count[region]
        rows, columns = (slice(*side.searchsorted(ends)) for side in self.sides)
        self.total[rows, columns] += block(
            self.sides[0][rows] - first, self.sides[1][columns] - first
        )

    def _start_leaf(self, state: State, leaf: int) -> None:
        plan = self.walk.plan
        points = self.points[self.targets.first[leaf] :]
        given = self.lead + plan.inherited[leaf]
        bounds = [given, given + plan.inherited[leaf]]
        loading, whitened, explained = np.hsplit(state.read(leaf, Field.LOADINGS), bounds)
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
        plan = self.walk.plan
        first = self.targets.first
        count = self.targets.count
        inherited = plan.inherited[region]
        loading = np.zeros((count[region], self.lead + inherited + plan.own[region]))
        for child in filter(self.loadings.__contains__, children):
            columns = plan.place_in_parent(child, self.lead)
            row = first[child] - first[region]
            loading[row : row + count[child], columns] = self.loadings.pop(child)
        given, own = np.hsplit(loading, [self.lead + inherited])
        if self.observed:
            regression = state.read(region, Field.REGRESSION)
            spread = state.read(region, Field.SPREAD)
        else:
            regression = state.read(region, Field.BASIS)
            spread = state.read(region, Field.OWN_FACTOR)
        self.loadings[region] = given + own @ regression.T
        noise = own @ spread
        self._add(region, lambda a, b: noise[a] @ noise[b].T)

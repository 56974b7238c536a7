"""The field's errors at several targets together: their covariance, sums and draws.

In max-min order, each target is given the places that krige it alone, and its nearest earlier
targets. Its error is then a regression on theirs, plus noise: e = B e + d z.
"""

import numpy as np

from mralp._core import recursion
from mralp._core.arrays import Floats, Integers, Members
from mralp._core.kdtree import KDTree
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.factor import Places, batches_of, slabs
from mralp._solver.neighbours.kriging import JITTER, Kriging
from mralp._solver.neighbours.search import LEAF_SIZE, Search, max_min_separations
from mralp._solver.places import apart_by_class

_EARLIER = 48  # targets, where there are data
_EARLIER_ALONE = 80  # at a detail of 1


class Sequence:
    def __init__(
        self,
        covariance: Covariance,
        points: Floats,
        frame: Floats | None,
        kriging: Kriging | None,
        threads: int,
        groups: Integers | None = None,
        count: int = _EARLIER,
    ) -> None:
        """Without `kriging` it is the prior. Targets in different `groups` count as independent.

        With the target itself and the places that krige it, `count` must make a multiple of four.
        """
        self._covariance = covariance
        self._kriging = kriging
        self._order, self._earlier = _in_turn(to_frame(points, frame), groups, count, threads)
        size = len(points)
        errors = np.full(size, JITTER * covariance.variance)
        self._targets = Places(points[self._order], errors, np.zeros((size, 1)))
        self._weights = np.empty((size, count))
        self._noise = np.empty(size)
        for slab in slabs(size, 8 * (count + (kriging.count if kriging else 0))):
            self._regress(slab, threads)

    def _regress(self, slab: slice, threads: int) -> None:
        """With a datum of one at the target and of zero elsewhere, Σ⁻¹ data is (-B, 1) / d²."""
        size = len(self._order)
        own = np.arange(*slab.indices(size))
        earlier = self._earlier[slab]
        used, renumbered = np.unique(earlier, return_inverse=True)
        given = np.where(earlier < 0, -1, renumbered.reshape(earlier.shape))
        places = [each[used] for each in self._targets]
        inflation = np.zeros((len(own), earlier.shape[1] + 1))
        if self._kriging is not None:
            near, extra = self._kriging.neighbours(self._targets.points[slab], threads)
            observed, renumbered = np.unique(near, return_inverse=True)
            near = np.where(near < 0, -1, len(used) + renumbered.reshape(near.shape))
            points, errors, _ = self._kriging.places
            more = points[observed], errors[observed], np.zeros((len(observed), 1))
            places = [np.concatenate(pair) for pair in zip(places, more, strict=True)]
            given = np.hstack([near, given])
            inflation = np.hstack([extra, inflation])
        members = np.column_stack([given, len(places[0]) + np.arange(len(own))]).astype(np.intc)
        targets = Places(
            self._targets.points[own], self._targets.errors[own], np.ones((len(own), 1))
        )
        batches = batches_of(
            self._covariance, Places(*places), members, given.shape[1], targets, inflation
        )
        solved = batches.solve(threads)[:, -1 - earlier.shape[1] :, 0]
        self._weights[slab] = -solved[:, :-1] / solved[:, -1:]
        self._noise[slab] = 1 / batches.scales[:, 0]

    def times(self, normals: Floats) -> Floats:
        """Draws of the errors, from targets x count standard normals, which are overwritten."""
        normals *= self._noise[:, None]
        recursion.forward(self._earlier, self._weights, normals)
        draws = np.empty_like(normals)
        draws[self._order] = normals
        return draws

    def covariance(self) -> Floats:
        root = self.times(np.eye(len(self._order)))
        return root @ root.T

    def variances_of_sums(self, groups: Integers, weights: Floats) -> Floats:
        """For the groups that it was made with."""
        loadings = weights[self._order]
        recursion.backward(self._earlier, self._weights, loadings)
        return np.asarray(np.bincount(groups[self._order], (loadings * self._noise) ** 2), float)


def draw_in_turn(
    covariance: Covariance,
    points: Floats,
    frame: Floats | None,
    detail: float,
    count: int,
    rng: np.random.Generator,
    threads: int,
) -> Floats:
    """From the prior: points x count."""
    earlier = int(_EARLIER_ALONE * detail**0.5) | 3
    sequence = Sequence(covariance, points, frame, None, threads, count=earlier)
    return sequence.times(rng.standard_normal((len(points), count)))


def _in_turn(
    points: Floats, groups: Integers | None, count: int, threads: int
) -> tuple[Integers, Members]:
    """An order, and in it the nearest earlier points of the same group."""
    points = apart_by_class(points, groups)
    tree = KDTree(points, LEAF_SIZE, threads)
    order = tree.order[np.argsort(-max_min_separations(tree, threads), kind="stable")]
    rank = np.argsort(order)
    search = Search(points, rank, tree)
    earlier = np.empty((len(points), count), np.intc)
    for slab in slabs(len(points), 4 * count):
        some = tree.order[slab]  # near one another, for the cache
        near = search.nearest(points[some], rank[some], count, threads)[0]
        is_wanted = near >= 0
        if groups is not None:
            is_wanted &= groups[near] == groups[some, None]
        earlier[rank[some]] = np.where(is_wanted, rank[near], -1)
    return order, earlier

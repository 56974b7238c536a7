"""An order of the rows, and the nearest earlier rows of each."""

from typing import NamedTuple

import numpy as np

from mralp._core import neighbours
from mralp._core.arrays import Floats, Integers, Members, ranges
from mralp._core.kdtree import KDTree
from mralp._core.nearest import RankedTree
from mralp._plan.resolution import distortion, isotropic_frame
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.search import LEAF_SIZE, most_visits
from mralp._solver.places import apart_by_class

_VISITS = 150
_NEAR = 0.4  # how far a metric may be from that in which the neighbours were found


class Subsample(NamedTuple):
    """The rows whose densities are added up, and how many rows each stands for."""

    rank: Integers  # of every row, in the order
    rows: Integers
    weights: Floats
    later_too: bool = False  # neighbours from all the other rows, which makes it no likelihood
    members: Members | None = None  # or those that were chosen already, as an index gives them

    @staticmethod
    def sampled(rank: Integers, count: float) -> "Subsample":
        """About `count` rows. Early ones, which know most about the range, are taken more often."""
        size = len(rank)
        if count >= 0.7 * size:
            return Subsample(rank, np.arange(size), np.ones(size))
        ends = np.unique(np.rint(np.geomspace(count / 16, size, 25))).astype(np.intp)
        starts = np.r_[0, ends[:-1]]
        lengths = ends - starts
        shares = np.maximum(lengths / size, 1 / len(ends))
        taken = np.minimum(np.ceil(count * shares / shares.sum()), lengths).astype(np.intp)
        weights = np.zeros(size)
        weights[ranges(starts, taken)] = np.repeat(lengths / taken, taken)
        weights = weights[rank]
        return Subsample(rank, np.flatnonzero(weights), weights[weights > 0])


class NeighbourIndex:
    """Finds a row's nearest earlier rows, where distance is that between frame @ point."""

    def __init__(
        self,
        points: Floats,
        frame: Floats | None,
        rank: Integers,
        threads: int,
        classes: Integers | None = None,
    ) -> None:
        """Rows of different `classes` are never neighbours."""
        tree = KDTree(apart_by_class(to_frame(points, frame), classes), LEAF_SIZE, threads)
        self.tree = tree
        self.order = tree.order
        self._classes = None if classes is None else classes[tree.order]
        self._ranked = RankedTree(tree, rank)
        self._visits = most_visits(points, _VISITS)

    def members(self, subsample: Subsample, count: int, threads: int) -> tuple[Members, Floats]:
        """Each row's neighbours and then itself, as places in `order`; and its weight."""
        if subsample.members is not None:
            return subsample.members, subsample.weights
        weights = np.zeros(len(self.order))
        weights[subsample.rows] = subsample.weights
        weights = weights[self.order]
        places = np.flatnonzero(weights)
        settings = count, subsample.later_too, self._visits, threads
        members = neighbours.earlier(self._ranked, places, *settings)
        if self._classes is not None:
            members[self._classes[members] != self._classes[places, None]] = -1
        return members, weights[places]


class Ordering:
    """A random order of some points. It keeps the last index, for other models of those points."""

    def __init__(
        self, points: Floats, seed: int, threads: int, classes: Integers | None = None
    ) -> None:
        self.points = points
        self.classes = classes
        self.threads = threads
        self.rank = np.random.default_rng(seed).permutation(len(points))
        self._last: tuple[Floats | None, NeighbourIndex] | None = None

    def index(self, covariance: Covariance) -> NeighbourIndex:
        """In about the metric of a covariance."""
        frame = isotropic_frame(self.points, covariance)
        if self._last is None or distortion(frame, self._last[0]) > _NEAR:
            self._last = (
                frame,
                NeighbourIndex(self.points, frame, self.rank, self.threads, self.classes),
            )
        return self._last[1]

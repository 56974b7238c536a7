"""The nearest of some ranked points, and their max-min order."""

from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers, Members
from mralp._core.kdtree import KDTree
from mralp._core.maxmin import separations
from mralp._core.nearest import RankedTree
from mralp._core.neighbours import earlier

LEAF_SIZE = 16
_BLOCK = 2048  # points that are put in max-min order together; more would gain nothing
THINNING = 4  # from each level to the one before
_CANDIDATES = 2  # for each seat
_SPARE_CANDIDATES = 48  # for the members that lie apart from the others
# In many dimensions a search would visit every leaf. It stops at so many, and near points must do.
_VISITS_OF_A_GROUP = 400
_VISITS_OF_A_TARGET = 2000
FEW_DIMENSIONS = 5
_AT_ONCE = 250_000


def most_visits(points: Floats, most: int) -> int:
    return len(points) if points.shape[1] <= FEW_DIMENSIONS else most


class Search:
    """A query finds the points whose rank is below its limit."""

    def __init__(self, points: Floats, rank: Integers, tree: KDTree | None = None) -> None:
        self._arguments = points, rank
        self._visits = most_visits(points, _VISITS_OF_A_TARGET)
        self._tree = RankedTree(tree or KDTree(points, LEAF_SIZE, 1), rank)

    def __reduce__(self) -> tuple[Any, ...]:
        return Search, self._arguments

    def nearest(
        self, queries: Floats, limits: Integers, count: int, threads: int
    ) -> tuple[Members, Floats]:
        """With their squared distances, the nearest first."""
        queries = np.ascontiguousarray(queries)
        return self._tree.nearest(queries, limits, count, self._visits, threads)


class Election:
    """Of earlier points by groups of later ones. The points come level by level."""

    def __init__(self, points: Floats, group_size: int, threads: int) -> None:
        self._points = np.ascontiguousarray(points)
        self._threads = threads
        self._ends = level_ends(len(points), group_size)
        self._trees = [
            RankedTree(KDTree(points[:end], LEAF_SIZE, threads), np.arange(end))
            for end in self._ends
        ]

    def __call__(self, groups: Members, count: int) -> Members:
        """The groups must be in order."""
        by_level = np.split(groups, groups[:, 0].searchsorted(self._ends[:-1]))
        parts = [
            elect(tree, self._points, own, own[:, 0].astype(np.intp), count, self._threads)
            for tree, own in zip(self._trees, by_level, strict=True)
        ]
        return np.vstack(parts)


def elect(
    tree: RankedTree, points: Floats, groups: Members, limits: Integers, seats: int, threads: int
) -> Members:
    """For each group of points, those in the tree below its limit that have the most votes."""
    visits = most_visits(points, _VISITS_OF_A_GROUP + seats)
    candidates = _CANDIDATES * seats + _SPARE_CANDIDATES
    return tree.elected(points, groups, limits, seats, candidates, visits, threads)


def distances_to_others(points: Floats, ranks: list[int], threads: int) -> Floats:
    """Points x ranks: the distance to the k-th nearest other point, or else to the farthest."""
    size = len(points)
    count = min(max(ranks), size - 1)
    tree = KDTree(points, LEAF_SIZE, threads)
    ranked = RankedTree(tree, np.zeros(size, np.intp))
    distances = np.empty((size, len(ranks)))
    for first in range(0, size, _AT_ONCE):
        places = np.arange(first, min(first + _AT_ONCE, size))
        near = earlier(ranked, places, count, True, size, threads)
        for column, rank in enumerate(ranks):
            others = near[:, max(count - rank, 0)]
            offsets = tree.points.take(others, axis=1) - tree.points.take(places, axis=1)
            distances[tree.order[places], column] = np.sqrt((offsets**2).sum(axis=0))
    return distances


def level_ends(points: int, group_size: int) -> list[int]:
    """The number of points up to the end of each level. All but the last have full groups."""
    ends = [points]
    while ends[-1] > group_size:
        ends.append(max(ends[-1] // THINNING // group_size, 1) * group_size)
    return ends[::-1]


def max_min_separations(tree: KDTree, threads: int) -> Floats:
    """In the tree's order. Falling separations give about the max-min order."""
    return separations(tree, _BLOCK, threads)

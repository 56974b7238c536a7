"""A plan of groups: levels of the max-min order, cut into compact groups that elect neighbours."""

import numpy as np

from mralp._core.arrays import Floats, Integers, ranges, starts_of
from mralp._core.kdtree import KDTree
from mralp._plan.resolution import places_of
from mralp._plan.responses import RowElection, Rows
from mralp._solver.covariance import to_frame
from mralp._solver.neighbours.plan import GroupPlan, consecutive_groups
from mralp._solver.neighbours.search import LEAF_SIZE, Election, level_ends, max_min_separations


class Grouping:
    """All of a plan but the neighbours."""

    election: Election | RowElection

    def __init__(self, points: Floats, frame: Floats | None, size: int, threads: int) -> None:
        rows, counts = places_of(points)
        firsts = starts_of(counts)[:-1]
        distinct = points[rows[firsts]]
        framed = to_frame(distinct, frame)
        sequence = _level_by_level(framed, size, threads)
        self.frame = frame
        self.points = distinct[sequence]
        self.order = rows[ranges(firsts[sequence], counts[sequence])]
        self.repeats = counts[sequence] if len(counts) < len(points) else None
        self.own = consecutive_groups(len(counts), size)
        self.election = Election(framed[sequence], size, threads)

    def plan(self, given: int, kriging_width: int) -> GroupPlan:
        members = np.hstack([self.election(self.own, given), self.own])
        places = self.points, self.order, self.repeats
        return GroupPlan(*places, members, given, self.frame, kriging_width)


class RowGrouping(Grouping):
    """Of several responses. The values of a row stay together, and none repeat a place."""

    def __init__(self, points: Floats, frame: Floats | None, size: int, threads: int) -> None:
        rows = Rows.of(points)
        framed = to_frame(rows.points, frame)
        turns = np.argsort(_level_by_level(framed, size, threads))
        by_row = np.argsort(turns[rows.of_values], kind="stable")
        levels = np.split(by_row, level_ends(len(points), size)[:-1])
        trees = (KDTree(framed[rows.of_values[level]], size, threads) for level in levels)
        self.frame = np.eye(framed.shape[1]) if frame is None else frame  # which drops the labels
        self.order = np.concatenate([x[tree.order] for x, tree in zip(levels, trees, strict=True)])
        self.points = points[self.order]
        self.repeats = None
        self.own = consecutive_groups(len(points), size)
        self.election = RowElection(self.points, frame, size, threads)


def _level_by_level(points: Floats, size: int, threads: int) -> Integers:
    """The coarsest first, and each group by group."""
    levels = []
    left = np.arange(len(points))
    for count in [0, *level_ends(len(points), size)][-2::-1]:
        tree = KDTree(points[left], LEAF_SIZE, threads)
        is_coarse = np.zeros(len(left), bool)
        is_coarse[np.argpartition(-max_min_separations(tree, threads), count)[:count]] = True
        left = left[tree.order]
        level = left[~is_coarse]
        levels.append(level[KDTree(points[level], size, threads).order])
        left = left[is_coarse]
    return np.concatenate(levels[::-1])

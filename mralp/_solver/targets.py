"""New points, sorted so that each region's are a range, as the observations are."""

from dataclasses import dataclass

import numpy as np

from mralp._core.arrays import Floats, Integers, starts_of
from mralp._solver.covariance import to_frame
from mralp._solver.plan import Plan, Tree
from mralp._solver.sparsity import Pattern, Taper, require_room_for_pairs, search_tree
from mralp._solver.walk import Walk


@dataclass(frozen=True, eq=False)
class SortedTargets:
    order: Integers  # the caller's row at each position
    leaf: Integers  # at each position
    first: Integers  # of each region
    count: Integers
    points: Floats  # d x m, in the plan's frame
    columns: Floats  # q x m
    neighbours: Pattern | None  # among the observations, under a taper

    def bind(self, walk: Walk) -> None:
        """The walk then skips the regions that have no targets."""
        walk.state.set_targets(self.points, self.columns, self.first, self.count, self.neighbours)
        walk.restrict(self.count > 0)


def leaf_ranges(tree: Tree, leaf: Integers) -> tuple[Integers, Integers]:
    """Where each region's points would start, and how many it has, given each point's leaf."""
    count = np.bincount(leaf, minlength=len(tree.first_row))
    for low, high in reversed(tree.levels[:-1]):
        start = tree.child_start[low : high + 1]
        count[low:high] += np.diff(starts_of(count[start[0] : start[-1]])[start - start[0]])
    first = np.zeros_like(count)
    for low, high in tree.levels[:-1]:
        start = tree.child_start[low : high + 1]
        before = starts_of(count[start[0] : start[-1]])
        shift = first[low:high] - before[start[:-1] - start[0]]
        first[start[0] : start[-1]] = before[:-1] + np.repeat(shift, np.diff(start))
    return first, count


def assign_targets(
    plan: Plan,
    points: Floats,
    columns: Floats,
    threads: int,
    observed: bool = True,
    groups: Integers | None = None,
) -> SortedTargets:
    """Sort m x d targets and their m x q data columns by leaf, and within a leaf by `groups`.

    Under a taper they are paired with the observations, unless the walk is not `observed`.
    """
    tree = plan.tree
    points = to_frame(points, plan.frame)
    leaf = tree.locate(points, threads)
    first, count = leaf_ranges(tree, leaf)
    order = np.lexsort([first[leaf]] if groups is None else [groups, first[leaf]])
    points = points[order]
    leaf = leaf[order]
    neighbours = None
    if observed and plan.sparsity is not None:
        neighbours = find_neighbours(tree, plan.sparsity.taper, points, leaf)
    return SortedTargets(order, leaf, first, count, points.T, columns[order].T, neighbours)


def find_neighbours(tree: Tree, taper: Taper, targets: Floats, leaf: Integers) -> Pattern:
    """For each target, the observations of its leaf that are in range, and the taper there."""
    observed = search_tree(tree.points.T, tree.leaf_of_rows, taper.range)
    wanted = search_tree(targets, leaf, taper.range)
    require_room_for_pairs(observed, wanted.data, taper.range, "Ask for fewer points at a time.")
    pairs = wanted.sparse_distance_matrix(observed, taper.range, output_type="ndarray")
    pairs = pairs[np.argsort(pairs["i"] * len(tree.order) + pairs["j"])]
    start = starts_of(np.bincount(pairs["i"], minlength=len(targets)))
    index = (pairs["j"] - tree.first_row[leaf[pairs["i"]]]).astype(np.intc)
    return Pattern(start, index, taper(pairs["v"]))

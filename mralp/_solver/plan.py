"""A plan: all of an approximation that stays frozen while the parameters move."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mralp._core import cuts
from mralp._core.arrays import Flags, Floats, Integers, ranges, starts_of
from mralp._solver.covariance import to_frame
from mralp._solver.sparsity import Sparsity


@dataclass(frozen=True, eq=False)
class Tree:
    """Regions are numbered level by level, so the children of a range of regions are a range."""

    points: Floats  # d x n, reordered
    order: Integers  # the caller's row at each position
    child_start: Integers
    first_row: Integers
    last_row: Integers
    # The binary cuts that made the regions. A point goes below a cut if it is less than its value.
    cut_axis: Integers
    cut_value: Floats
    cut_below: Integers  # the cell below the cut, and the next is the one above; -1 if uncut
    cell_region: Integers  # the leaf that an uncut cell is

    @property
    def is_leaf(self) -> Flags:
        return np.diff(self.child_start) == 0

    @property
    def levels(self) -> list[tuple[int, int]]:
        """The range of regions at each resolution."""
        bounds = [0, 1]
        while bounds[-1] < len(self.first_row):
            bounds.append(int(self.child_start[bounds[-1]]))
        return list(pairwise(bounds))

    @property
    def leaf_of_rows(self) -> Integers:
        """The leaf at each position."""
        leaves = np.flatnonzero(self.is_leaf)
        leaves = leaves[np.argsort(self.first_row[leaves], kind="stable")]
        return leaves.repeat((self.last_row - self.first_row)[leaves])

    def locate(self, points: Floats, threads: int, frame: Floats | None = None) -> Integers:
        """The leaf of each of m x d points. The outer regions reach to infinity."""
        points = np.ascontiguousarray(to_frame(points, frame))
        cells = cuts.locate(points, self.cut_axis, self.cut_value, self.cut_below, threads)
        return self.cell_region[cells]

    def deal(self, points: Floats, threads: int, frame: Floats | None) -> list[Integers]:
        """For each leaf of a small tree, the rows of the points that fall in it."""
        leaves = self.locate(points, threads, frame)
        return [np.flatnonzero(leaves == leaf) for leaf in np.flatnonzero(self.is_leaf)]


@dataclass(frozen=True, eq=False)
class Panels:
    """Groups of knots, sorted by the region that owns them, each with its own block of Φ."""

    region_start: Integers
    knot_start: Integers
    knots: Floats  # d x all knots
    rank: Integers  # at least one
    phi: Floats  # the panels' Φᵀ (knots x rank, C order), one after another

    @cached_property
    def phi_start(self) -> Integers:
        return starts_of(self.rank * np.diff(self.knot_start))

    @staticmethod
    def collect(regions: int, dimensions: int, owned: dict[int, tuple[Floats, Floats]]) -> "Panels":
        """From at most one panel for each region, given as (knots x d, Φᵀ)."""
        panels = [owned[region] for region in sorted(owned)]
        return Panels(
            starts_of(np.isin(np.arange(regions), list(owned))),
            starts_of([len(knots) for knots, _ in panels]),
            np.vstack([np.empty((0, dimensions)), *(knots for knots, _ in panels)]).T.copy(),
            np.array([phi.shape[1] for _, phi in panels], np.intp),
            np.concatenate([np.empty(0), *(phi.ravel() for _, phi in panels)]),
        )


class PlanSize(NamedTuple):
    """The size of a plan."""

    rows: int
    leaves: int
    features: int
    largest_leaf: int
    largest_front: int
    levels: int
    tapered: bool
    widening: float

    def chunks(self, targets: int) -> list[slice]:
        """Each may cost a pass over all observations, and a taper's pairs take much memory."""
        size = 100_000 if self.tapered else min(max(2 * self.rows, 200_000), 1_000_000)
        return [slice(first, first + size) for first in range(0, targets, size)]


@dataclass(frozen=True, eq=False)
class Plan:
    """The tree and each region's front: the features that it inherits, then its own."""

    tree: Tree
    panels: Panels
    sparsity: Sparsity | None  # of the leaves, when they are tapered
    inherited: Integers  # the number of features
    own: Integers  # the number of features or, in a leaf, of observations
    front_start: Integers
    fronts: Integers  # the panels of each front
    run_start: Integers
    runs: Integers  # rows of (first, count): what a region inherits of its parent's features
    widening: float = 1.0  # how much coarser than wanted the largest cuts had to be made
    least_jitter: float = 0.0  # on the features, over the variance
    frame: Floats | None = None  # the tree and the knots are in the coordinates frame @ point
    root: int = 0  # 1 in a subtree, whose region 0 only lends it the features from further up

    @property
    def size(self) -> int:
        return len(self.tree.order)

    @cached_property
    def sizes(self) -> PlanSize:
        leaves = self.tree.is_leaf
        return PlanSize(
            self.size,
            int(leaves.sum()),
            int(self.own[self.root :] @ ~leaves[self.root :]),
            int(self.own[leaves].max()),
            int(np.max(self.inherited + self.own * ~leaves)),
            len(self.tree.levels) - 1 - self.root,
            self.sparsity is not None,
            self.widening,
        )

    def front(self, region: int | np.integer[Any]) -> Integers:
        return self.fronts[self.front_start[region] : self.front_start[region + 1]]

    def place_in_parent(self, region: int, lead: int) -> Integers:
        """Where [lead data columns, inherited features] are in [those columns, parent's front]."""
        runs = self.runs[self.run_start[region] : self.run_start[region + 1]]
        return np.r_[:lead, lead + ranges(*runs.T)]

    @cached_property
    def entries(self) -> Floats:
        """Roughly how many numbers describe each region's prior."""
        front = (self.inherited + self.own).astype(float)
        if self.sparsity is None:
            return front**2
        start = self.sparsity.fill_in.start
        tree = self.tree
        sparse = front * self.inherited + start[tree.last_row] - start[tree.first_row]
        return np.where(tree.is_leaf, sparse, front**2)

"""A plan: all of an approximation that stays frozen while the parameters move."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mralp.engine.arrays import Flags, Floats, Integers, ranges, starts_of
from mralp.engine.partition import Tree
from mralp.engine.sparsity import Sparsity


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


class Outline(NamedTuple):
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
    def outline(self) -> Outline:
        leaves = self.tree.is_leaf
        return Outline(
            self.size,
            int(leaves.sum()),
            int(self.own[self.root :] @ ~leaves[self.root :]),
            int(self.own[leaves].max()),
            int(np.max(self.inherited + self.own * ~leaves)),
            len(self.tree.levels) - 1 - self.root,
            self.sparsity is not None,
            self.widening,
        )

    def front(self, region: int) -> Integers:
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
        start, tree = self.sparsity.fill_in.start, self.tree
        sparse = front * self.inherited + start[tree.last_row] - start[tree.first_row]
        return np.where(tree.is_leaf, sparse, front**2)


Inherits = Callable[[Integers, Integers], Flags]


def assemble(
    tree: Tree, panels: Panels, sparsity: Sparsity | None = None, inherits: Inherits | None = None
) -> Plan:
    """Work out the fronts, from the root down.

    `inherits(regions, panels)` says which panels of its parent's front a region keeps: by
    default all of them, as in the paper.
    """
    owned, child_counts = np.diff(panels.region_start), np.diff(tree.child_start)
    front, sizes = np.arange(owned[0]), owned[:1]
    fronts, front_sizes = [front], [sizes]
    inherited: list[Any] = [np.zeros(1)]
    runs, run_counts = [np.empty((0, 2), np.intp)], [np.zeros(1, np.intp)]
    for first, last in tree.levels[:-1]:
        starts, offsets = starts_of(sizes), starts_of(panels.rank[front])
        parent = np.repeat(np.arange(last - first), child_counts[first:last])
        children = tree.child_start[first] + np.arange(len(parent))
        slot = ranges(starts[parent], sizes[parent])
        heir = np.repeat(np.arange(len(parent)), sizes[parent])
        if inherits is not None:
            near = inherits(children[heir], front[slot])
            slot, heir = slot[near], heir[near]
        rank = panels.rank[front[slot]]
        inherited.append(np.bincount(heir, rank, len(parent)))

        opens = (np.diff(slot, prepend=-2) != 1) | (np.diff(heir, prepend=-1) != 0)
        position = offsets[slot[opens]] - offsets[starts[parent[heir[opens]]]]
        lengths = np.bincount(np.cumsum(opens) - 1, rank).astype(np.intp)
        runs.append(np.c_[position, lengths])
        run_counts.append(np.bincount(heir[opens], minlength=len(parent)))

        members = np.r_[front[slot], ranges(panels.region_start[children], owned[children])]
        member_of = np.r_[heir, np.repeat(np.arange(len(parent)), owned[children])]
        front = members[np.argsort(member_of, kind="stable")]
        sizes = np.bincount(member_of, minlength=len(parent))
        fronts.append(front)
        front_sizes.append(sizes)
    features = np.diff(starts_of(panels.rank)[panels.region_start])
    return Plan(
        tree,
        panels,
        sparsity,
        inherited=np.concatenate(inherited).astype(np.intp),
        own=np.where(tree.is_leaf, tree.last_row - tree.first_row, features),
        front_start=starts_of(np.concatenate(front_sizes)),
        fronts=np.concatenate(fronts),
        run_start=starts_of(np.concatenate(run_counts)),
        runs=np.concatenate(runs),
    )

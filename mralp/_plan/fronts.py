"""From a tree and its panels to a plan: what each region inherits."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers, ranges, starts_of
from mralp._plan.taper import taper_leaves
from mralp._solver.covariance import to_frame
from mralp._solver.plan import Panels, Plan, Tree
from mralp._solver.sparsity import Sparsity
from mralp._solver.targets import leaf_ranges

Inherits = Callable[[Integers, Integers], Flags]


def assemble(
    tree: Tree, panels: Panels, sparsity: Sparsity | None = None, inherits: Inherits | None = None
) -> Plan:
    """Work out the fronts, from the root down.

    `inherits(regions, panels)` says which panels of its parent's front a region keeps: by
    default all of them, as in the paper.
    """
    owned = np.diff(panels.region_start)
    child_counts = np.diff(tree.child_start)
    front = np.arange(owned[0])
    sizes = owned[:1]
    fronts = [front]
    front_sizes = [sizes]
    inherited: list[Any] = [np.zeros(1)]
    runs = [np.empty((0, 2), np.intp)]
    run_counts = [np.zeros(1, np.intp)]
    for first, last in tree.levels[:-1]:
        starts = starts_of(sizes)
        offsets = starts_of(panels.rank[front])
        parent = np.repeat(np.arange(last - first), child_counts[first:last])
        children = tree.child_start[first] + np.arange(len(parent))
        slot = ranges(starts[parent], sizes[parent])
        heir = np.repeat(np.arange(len(parent)), sizes[parent])
        if inherits is not None:
            near = inherits(children[heir], front[slot])
            slot = slot[near]
            heir = heir[near]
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


def listed(regions: Integers, panels: Integers) -> Inherits:
    """The rule by which regions inherit just the panels that are paired with them here."""
    count = int(panels.max(initial=0)) + 2
    members = np.r_[np.sort(regions * count + panels), np.iinfo(np.intp).max]

    def inherits(region: Integers, panel: Integers) -> Flags:
        wanted = region * count + np.minimum(panel, count - 1)
        return np.asarray(members[members.searchsorted(wanted)] == wanted)

    return inherits


def with_rows(tree: Tree, points: Floats, order: Integers, leaf: Integers) -> Tree:
    """The same regions with other rows: d x n points, their numbers, and the leaf of each."""
    first, count = leaf_ranges(tree, leaf)
    position = np.argsort(first[leaf], kind="stable")
    points = points.take(position, axis=1)
    order = order[position]
    return replace(tree, points=points, order=order, first_row=first, last_row=first + count)


def extend(plan: Plan, points: Floats, threads: int) -> Plan:
    """The same approximation, with new points as further rows of their leaves."""
    tree = plan.tree
    points = to_frame(points, plan.frame)
    leaf = np.r_[tree.leaf_of_rows, tree.locate(points, threads)]
    order = np.r_[tree.order, plan.size : len(leaf)]
    return _refilled(plan, with_rows(tree, np.hstack([tree.points, points.T]), order, leaf))


def first_rows(plan: Plan, count: int) -> Plan:
    """The same approximation, with only the caller's first rows."""
    tree = plan.tree
    kept = plan.tree.order < count
    rows = tree.points[:, kept], tree.order[kept], tree.leaf_of_rows[kept]
    return _refilled(plan, with_rows(tree, *rows))


def _refilled(plan: Plan, tree: Tree) -> Plan:
    own = np.where(tree.is_leaf, tree.last_row - tree.first_row, plan.own)
    sparsity = None
    if plan.sparsity is not None:
        tree, sparsity = taper_leaves(tree, plan.sparsity.taper)
    return replace(plan, tree=tree, own=own, sparsity=sparsity)

"""A plan in parts: a top whose leaves are stubs, and one subtree for each stub.

A subtree gets an extra region above its root, which owns the features that the root inherits and
does nothing else. So every part is an ordinary plan, and runs the ordinary passes.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mralp._core.arrays import Integers, owners_of, ranges, starts_of
from mralp._plan.fronts import assemble, listed, with_rows
from mralp._plan.taper import taper_leaves
from mralp._solver.plan import Panels, Plan, Tree


def without_rows(tree: Tree) -> Tree:
    """The same regions and cuts, without any rows."""
    none = np.zeros_like(tree.first_row)
    return replace(
        tree, points=tree.points[:, :0].copy(), order=none[:0], first_row=none, last_row=none
    )


def lend(panels: Panels, which: Integers) -> Panels:
    """Some panels, as those of a single region."""
    knots, entries = (np.diff(start)[which] for start in (panels.knot_start, panels.phi_start))
    return Panels(
        np.array([0, len(which)]),
        starts_of(knots),
        panels.knots.take(ranges(panels.knot_start[which], knots), axis=1),
        panels.rank[which],
        panels.phi[ranges(panels.phi_start[which], entries)],
    )


def _stack(parts: list[Panels]) -> Panels:
    """The panels of several sets of regions, numbered one set after another."""
    return Panels(
        starts_of(np.concatenate([np.diff(part.region_start) for part in parts])),
        starts_of(np.concatenate([np.diff(part.knot_start) for part in parts])),
        np.hstack([part.knots for part in parts]),
        np.concatenate([part.rank for part in parts]),
        np.concatenate([part.phi for part in parts]),
    )


def graft(tree: Tree, panels: Panels, lent: Panels) -> tuple[Tree, Panels]:
    """Put a region that owns the lent panels above the root."""
    tree = replace(
        tree,
        child_start=np.r_[1, tree.child_start + 1],
        first_row=np.r_[0, tree.first_row],
        last_row=np.r_[tree.last_row[0], tree.last_row],
        cell_region=tree.cell_region + (tree.cell_region >= 0),
    )
    return tree, _stack([lent, panels])


def _owned(panels: Panels, regions: Integers, counts: Integers) -> tuple[Panels, Integers]:
    """The first `counts` panels of some regions, and the numbers that they had."""
    which = ranges(panels.region_start[regions], counts)
    return replace(lend(panels, which), region_start=starts_of(counts)), which


def _descendants(root: int, children: Callable[[Integers], Integers]) -> Integers:
    """A region and all that are below it, level by level."""
    levels: list[Integers] = [np.array([root])]
    while len(below := children(levels[-1])):
        levels.append(below)
    return np.concatenate(levels)


def _part(tree: Tree, regions: Integers, cells: Integers, cell_region: Integers) -> Tree:
    """The tree of some regions and cells, both in ascending order, with the first region's rows."""
    first = tree.first_row[regions[0]]
    last = tree.last_row[regions[0]]
    has_children = np.isin(tree.child_start[regions], regions)
    is_cut = np.isin(tree.cut_below[cells], cells)
    return Tree(
        tree.points[:, first:last].copy(),
        np.arange(last - first),
        1 + starts_of(np.diff(tree.child_start)[regions] * has_children),
        tree.first_row[regions] - first,
        tree.last_row[regions] - first,
        np.where(is_cut, tree.cut_axis[cells], -1),
        tree.cut_value[cells],
        np.where(is_cut, cells.searchsorted(tree.cut_below[cells]), -1),
        np.where(is_cut, -1, regions.searchsorted(cell_region[cells])),
    )


def split(plan: Plan, wanted: float) -> tuple[Plan, Iterator[Plan]]:
    """The top and the subtrees, at the first level with `wanted` regions or else at the last."""
    tree = plan.tree
    panels = plan.panels
    first, last = next((a, b) for a, b in tree.levels if b - a >= wanted or b == len(plan.own))
    child_counts = np.diff(tree.child_start)
    owned = np.diff(panels.region_start)
    above = np.arange(last)
    stubs = np.flatnonzero((above >= first) | tree.is_leaf[:last]).tolist()
    below = [_descendants(s, lambda r: ranges(tree.child_start[r], child_counts[r])) for s in stubs]
    stub_of = np.full(len(plan.own), -1)
    for stub, regions in zip(stubs, below, strict=True):
        stub_of[regions] = stub
    # A cell is in a stub if both of its sides are, and else it belongs to the top.
    home = np.where(tree.cut_below < 0, stub_of[tree.cell_region], -1)
    while True:
        lower = home[tree.cut_below]
        upper = home[tree.cut_below + 1]
        if not (joins := (home < 0) & (lower >= 0) & (lower == upper)).any():
            break
        home[joins] = lower[joins]
    inherits = listed(owners_of(np.diff(plan.front_start)), plan.fronts)

    def finish(tree: Tree, panels: Panels, regions: Integers, which: Integers) -> Plan:
        part = assemble(tree, panels, None, lambda r, p: inherits(regions[r], which[p]))
        return replace(part, least_jitter=plan.least_jitter, frame=plan.frame)

    sides = tree.cut_below[home < 0]
    cells = np.unique(np.r_[0, sides, sides + 1])
    top_panels, which = _owned(panels, above, owned[:last] * (above < first))
    top = finish(without_rows(_part(tree, above, cells, home)), top_panels, above, which)

    def subtree(stub: int, regions: Integers) -> Plan:
        own, which = _owned(panels, regions, owned[regions])
        part = _part(tree, regions, np.flatnonzero(home == stub), tree.cell_region)
        lent = top.front(stub)
        cut_out = finish(
            *graft(part, own, lend(panels, lent)), np.r_[0, regions], np.r_[lent, which]
        )
        rows = tree.first_row[stub], tree.last_row[stub]
        return replace(cut_out, sparsity=plan.sparsity and plan.sparsity.part(*rows), root=1)

    return top, map(subtree, stubs, below)


def join(top: Plan, subtrees: list[Plan], row_numbers: list[Integers]) -> Plan:
    """One plan from its parts, given the caller's rows in each subtree."""
    parts = [top, *subtrees]
    stubs = np.flatnonzero(top.tree.is_leaf)
    trees = [part.tree for part in parts]
    panels = _stack([part.panels for part in parts])
    # Regions, cells and panels are numbered part after part at first.
    region_base = starts_of([len(part.own) for part in parts])[:-1]
    cell_base = starts_of([len(tree.cut_axis) for tree in trees])[:-1]
    panel_base = starts_of([len(part.panels.rank) for part in parts])[:-1]

    def numbered(columns: list[Integers], bases: Integers) -> Integers:
        shifted = (np.where(c < 0, c, c + base) for c, base in zip(columns, bases, strict=True))
        return np.concatenate(list(shifted))

    # A subtree's root takes the place of its stub, and lent panels are the top's own again.
    eldest = numbered([tree.child_start[:-1] for tree in trees], region_base)
    child_counts = np.concatenate([np.diff(tree.child_start) for tree in trees])
    same_region = np.arange(len(eldest))
    same_region[stubs] = region_base[1:] + 1
    regions = _descendants(
        same_region[0], lambda r: same_region[ranges(eldest[r], child_counts[r])]
    )
    same_panel = np.arange(len(panels.rank))
    for stub, base in zip(stubs, panel_base[1:], strict=True):
        same_panel[base : base + len(top.front(stub))] = top.front(stub)
    position = np.full(len(eldest), -1)
    position[regions] = np.arange(len(regions))
    cell_region = numbered([tree.cell_region for tree in trees], region_base)
    cells = np.arange(len(cell_region))
    uncut = np.flatnonzero(top.tree.cut_below < 0)
    cells[uncut] = cell_base[1:][stubs.searchsorted(cell_region[uncut])]

    tree = replace(
        top.tree,
        child_start=1 + starts_of(child_counts[regions]),
        first_row=0 * regions,
        cut_axis=np.concatenate([tree.cut_axis for tree in trees])[cells],
        cut_value=np.concatenate([tree.cut_value for tree in trees])[cells],
        cut_below=numbered([tree.cut_below for tree in trees], cell_base)[cells],
        cell_region=np.where(cell_region < 0, -1, position[cell_region])[cells],
    )
    leaf = position[numbered([tree.leaf_of_rows for tree in trees], region_base)]
    order = [rows[part.tree.order] for part, rows in zip(subtrees, row_numbers, strict=True)]
    points = np.hstack([tree.points for tree in trees])
    tree = with_rows(tree, points, np.concatenate(order), leaf)
    sparsity = None
    if subtrees[0].sparsity is not None:
        tree, sparsity = taper_leaves(tree, subtrees[0].sparsity.taper)
    members = owners_of(np.concatenate([np.diff(part.front_start) for part in parts]))
    inherits = listed(members, same_panel[numbered([part.fronts for part in parts], panel_base)])
    panels, which = _owned(panels, regions, np.diff(panels.region_start)[regions])
    plan = assemble(tree, panels, sparsity, lambda r, p: inherits(regions[r], which[p]))
    widening = max(part.widening for part in parts)
    return replace(plan, widening=widening, least_jitter=top.least_jitter, frame=top.frame)

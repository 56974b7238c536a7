"""A plan in parts: a top whose leaves are stubs, and one subtree for each stub.

A subtree gets an extra region above its root, which owns the features that the root inherits and
does nothing else. So every part is an ordinary plan, and runs the ordinary passes.
"""

from dataclasses import replace

import numpy as np

from mralp._core.arrays import Integers, ranges, starts_of
from mralp._solver.plan import Panels, Tree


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


def graft(tree: Tree, panels: Panels, lent: Panels) -> tuple[Tree, Panels]:
    """Put a region that owns the lent panels above the root."""
    tree = replace(
        tree,
        child_start=np.r_[1, tree.child_start + 1],
        first_row=np.r_[0, tree.first_row],
        last_row=np.r_[tree.last_row[0], tree.last_row],
        cell_region=tree.cell_region + (tree.cell_region >= 0),
    )
    return tree, Panels(
        np.r_[0, len(lent.rank) + panels.region_start],
        np.r_[lent.knot_start[:-1], lent.knot_start[-1] + panels.knot_start],
        np.hstack([lent.knots, panels.knots]),
        np.r_[lent.rank, panels.rank],
        np.r_[lent.phi, panels.phi],
    )

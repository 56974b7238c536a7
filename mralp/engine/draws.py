"""Draws from the prior, and plans that cover new points as well as the observations."""

from dataclasses import replace

import numpy as np

from mralp._core import draws
from mralp._core.state import Part
from mralp.engine.arrays import Floats
from mralp.engine.covariance import Covariance
from mralp.engine.frames import to_frame
from mralp.engine.plan import Plan
from mralp.engine.resources import require_memory
from mralp.engine.sparsity import taper_leaves
from mralp.engine.targets import leaf_ranges
from mralp.engine.upward import with_least_jitter
from mralp.engine.walk import Walk


def require_room(points: int, count: int) -> None:
    purpose = f"{count:,} draws at {points:,} points"
    require_memory(32.0 * points * count, purpose, "Ask for fewer draws at a time.")


def draw_prior(
    plan: Plan, covariance: Covariance, count: int, rng: np.random.Generator, threads: int
) -> Floats:
    """Field plus errors at the plan's points, in the caller's order: n x count."""

    def attempt(walk: Walk) -> Floats:
        results = rng.standard_normal((plan.size + plan.panels.rank.sum(), count))
        walk.state.set_root(np.empty((0, count)), None)
        walk.state.set_results(results)
        walk.run([Part.POSTERIOR], draws.draw)
        return results[np.argsort(plan.tree.order)]

    return with_least_jitter(attempt, plan, covariance, np.empty((plan.size, 0)), threads)


def extend(plan: Plan, points: Floats, threads: int) -> Plan:
    """The same approximation, with new points as further rows of their leaves."""
    tree, points = plan.tree, to_frame(points, plan.frame)
    leaves = np.flatnonzero(tree.is_leaf)
    leaves = leaves[np.argsort(tree.first_row[leaves], kind="stable")]
    leaf = np.r_[leaves.repeat(plan.own[leaves]), tree.locate(points, threads)]
    first, count = leaf_ranges(tree, leaf)
    position = np.argsort(first[leaf], kind="stable")
    tree = replace(
        tree,
        points=np.hstack([tree.points, points.T]).take(position, axis=1),
        order=np.r_[tree.order, plan.size : len(leaf)][position],
        first_row=first,
        last_row=first + count,
    )
    own, sparsity = np.where(tree.is_leaf, count, plan.own), None
    if plan.sparsity is not None:
        tree, sparsity = taper_leaves(tree, plan.sparsity.taper)
    return replace(plan, tree=tree, own=own, sparsity=sparsity)

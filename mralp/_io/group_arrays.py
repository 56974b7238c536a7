"""A plan of groups as plain arrays. The compiled passes trust it, so all of it is checked here."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, starts_of
from mralp._data.stored import floats, need
from mralp._io import plan_arrays
from mralp._io.plan_arrays import integers
from mralp._plan.group_loss import RUNGS
from mralp._plan.resolution import MOST_DIMENSIONS
from mralp._solver.neighbours.dense import MOST_PLACES
from mralp._solver.neighbours.plan import GroupPlan, KrigingTree, consecutive_groups
from mralp._solver.stacking import LABELS

_LARGEST_GROUP = 64


def pack(plan: GroupPlan, threads: int) -> dict[str, Any]:
    """With the arrays of its tree, if it has one."""
    sizes = plan.sizes
    arrays: dict[str, Any] = {
        "group_order": plan.order,
        "group_neighbours": plan.members[:, : plan.given].ravel(),
        "group_numbers": np.array([sizes.own, sizes.given, plan.kriging_width]),
        "group_flags": np.array([plan.falls_short, plan.kriges_densely], np.intp),
    }
    if plan.repeats is not None:
        arrays["group_repeats"] = plan.repeats
    if plan.frame is not None:
        arrays["group_frame"] = plan.frame
    return arrays if plan.tree is None else arrays | plan_arrays.pack(plan.tree.plan(threads))


def unpack(arrays: Mapping[str, Any], points: Floats, is_stacked: bool) -> GroupPlan:
    size, dimensions = points.shape
    dimensions -= LABELS * is_stacked
    need(not is_stacked or ("group_frame" in arrays and "group_repeats" not in arrays), "the plan")
    own, given, width = integers(arrays, "group_numbers", 3, 0, RUNGS[-1]).tolist()
    falls_short, is_dense = map(bool, integers(arrays, "group_flags", 2, 0, 1))
    need(0 < own <= _LARGEST_GROUP and given > 0 and own % 4 == given % 4 == 0, "group_numbers")
    need(width in RUNGS, "group_numbers")
    order = integers(arrays, "group_order", size, 0, size - 1)
    need(np.bincount(order, minlength=size) == 1, "group_order")
    places = points[order]
    repeats = None
    if "group_repeats" in arrays:
        repeats = integers(arrays, "group_repeats", None, 1, size)
        need(repeats.sum() == size, "group_repeats")
        places = places[starts_of(repeats)[:-1]]
        need(places.repeat(repeats, axis=0) == points[order], "group_repeats")
    need(not is_dense or len(places) <= MOST_PLACES, "group_flags")
    groups = consecutive_groups(len(places), own)
    neighbours = integers(arrays, "group_neighbours", len(groups) * given, -1, len(places))
    neighbours = neighbours.astype(np.intc).reshape(-1, given)
    need(neighbours < groups[:, :1], "group_neighbours")
    frame = None
    if "group_frame" in arrays:
        frame = floats(arrays, "group_frame", dimensions, dimensions)
        need(np.isfinite(np.linalg.inv(frame)), "group_frame")
    tree = None
    if "order" in arrays:
        need(dimensions <= MOST_DIMENSIONS, "the tree")
        tree = KrigingTree(plan_arrays.unpack(arrays, points, None))
    members = np.hstack([neighbours, groups])
    kriging = width, falls_short, is_dense, tree
    return GroupPlan(places, order, repeats, members, given, frame, *kriging)

"""A plan as plain arrays. The compiled passes trust a plan, so all that is read is checked here."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers, owners_of
from mralp._data.stored import floats, need, shaped_array
from mralp._plan.fronts import assemble, listed
from mralp._plan.taper import taper_leaves
from mralp._solver.covariance import to_frame
from mralp._solver.memory import require_memory
from mralp._solver.plan import Panels, Plan, Tree
from mralp._solver.sparsity import Taper

_TREE = (
    "order",
    "child_start",
    "first_row",
    "last_row",
    "cut_axis",
    "cut_value",
    "cut_below",
    "cell_region",
)
_PANELS = ("region_start", "knot_start", "knots", "rank", "phi")
_MOST_LEVELS = 200


def integers(
    arrays: Mapping[str, Any], name: str, size: int | None, low: int, high: int
) -> Integers:
    array = shaped_array(arrays, name, (size,), "i")
    need((low <= array) & (array <= high), name)
    return array.astype(np.intp, order="C", copy=False)


def _starts(arrays: Mapping[str, Any], name: str, rows: int, first: int, last: int) -> Integers:
    array = integers(arrays, name, rows + 1, first, last)
    need(array[0] == first and array[-1] == last and (np.diff(array) >= 0).all(), name)
    return array


def pack(plan: Plan) -> dict[str, Any]:
    arrays = {name: getattr(plan.tree, name) for name in _TREE}
    arrays |= {name: getattr(plan.panels, name) for name in _PANELS}
    arrays |= {"front_start": plan.front_start, "fronts": plan.fronts}
    arrays |= {"plan_numbers": np.array([plan.widening, plan.least_jitter])}
    return arrays if plan.frame is None else arrays | {"frame": plan.frame}


def unpack(arrays: Mapping[str, Any], points: Floats, taper: Taper | None) -> Plan:
    dimensions = points.shape[1]
    frame = floats(arrays, "frame", dimensions, dimensions) if "frame" in arrays else None
    widening, jitter = floats(arrays, "plan_numbers", 2)
    need(0 <= jitter <= 1e-3, "the jitter")
    tree = _tree(arrays, to_frame(points, frame))
    panels = _panels(arrays, tree)
    regions = len(tree.first_row)
    fronts = integers(arrays, "fronts", None, 0, len(panels.rank) - 1)
    sizes = np.diff(_starts(arrays, "front_start", regions, 0, len(fronts)))
    require_memory(
        100.0 * (sizes * np.diff(tree.child_start)).sum(),
        "This model",
        "Load it on a larger machine.",
    )
    sparsity = None
    if taper is not None and regions > 1:
        need(frame is None and tree.is_leaf.argmax() == tree.levels[-1][0], "the tapered tree")
        tree, sparsity = taper_leaves(tree, taper)
    need(np.diff(panels.region_start) <= sizes, "fronts")
    plan = assemble(tree, panels, sparsity, listed(owners_of(sizes), fronts))
    need(np.array_equal(plan.fronts, fronts), "fronts")
    return replace(plan, widening=float(widening), least_jitter=float(jitter), frame=frame)


def _tree(arrays: Mapping[str, Any], points: Floats) -> Tree:
    size, dimensions = points.shape
    order = integers(arrays, "order", size, 0, size - 1)
    need(np.bincount(order, minlength=size) == 1, "order")
    first = integers(arrays, "first_row", None, 0, size)
    regions = len(first)
    last = integers(arrays, "last_row", regions, 0, size)
    need(regions > 0 and first[0] == 0 and last[0] == size and (first <= last).all(), "the root")
    child_start = _starts(arrays, "child_start", regions, 1, regions)
    need(child_start[:-1] > np.arange(regions), "child_start")
    parent = owners_of(np.diff(child_start))
    eldest = np.diff(parent, prepend=-1) != 0
    youngest = np.diff(parent, append=regions) != 0
    need(first[1:] == np.where(eldest, first[parent], last[:-1]), "first_row")
    need(last[1:][youngest] == last[parent[youngest]], "last_row")

    value = floats(arrays, "cut_value", None)
    cells = len(value)
    axis = integers(arrays, "cut_axis", cells, -1, dimensions - 1)
    below = integers(arrays, "cut_below", cells, -1, max(cells - 2, -1))
    region = integers(arrays, "cell_region", cells, -1, regions - 1)
    is_cut = (below > np.arange(cells)) & (axis >= 0)
    is_leaf = (below < 0) & (region >= 0) & (np.diff(child_start)[region] == 0)
    need(cells > 0 and (is_cut | is_leaf).all(), "the cuts")
    tree = Tree(points[order].T.copy(), order, child_start, first, last, axis, value, below, region)
    need(len(tree.levels) <= _MOST_LEVELS, "the depth of the tree")
    return tree


def _panels(arrays: Mapping[str, Any], tree: Tree) -> Panels:
    knots = floats(arrays, "knots", len(tree.points), None)
    rank = integers(arrays, "rank", None, 1, knots.shape[1])
    knot_start = _starts(arrays, "knot_start", len(rank), 0, knots.shape[1])
    region_start = _starts(arrays, "region_start", len(tree.first_row), 0, len(rank))
    need(rank <= np.diff(knot_start), "rank")
    need(np.diff(region_start)[tree.is_leaf] == 0, "region_start")
    phi = floats(arrays, "phi", int(rank @ np.diff(knot_start)))
    return Panels(region_start, knot_start, knots, rank, phi)

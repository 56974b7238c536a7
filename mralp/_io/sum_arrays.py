"""A plan of a sum of unlike terms as plain arrays. All that is read is checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._data.stored import floats, need
from mralp._io import group_arrays, plan_arrays
from mralp._io.plan_arrays import integers
from mralp._solver.covariance import Covariance
from mralp._solver.neighbours.plan import GroupPlan
from mralp._solver.places import place_numbers, rows_by_place
from mralp._solver.plan import Plan
from mralp._solver.stacking import RESPONSE
from mralp._solver.sums.plan import MOST_LEVELS, Block, Knots, SumPlan


def pack(plan: Plan | GroupPlan | SumPlan, threads: int) -> dict[str, Any]:
    """Of any plan."""
    if isinstance(plan, Plan):
        return plan_arrays.pack(plan)
    if isinstance(plan, GroupPlan):
        return group_arrays.pack(plan, threads)
    arrays: dict[str, Any] = {
        f"sum_{name}": np.array(getattr(plan, name), np.intp)
        for name in ("main", "dimensions", "classes")
    }
    arrays["sum_loss"] = np.array([float(plan.loss)])
    for number, knots in plan.knots.items():
        if knots.of_rows is None:
            arrays[f"sum_knots_{number}"] = knots.rows
    for number, block in enumerate(plan.blocks):
        own = {} if block.plan is None else pack(block.plan, threads)
        arrays |= {f"block_{number}_{name}": array for name, array in own.items()}
    return arrays


def unpack(arrays: Mapping[str, Any], points: Floats, covariance: Covariance) -> SumPlan:
    size, width = points.shape
    products = Covariance(covariance.terms).addends
    main = _distinct(arrays, "sum_main", len(products))
    dimensions = _distinct(arrays, "sum_dimensions", width)
    classes = _distinct(arrays, "sum_classes", width)
    need(all({*products[i].inputs} <= {*dimensions, *classes} for i in main), "sum_dimensions")
    need(all({*classes} <= {*products[i].classes} for i in main), "sum_classes")
    has_labels = dimensions[RESPONSE:] == tuple(range(width)[RESPONSE:])
    need(has_labels or not (main and covariance.responses), "sum_dimensions")
    need(bool(main) or not classes, "sum_classes")
    knots = {}
    for number, addend in enumerate(products):
        if f"sum_knots_{number}" in arrays:
            knots[number] = Knots(integers(arrays, f"sum_knots_{number}", None, 0, size - 1), None)
        elif number not in main:
            of_rows, firsts = place_numbers(points[:, addend.active + addend.classes])
            knots[number] = Knots(firsts, of_rows)
    need([0 < len(each.rows) <= MOST_LEVELS for each in knots.values()], "the knots")
    need(not knots.keys() & set(main), "the knots")
    blocks = []
    for number, rows in enumerate(rows_by_place(points[:, list(classes)])):
        places = points[rows].take(dimensions, axis=1)
        own = _of_block(arrays, number, places, bool(covariance.responses)) if main else None
        blocks.append(Block(rows, own))
    loss = float(floats(arrays, "sum_loss", 1)[0])
    plan = SumPlan(points, main, dimensions, classes, tuple(blocks), knots, loss)
    is_dense = all(isinstance(each.plan, Plan) and len(each.plan.own) == 1 for each in blocks)
    need(not main or is_dense or plan.main_of(covariance).is_stationary, "sum_main")
    return plan


def _distinct(arrays: Mapping[str, Any], name: str, count: int) -> tuple[int, ...]:
    numbers = integers(arrays, name, None, 0, count - 1)
    need(np.diff(numbers) > 0, name)
    return tuple(numbers.tolist())


def _of_block(
    arrays: Mapping[str, Any], number: int, points: Floats, is_stacked: bool
) -> Plan | GroupPlan:
    prefix = f"block_{number}_"
    own = {name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)}
    if "group_order" in own:
        return group_arrays.unpack(own, points, is_stacked)
    return plan_arrays.unpack(own, points, None)

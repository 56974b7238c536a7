"""How many neighbours an accuracy takes, whether the tree is the cheaper, and what predicts."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mralp._core.arrays import Floats
from mralp._plan.adaptive import plan_adaptive
from mralp._plan.faces import is_solid, sphere_in_frame
from mralp._plan.group_loss import RUNGS, KrigingProbe, Probe, places_with_errors, sampled_groups
from mralp._plan.groups import Grouping, RowGrouping
from mralp._plan.resolution import (
    MOST_DIMENSIONS,
    detail_at,
    even_spacing,
    isotropic_frame,
    planning_errors,
)
from mralp._plan.responses import Rows
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.cokriging import kriging_for
from mralp._solver.neighbours.dense import MOST_PLACES
from mralp._solver.neighbours.factor import Places
from mralp._solver.neighbours.plan import GroupPlan, KrigingTree
from mralp._solver.places import place_numbers

_GROUP_SIZE = 32
_PROBED = 48  # groups
# At a detail of 1, in a plane and in a volume. The loss for each place is about the tree's, and
# with more neighbours than these the tree would be the cheaper.
_LOSS = (1.5e-4, 1e-3)
_MOST_NEIGHBOURS = (128, 256)
_WITHOUT_NOISE = 10  # the tree loses so many times that, if errors hide none of the field's detail
_LEVEL = 1.5  # times the least loss, which fewer neighbours may then have
# A product screens poorly, so data that do not follow it lose several times what a probe expects.
_OF_PRODUCTS = 92  # neighbours, at least
_FEW_PLACES = 20_000  # which can afford twice as many, where there is no other way
_NOISY = 500  # errors over the field's detail between rows; in a plane the tree is then the cheaper
_BLURRED = 1e-7  # a share of the variance; if those two are below it, the tree loses the detail
_EXCESS = 0.012  # the share by which a target's variance may be above exact kriging's
_EXCESS_OF_PRODUCTS = 0.003  # which a probe understates
_EXCESS_OF_TREE = 0.03  # in a volume, as a rule at most
_KRIGING_WIDTHS = (92, 256)
# With several responses, both solvers take longer for each value, and the tree far longer.
_LOSS_OF_RESPONSES = 1e-3
_MOST_OF_RESPONSES = 256
_MANY_RESPONSES = 5  # with more, the tree's likelihood is never the cheaper
_VISITS = 3  # rows at a place, on average, from which the tree is the more accurate
_LARGEST_TREE = (3e6, 1e7)  # values times responses; the second where noise leaves it few knots
_QUICKER_DENSELY = 2000  # places
_LAST_RUNG = RUNGS[-3]  # whose loss a probe can still judge


def plan_neighbours(
    points: Floats,
    covariance: Covariance,
    errors: Floats,
    detail: float,
    insist: bool,
    threads: int,
) -> GroupPlan | None:
    """With the fewest neighbours that are accurate enough.

    If there is no such plan, it gives None; or if it must `insist`, the best that it can afford.
    """
    responses = covariance.responses
    columns = max(responses, 1)
    typical = covariance.typical
    unlabelled = covariance.unlabelled(points)
    frame = isotropic_frame(unlabelled, typical)
    is_flat = _is_flat(unlabelled, frame)
    spacing = np.array([even_spacing(unlabelled, len(points) // columns, frame)])
    field_detail = detail_at(typical.in_frame(frame), spacing)[0]
    insist |= field_detail + errors.max() + covariance.least_error < _BLURRED * typical.variance
    is_noisy = errors.min() + covariance.least_error > _NOISY * columns * field_detail
    has_room = len(points) * responses <= _LARGEST_TREE[int(is_noisy)]
    insist |= responses > _MANY_RESPONSES or not has_room
    if is_flat and not insist and (is_noisy or (responses and _are_revisited(points))):
        return None
    size = _GROUP_SIZE * (2 if responses > _MANY_RESPONSES else 1)
    grouping = (RowGrouping if responses else Grouping)(points, frame, size, threads)
    groups = len(grouping.own)
    sampled = sampled_groups(groups, _PROBED)
    in_order = errors[grouping.order]
    places = places_with_errors(grouping.points, grouping.repeats, in_order, covariance.variance)
    probe = Probe(covariance, places, grouping.own[sampled], grouping.election, threads)

    loss = _LOSS_OF_RESPONSES if responses else _LOSS[not is_flat]
    allowed = loss / detail**2.5 * len(grouping.points) / groups
    if (covariance.has_products or responses) and len(grouping.points) > _FEW_PLACES:
        allowed *= 2  # which halves the time, as their loss falls so slowly
    most = (_MOST_OF_RESPONSES if responses else _MOST_NEIGHBOURS[not is_flat]) * detail**0.5
    if insist and (is_flat or len(grouping.points) <= _FEW_PLACES):
        most *= 2**0.5 if responses else 2
    rungs = _rungs_up_to(most)
    if covariance.has_products:
        rungs = [given for given in rungs if given >= min(_OF_PRODUCTS * detail**0.5, rungs[-1])]
    enough = next((given for given in rungs if probe.loss(given, allowed) <= allowed), None)
    is_noiseless = is_flat and not responses and np.median(errors) < field_detail
    if enough is None and is_noiseless and probe.loss(rungs[-1]) <= _WITHOUT_NOISE * allowed:
        allowed = _LEVEL * probe.loss(rungs[-1])
        enough = next(given for given in rungs if probe.loss(given, allowed) <= allowed)
    if enough is None and not insist:
        return None
    given = rungs[-1] if enough is None else max(probe.fewest(enough, allowed), rungs[0])
    predictor = _Predictor(_widths(responses)[0], is_tree=True)
    if not (is_flat and has_room):
        predictor = _predictor(covariance, places, grouping.frame, detail, threads)
    tree = None
    if predictor.is_tree:
        planned_errors = planning_errors(errors, covariance.variance)
        tree = KrigingTree(partial(plan_adaptive, points, covariance, planned_errors, detail))
    plan = grouping.plan(given, predictor.width)
    return replace(plan, falls_short=enough is None, kriges_densely=predictor.is_dense, tree=tree)


def _are_revisited(values: Floats) -> bool:
    """The rows of several responses are not merged, so one place's would fill a group's seats."""
    rows = Rows.of(values).points
    return len(rows) >= _VISITS * len(place_numbers(rows)[1])


class _Predictor(NamedTuple):
    width: int  # of a target with its neighbours
    is_dense: bool = False
    is_tree: bool = False


def _predictor(
    covariance: Covariance, places: Places, frame: Floats | None, detail: float, threads: int
) -> _Predictor:
    """The fewest neighbours that are accurate enough, or else the best that is left."""
    size, dimensions = places.points.shape
    fewest, most = _widths(covariance.responses)
    if covariance.responses and size <= MOST_PLACES:
        return _Predictor(fewest, is_dense=True)
    probe = KrigingProbe(kriging_for(covariance, places, frame, fewest), threads)
    widths = [width for width in _rungs_up_to(most * detail**0.5) if width >= fewest] or [fewest]
    allowed = (_EXCESS_OF_PRODUCTS if covariance.has_products else _EXCESS) / detail**2.5
    for width in widths:
        if probe.excess(width) <= allowed:
            return _Predictor(width, is_dense=size <= _QUICKER_DENSELY)
    most = widths[-1]
    if size <= MOST_PLACES:
        return _Predictor(most, is_dense=True)
    if covariance.responses:
        return _Predictor(most)
    tree_is_better = dimensions <= MOST_DIMENSIONS and probe.excess(most) > _EXCESS_OF_TREE
    return _Predictor(most, is_tree=tree_is_better)


def _widths(responses: int) -> tuple[int, int]:
    """Of a target with its neighbours: the least, and the most at a detail of 1."""
    if not responses:
        return _KRIGING_WIDTHS
    return 180 if responses <= 6 else 256, 256


def _rungs_up_to(most: float) -> list[int]:
    return [given for given in RUNGS if given <= min(1.05 * most, _LAST_RUNG)]


def _is_flat(points: Floats, frame: Floats | None) -> bool:
    """Whether the points lie in a plane or on a sphere, as the field sees them."""
    if points.shape[1] > MOST_DIMENSIONS:
        return False
    return not is_solid(to_frame(points, frame), sphere_in_frame(points, frame))

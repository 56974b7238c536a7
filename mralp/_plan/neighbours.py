"""How many neighbours an accuracy takes, and whether the tree would reach it sooner."""

from dataclasses import replace
from functools import partial

from mralp._core.arrays import Floats
from mralp._plan.adaptive import MOST_DIMENSIONS, plan_adaptive
from mralp._plan.faces import is_solid, sphere_in_frame
from mralp._plan.group_loss import RUNGS, Probe, places_with_errors, sampled_groups
from mralp._plan.groups import Grouping
from mralp._plan.resolution import isotropic_frame, planning_errors
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.plan import GroupPlan, KrigingTree

_GROUP_SIZE = 32
_PROBED = 48  # groups
# At a detail of 1, in a plane and in a volume. The loss for each place is about the tree's, and
# with more neighbours than these the tree would be the cheaper.
_LOSS = (1.5e-4, 1e-3)
_MOST_NEIGHBOURS = (128, 256)
_FEW_PLACES = 20_000  # which can afford twice as many, where there is no other way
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
    frame = isotropic_frame(points, covariance)
    is_flat = _is_flat(points, frame)
    grouping = Grouping(points, frame, _GROUP_SIZE, threads)
    groups = len(grouping.own)
    sampled = sampled_groups(groups, _PROBED)
    in_order = errors[grouping.order]
    places = places_with_errors(grouping.points, grouping.repeats, in_order, covariance.variance)
    probe = Probe(covariance, places, grouping.own[sampled], grouping.election, threads)

    allowed = _LOSS[not is_flat] / detail**2.5 * len(grouping.points) / groups
    most = _MOST_NEIGHBOURS[not is_flat] * detail**0.5
    if insist and (is_flat or len(grouping.points) <= _FEW_PLACES):
        most *= 2
    rungs = [given for given in RUNGS if given <= min(1.05 * most, _LAST_RUNG)]
    enough = next((given for given in rungs if probe.loss(given, allowed) <= allowed), None)
    if enough is None and not insist:
        return None
    tree = None
    if is_flat:
        planned_errors = planning_errors(errors, covariance.variance)
        tree = KrigingTree(partial(plan_adaptive, points, covariance, planned_errors, detail))
    return replace(grouping.plan(enough or rungs[-1]), falls_short=enough is None, tree=tree)


def _is_flat(points: Floats, frame: Floats | None) -> bool:
    """Whether the points lie in a plane or on a sphere, as the field sees them."""
    if points.shape[1] > MOST_DIMENSIONS:
        return False
    return not is_solid(to_frame(points, frame), sphere_in_frame(points, frame))

"""The default plan: a balanced tree, knots on its cuts, small panels, inherited only nearby."""

from dataclasses import replace

import numpy as np

from mralp.engine.arrays import Flags, Floats, Integers, starts_of
from mralp.engine.compression import compress
from mralp.engine.covariance import Covariance
from mralp.engine.faces import Faces, faces_of, is_solid
from mralp.engine.frames import isotropic_frame, to_frame
from mralp.engine.knots import Knots, place_knots
from mralp.engine.partition import Cells, Cutter, balanced_tree
from mralp.engine.plan import Panels, Plan, assemble
from mralp.engine.resolution import Resolution, smoothness, unexplained
from mralp.engine.rules import rules_for


def plan_exact(points: Floats) -> Plan:
    """One dense leaf."""
    tree, _ = balanced_tree(points, len(points), 1)
    return assemble(tree, Panels.collect(1, points.shape[1], {}))


def plan_adaptive(points: Floats, covariance: Covariance, detail: float, threads: int) -> Plan:
    frame = isotropic_frame(points, covariance)
    original, points, covariance = points, to_frame(points, frame), covariance.in_frame(frame)
    rules = rules_for(detail, is_solid(points))
    if len(points) <= rules.leaf_size:
        return plan_exact(original)
    tree, boxes = balanced_tree(points, rules.leaf_size, threads)
    regions = len(tree.first_row)
    faces = faces_of(tree, boxes, threads)
    resolution = Resolution(tree.points.T, covariance, rules.visibility, threads)
    knots, widening = place_knots(tree, faces, resolution, rules)
    knots, feet, start = _group(knots, faces, rules.panel_size, threads)
    rank, phi = compress(knots.points, start, resolution, covariance, rules, threads)

    used, sizes, reach = rank > 0, np.diff(start), rules.reach * knots.step[:, None]
    lower = np.minimum.reduceat(np.minimum(knots.points, feet) - reach, start[:-1])[used]
    upper = np.maximum.reduceat(np.maximum(knots.points, feet) + reach, start[:-1])[used]
    owners = faces.regions[knots.face[start[:-1][used]]]
    panels = Panels(
        starts_of(np.bincount(owners, minlength=regions)),
        starts_of(sizes[used]),
        knots.points[used.repeat(sizes)].T.copy(),
        rank[used],
        phi,
    )

    def is_near(region: Integers, panel: Integers) -> Flags:
        touches = (lower[panel] <= boxes.upper[region]) & (upper[panel] >= boxes.lower[region])
        return np.asarray(touches.all(axis=1))

    plan = assemble(tree, panels, inherits=is_near)
    return replace(
        plan, widening=widening, least_jitter=_jitter(covariance, resolution), frame=frame
    )


def _jitter(covariance: Covariance, resolution: Resolution) -> float:
    """Features are nearly dependent where cuts meet, or where the field is very smooth.

    With less jitter than this, rounding shows in the likelihood. With much more, the features
    would hide detail that the observations can see.
    """
    finest = unexplained(covariance, float(np.quantile(resolution.spacing, 0.1)))
    least = 10 ** np.interp(smoothness(covariance), [2.3, 3.3], [-9, -8])
    return float(np.clip(1e-5 * finest, least, 1e-7))


def _group(knots: Knots, faces: Faces, size: int, threads: int) -> tuple[Knots, Floats, Integers]:
    """Sort the knots into panels of neighbours along a cut; also their feet and panels' starts."""
    feet = knots.points.copy()
    feet[np.arange(len(feet)), faces.axis[knots.face]] = faces.value[knots.face]
    kind = knots.face * (knots.layer.max() + 1) + knots.layer
    order = np.argsort(kind, kind="stable")
    start = np.flatnonzero(np.diff(kind[order], prepend=-1, append=-1))
    count = len(start) - 1
    corners = np.zeros((count, feet.shape[1]))
    cutter = Cutter(feet[order], threads, count)
    cells = cutter.halve_until(
        Cells(np.arange(count), start[:-1], start[1:], corners, corners), size
    )
    first = np.sort(cells.first[cells.last - cells.first <= size])
    order = order[cutter.order]
    return knots.select(order), feet[order], np.r_[first, len(order)]

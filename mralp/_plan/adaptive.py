"""The default plan: a balanced tree, knots on its cuts, small panels, inherited only nearby."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mralp._core import cuts
from mralp._core.arrays import Flags, Floats, Integers, starts_of
from mralp._plan.compression import compress
from mralp._plan.faces import Faces, RegionExtents, Sphere, faces_of, is_solid, sphere_in_frame
from mralp._plan.fronts import assemble
from mralp._plan.knots import Knots, capture, place_knots
from mralp._plan.partition import Cells, Cutter, balanced_tree
from mralp._plan.resolution import (
    Errors,
    Nearest,
    Resolution,
    horizon,
    isotropic_frame,
    smoothness,
    unexplained,
)
from mralp._plan.responses import Rows, affordable, labelled_frame, panels_for_each, tree_of_values
from mralp._plan.rules import Rules, rules_for
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.plan import Panels, Plan, Tree

_SMALLEST_LEAF = 24  # rows of several responses


@dataclass(frozen=True, eq=False)
class PlanSettings:
    """What all parts of a plan agree on. The covariance and the sphere are in the frame."""

    frame: Floats | None
    covariance: Covariance
    error: float  # the largest error variance that the plan is made for
    sphere: Sphere | None
    rules: Rules

    @staticmethod
    def of(
        points: Floats, covariance: Covariance, errors: Errors, detail: float, rows: int
    ) -> "PlanSettings":
        frame = isotropic_frame(points, covariance)
        sphere = sphere_in_frame(points, frame)
        points = to_frame(points, frame)
        covariance = covariance.in_frame(frame)
        rules = rules_for(detail, is_solid(points, sphere), horizon(covariance), rows)
        return PlanSettings(frame, covariance, float(np.max(errors)), sphere, rules)

    def resolve(self, tree: Tree, errors: Errors, threads: int) -> Resolution:
        if isinstance(errors, np.ndarray):
            errors = errors[tree.order]
        return Resolution(tree.points.T, self.covariance, errors, self.rules, threads)


class PanelChoice(NamedTuple):
    panels: Panels
    reach: Floats  # panels x 2 x d: a region inherits a panel if it touches this box
    widening: float = 1.0


def plan_exact(points: Floats) -> Plan:
    """One dense leaf."""
    tree, _ = balanced_tree(points, len(points), 1)
    return assemble(tree, Panels.collect(1, points.shape[1], {}))


def plan_adaptive(
    points: Floats, covariance: Covariance, errors: Errors, detail: float, threads: int
) -> Plan:
    """With several responses, each has the knots that the rows would have."""
    places = points
    if responses := covariance.responses:
        rows = Rows.of(points)
        places = rows.points
        errors = rows.errors(points, covariance, errors)
        detail = affordable(detail, len(points) * responses)
    settings = PlanSettings.of(places, covariance.typical, errors, detail, len(places))
    if responses:
        leaf_size = max(round(1.5 * settings.rules.leaf_size / responses), _SMALLEST_LEAF)
        settings = replace(settings, rules=replace(settings.rules, leaf_size=leaf_size))
    if len(places) <= settings.rules.leaf_size:
        return plan_exact(points)
    tree, boxes = balanced_tree(to_frame(places, settings.frame), settings.rules.leaf_size, threads)
    resolution = settings.resolve(tree, errors, threads)
    data_box = np.array([tree.points.min(axis=1), tree.points.max(axis=1)])
    choice = choose_within(tree, boxes, settings, data_box, resolution, threads)
    if responses:
        settings = replace(settings, frame=labelled_frame(settings.frame))
        tree = tree_of_values(tree, rows, to_frame(points, settings.frame))
        reach = choice.reach.repeat(responses, axis=0)
        choice = choice._replace(panels=panels_for_each(choice.panels, responses), reach=reach)
    return connect(
        tree, boxes.corners, choice, settings, jitter_for(settings, resolution.fine_spacing)
    )


def choose_within(
    tree: Tree,
    boxes: Cells,
    settings: PlanSettings,
    data_box: Floats,
    resolution: Resolution,
    threads: int,
) -> PanelChoice:
    """The panels of a tree whose points are those of the resolution."""
    rows = np.array([tree.first_row, tree.last_row]).compress(~tree.is_leaf, axis=1)
    lower, upper = cuts.extents(tree.points, rows[0], rows[1], threads)
    contents = RegionExtents(rows[1] - rows[0], lower, upper, data_box)
    faces = faces_of(tree, boxes, contents, settings.sphere)
    captures = [
        capture(faces, np.arange(low, high), rows[:, low:high], resolution, settings.rules)
        for low, high in faces.regions.searchsorted(tree.levels)
    ]
    return choose_panels(
        faces, len(tree.first_row), resolution.nearest, captures, settings, threads
    )


def choose_panels(
    faces: Faces,
    regions: int,
    nearest: Nearest,
    captures: list[tuple[Knots, Floats]],
    settings: PlanSettings,
    threads: int,
) -> PanelChoice:
    rules = settings.rules
    dimensions = settings.covariance.dimensions
    nothing = PanelChoice(Panels.collect(regions, dimensions, {}), np.empty((0, 2, dimensions)))
    if not len(faces.regions):
        return nothing
    knots, widening = place_knots(faces, nearest, captures, rules)
    if not len(knots.face):
        return nothing
    knots, feet, start = _group(knots, faces, rules.panel_size, threads)
    rank, phi = compress(knots.points, start, nearest, settings.covariance, rules, threads)

    used = rank > 0
    sizes = np.diff(start)
    reach = rules.reach * knots.step[:, None]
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
    return PanelChoice(panels, np.stack([lower, upper], axis=1), widening)


def connect(
    tree: Tree, boxes: Floats, choice: PanelChoice, settings: PlanSettings, jitter: float
) -> Plan:
    """Let each region, with its box (regions x 2 x d), inherit the panels that reach it."""

    def is_near(region: Integers, panel: Integers) -> Flags:
        reach = choice.reach[panel]
        box = boxes[region]
        return np.asarray(((reach[:, 0] <= box[:, 1]) & (reach[:, 1] >= box[:, 0])).all(axis=1))

    plan = assemble(tree, choice.panels, inherits=is_near)
    return replace(plan, widening=choice.widening, least_jitter=jitter, frame=settings.frame)


def jitter_for(settings: PlanSettings, fine_spacing: float) -> float:
    """Features are nearly dependent where cuts meet, or where the field is very smooth.

    With less jitter than this, rounding shows in the likelihood. With much more, the features
    would hide detail that the observations can see.
    """
    least = 10 ** np.interp(smoothness(settings.covariance), [2.3, 3.3], [-9, -8])
    share = unexplained(settings.covariance, settings.error, fine_spacing)
    return float(np.clip(1e-5 * share, least, 1e-7))


def _group(knots: Knots, faces: Faces, size: int, threads: int) -> tuple[Knots, Floats, Integers]:
    """Sort the knots into panels of neighbours along a cut; also their feet and panels' starts."""
    feet = faces.feet(knots.face, knots.points)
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

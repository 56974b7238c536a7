"""The default plan, in parts."""

from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers, owners_of
from mralp._plan import adaptive
from mralp._plan.adaptive import PanelChoice, PlanSettings
from mralp._plan.faces import RegionExtents, faces_of
from mralp._plan.knots import capture
from mralp._plan.partition import Cells, balanced_tree
from mralp._plan.resolution import Resolution, Sites
from mralp._plan.subtrees import graft, lend, without_rows
from mralp._solver.covariance import to_frame
from mralp._solver.parts import Block, Subtree, finish
from mralp._solver.plan import Plan, Tree


def plan_top_and_subtrees(
    source: Any, settings: PlanSettings, depth: int, homes: Any, threads: int
) -> tuple[Plan, list[Any]]:
    """Rows in memory share one resolution, and so get the plan of one machine.

    A collection's subtrees each look at their own rows alone. The top is cut on the sample, and
    asks the workers for the points near its cuts.
    """
    workers, points = source.workers, to_frame(source.sample.points, settings.frame)
    tree, boxes = balanced_tree(points, settings.rules.leaf_size, threads, depth=depth)
    stubs, blocks = (
        np.flatnonzero(tree.is_leaf),
        source.deal(tree, settings.frame, homes(tree), False),
    )
    grown = [
        workers.submit(_grow, block, boxes.corners[stub], settings, held=True)
        for stub, block in zip(stubs, blocks, strict=True)
    ]
    sizes, corners = (np.array(x) for x in zip(*workers.extract(_extent, grown), strict=True))
    if source.blocks is None:
        distinct = [workers.submit(_resolve_all, points, settings, held=True)]
        resolutions, offsets = distinct * len(stubs), tree.first_row[stubs]
    else:
        resolutions = [
            workers.submit(_resolve, g, settings, held=True) if n else None
            for g, n in zip(grown, sizes, strict=True)
        ]
        distinct, offsets = [each for each in resolutions if each is not None], 0 * stubs

    above = _leaves_below(tree)  # faces x stubs
    lower = np.where(above[:, :, None], corners[:, 0], np.inf).min(axis=1)
    upper = np.where(above[:, :, None], corners[:, 1], -np.inf).max(axis=1)
    contents = RegionExtents(
        np.maximum(above @ sizes, 1), lower, upper, np.array([lower[0], upper[0]])
    )
    faces, captured_sites = faces_of(tree, boxes, contents, settings.sphere), []
    for i in np.argsort(tree.first_row[stubs]):  # in the order that one machine meets them
        if sizes[i]:
            which = np.flatnonzero(above[:, i])
            rows = np.tile([[offsets[i]], [offsets[i] + sizes[i]]], len(which))
            captured_sites.append(
                workers.submit(capture, faces, which, rows, resolutions[i], settings.rules)
            )
    nearest, regions = partial(_nearest, workers, distinct), len(tree.first_row)
    choice = adaptive.choose_panels(
        faces, regions, nearest, workers.gather(captured_sites), settings, threads
    )
    jitter = adaptive.jitter_for(settings, float(np.median(workers.each(_fine_spacing, distinct))))
    top = adaptive.connect(without_rows(tree), boxes.corners, choice, settings, jitter)

    subtrees = []
    for i, (stub, home) in enumerate(zip(stubs.tolist(), homes(tree), strict=True)):
        lent = PanelChoice(lend(choice.panels, top.front(stub)), choice.reach[top.front(stub)])
        rest = settings, lent, jitter, contents.data_box, resolutions[i], int(offsets[i])
        task = workers.submit(_adaptive_subtree, blocks[i], grown[i], *rest, held=True, on=home)
        subtrees.append(task)
    return top, subtrees


def _leaves_below(tree: Tree) -> Any:
    """Which leaves lie below each region that is cut."""
    below = np.eye(len(tree.first_row), dtype=bool)[:, tree.is_leaf]
    for child, parent in reversed(list(enumerate(owners_of(np.diff(tree.child_start)), 1))):
        below[parent] |= below[child]
    return below[~tree.is_leaf]


def _grow(block: Block, box: Floats, settings: PlanSettings) -> tuple[Tree, Cells]:
    return balanced_tree(to_frame(block.points, settings.frame), settings.rules.leaf_size, 1, box)


def _extent(grown: tuple[Tree, Cells]) -> tuple[int, Floats]:
    points = grown[0].points
    return points.shape[1], np.array(
        [points.min(1, initial=np.inf), points.max(1, initial=-np.inf)]
    )


def _resolve(grown: tuple[Tree, Cells], settings: PlanSettings) -> Resolution:
    return settings.resolve(grown[0], 1)


def _resolve_all(points: Floats, settings: PlanSettings) -> Resolution:
    return settings.resolve(balanced_tree(points, settings.rules.leaf_size, 1)[0], 1)


def _fine_spacing(resolution: Resolution) -> float:
    return resolution.fine_spacing


def _nearest_of(
    resolution: Resolution, points: Floats, count: int
) -> tuple[Floats, Integers, Sites]:
    distance, site, sites = resolution.nearest(points, count)
    used, site = np.unique(site, return_inverse=True)
    return distance, site.reshape(distance.shape), Sites(*(column[used] for column in sites))


def _nearest(
    workers: Any, resolutions: list[Any], points: Floats, count: int
) -> tuple[Floats, Integers, Sites]:
    found = workers.each(_nearest_of, resolutions, repeat(points), repeat(count))
    distances, rows, tables = zip(*found, strict=True)
    before = np.cumsum([0, *(len(table.points) for table in tables[:-1])])
    distance = np.hstack(distances)
    site = np.hstack([r + n for r, n in zip(rows, before, strict=True)])
    best = np.arange(len(points))[:, None], np.argsort(distance, axis=1, kind="stable")[:, :count]
    return distance[best], site[best], Sites(*map(np.concatenate, zip(*tables, strict=True)))


def _adaptive_subtree(
    block: Block, grown: tuple[Tree, Cells], settings: PlanSettings, lent: PanelChoice,
    jitter: float, data_box: Floats, resolution: Resolution, offset: int,
) -> Subtree:  # fmt: skip
    tree, boxes = grown
    own = adaptive.choose_within(tree, boxes, settings, data_box, resolution, offset, 1)
    tree, panels = graft(tree, own.panels, lent.panels)
    choice = PanelChoice(panels, np.vstack([lent.reach, own.reach]), own.widening)
    corners = np.vstack([boxes.corners[:1], boxes.corners])
    return finish(adaptive.connect(tree, corners, choice, settings, jitter), block)

"""Plans for the rows of a Dask collection, with each subtree planned on its worker."""

import math
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from mralp._core.arrays import Floats, Integers, owners_of
from mralp._plan.adaptive import (
    PanelChoice,
    PlanSettings,
    choose_panels,
    choose_within,
    connect,
    jitter_for,
)
from mralp._plan.cluster import Block, Partitions, PlanInParts, subtrees_wanted
from mralp._plan.faces import RegionExtents, faces_of
from mralp._plan.fronts import assemble
from mralp._plan.knots import capture
from mralp._plan.paper import Ancestry, Level, choose_levels
from mralp._plan.partition import Cells, balanced_tree, regular_tree
from mralp._plan.resolution import Resolution, Sites
from mralp._plan.subtrees import graft, lend, without_rows
from mralp._plan.taper import taper_leaves
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.plan import Panels, Plan, Tree
from mralp._solver.sparsity import Taper


def plan_levels_in_parts(
    partitions: Partitions,
    sample: Floats,
    splits: tuple[int, ...],
    by_count: bool,
    domain: Floats,
    levels: list[Level],
    taper: Taper | None,
    covariance: Covariance,
    seed: int,
    threads: int,
) -> PlanInParts:
    """The paper's plan. The knots of the top are drawn from the sample."""
    wanted = subtrees_wanted(partitions.workers, partitions.size)
    depth = min(int(np.cumprod(splits).searchsorted(wanted)) + 1, len(splits))
    if any(level.knots is None for level in levels[:depth]):
        partitions.refuse('Taking "all" rows as knots at the top of the tree')
    tree, boxes = regular_tree(sample, splits[:depth], by_count, domain, threads)
    panels, ancestries = choose_levels(tree, levels, covariance, seed, stubs=True)
    top = assemble(without_rows(tree), panels)
    blocks = partitions.deal(tree, None)

    def plan_subtree(block: Block, box: Floats, ancestry: Ancestry, lent: Panels) -> Plan:
        tree, _ = regular_tree(block.points, splits[depth:], by_count, box, 1)
        own, _ = choose_levels(tree, levels, covariance, seed, ancestry)
        tree, own = graft(tree, own, lent)
        sparsity = None
        if taper is not None:
            tree, sparsity = taper_leaves(tree, taper)
        return replace(assemble(tree, own, sparsity), root=1)

    stubs = sorted(ancestries)
    lent = (lend(panels, top.front(stub)) for stub in stubs)
    arguments = blocks, boxes.corners[stubs], map(ancestries.get, stubs), lent
    return PlanInParts(top, partitions.workers.hold(plan_subtree, *arguments), blocks)


def plan_adaptive_in_parts(
    partitions: Partitions, sample: Floats, settings: PlanSettings, threads: int
) -> PlanInParts:
    """The top is cut on the sample, and asks the workers for the points near its cuts."""
    workers = partitions.workers
    rules = settings.rules
    depth = math.ceil(math.log2(subtrees_wanted(workers, partitions.size)))
    points = to_frame(sample, settings.frame)
    tree, boxes = balanced_tree(points, rules.leaf_size, threads, depth=depth)
    stubs = np.flatnonzero(tree.is_leaf)
    blocks = partitions.deal(tree, settings.frame)
    grown = workers.hold(_grow, blocks, boxes.corners[stubs], repeat(settings))
    sizes, corners = (np.array(x) for x in zip(*workers.extract(_extent, grown), strict=True))
    resolutions = workers.hold(_resolve, grown, repeat(settings))
    occupied = [each for each, size in zip(resolutions, sizes, strict=True) if size]

    above = _leaves_below(tree)  # faces x stubs
    lower = np.where(above[:, :, None], corners[:, 0], np.inf).min(axis=1)
    upper = np.where(above[:, :, None], corners[:, 1], -np.inf).max(axis=1)
    data_box = np.array([lower[0], upper[0]])
    contents = RegionExtents(np.maximum(above @ sizes, 1), lower, upper, data_box)
    faces = faces_of(tree, boxes, contents, settings.sphere)
    captured = []
    for i in np.argsort(tree.first_row[stubs]):  # in the order that one machine meets them
        if sizes[i]:
            which = np.flatnonzero(above[:, i])
            rows = np.tile([[0], [sizes[i]]], len(which))
            captured.append(workers.submit(capture, faces, which, rows, resolutions[i], rules))
    nearest = partial(_nearest, workers, occupied)
    regions = len(tree.first_row)
    choice = choose_panels(faces, regions, nearest, workers.gather(captured), settings, threads)
    jitter = jitter_for(settings, float(np.median(workers.each(_fine_spacing, occupied))))
    top = connect(without_rows(tree), boxes.corners, choice, settings, jitter)

    def plan_subtree(grown: tuple[Tree, Cells], resolution: Resolution, lent: PanelChoice) -> Plan:
        tree, boxes = grown
        own = choose_within(tree, boxes, settings, data_box, resolution, 1)
        tree, panels = graft(tree, own.panels, lent.panels)
        choice = PanelChoice(panels, np.vstack([lent.reach, own.reach]), own.widening)
        corners = np.vstack([boxes.corners[:1], boxes.corners])
        return replace(connect(tree, corners, choice, settings, jitter), root=1)

    lent = (PanelChoice(lend(choice.panels, f), choice.reach[f]) for f in map(top.front, stubs))
    return PlanInParts(top, workers.hold(plan_subtree, grown, resolutions, lent), blocks)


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


def _resolve(grown: tuple[Tree, Cells], settings: PlanSettings) -> Resolution | None:
    return settings.resolve(grown[0], settings.error, 1) if len(grown[0].order) else None


def _fine_spacing(resolution: Resolution) -> float:
    return resolution.fine_spacing


def _nearest_of(
    resolution: Resolution, points: Floats, count: int
) -> tuple[Floats, Integers, Sites]:
    distance, site, sites = resolution.nearest(points, count)
    used, site = np.unique(site, return_inverse=True)
    return distance, site.reshape(distance.shape), Sites._make(column[used] for column in sites)


def _nearest(
    workers: Any, resolutions: list[Any], points: Floats, count: int
) -> tuple[Floats, Integers, Sites]:
    nearest = workers.each(_nearest_of, resolutions, repeat(points), repeat(count))
    distances, rows, tables = zip(*nearest, strict=True)
    before = np.cumsum([0, *(len(table.points) for table in tables[:-1])])
    distance = np.hstack(distances)
    site = np.hstack([r + n for r, n in zip(rows, before, strict=True)])
    best = np.arange(len(points))[:, None], np.argsort(distance, axis=1, kind="stable")[:, :count]
    return distance[best], site[best], Sites(*map(np.concatenate, zip(*tables, strict=True)))

"""Plans in parts: the client plans the top, and each worker its own subtrees."""

import math
from functools import partial
from typing import Any

import numpy as np

from mralp._core.arrays import Floats
from mralp._plan.adaptive import PlanSettings
from mralp._plan.cluster_adaptive import plan_top_and_subtrees
from mralp._plan.fronts import assemble
from mralp._plan.paper import Ancestry, choose_levels
from mralp._plan.partition import regular_tree
from mralp._plan.subtrees import graft, lend, without_rows
from mralp._plan.taper import taper_leaves
from mralp._solver.covariance import Covariance
from mralp._solver.parts import Block, Parts, Subtree, finish
from mralp._solver.plan import Panels, Plan, PlanSize, Tree
from mralp.approximations import Adaptive, Approximation

_LARGEST_SUBTREE = 2_000_000  # rows; it takes about 1 GiB while it is planned or evaluated


def plan_in_parts(
    source: Any, approximation: Approximation, covariance: Covariance, seed: int, threads: int
) -> Parts | None:
    """None if the approximation is the exact solution, which has no subtrees."""
    slots = source.workers.slots()
    wanted = max(2 * len(slots), source.size / _LARGEST_SUBTREE)

    def homes(top: Tree) -> list[str]:
        return [slots[i % len(slots)] for i in range(top.is_leaf.sum())]

    if isinstance(approximation, Adaptive) and not approximation._is_fixed(source.size):
        settings = PlanSettings.of(source.sample.points, covariance, float(approximation.detail))
        if source.size <= settings.rules.leaf_size:
            return None
        top, subtrees = plan_top_and_subtrees(
            source, settings, math.ceil(math.log2(wanted)), homes, threads
        )
    elif splits := getattr(approximation, "splits", ()):
        depth = min(int(np.cumprod(splits).searchsorted(wanted)) + 1, len(splits))
        plain = Covariance(covariance.terms)
        top, subtrees = _plan_paper(source, approximation, plain, seed, depth, homes, threads)
    else:
        return None
    stubs, outlines = np.flatnonzero(top.tree.is_leaf), source.workers.extract(_outline, subtrees)
    depths = np.searchsorted([last for _, last in top.tree.levels], stubs, "right").tolist()
    outlines = [o._replace(levels=o.levels + d) for o, d in zip(outlines, depths, strict=True)]
    columns: Any = list(zip(top.sizes._replace(leaves=0), *outlines, strict=True))
    whole = PlanSize._make([*map(sum, columns[:3]), *map(max, columns[3:])])
    return Parts(top, stubs.tolist(), subtrees, whole)


def _outline(subtree: Subtree) -> PlanSize:
    return subtree.plan.sizes


def _plan_paper(
    source: Any,
    settings: Any,
    covariance: Covariance,
    seed: int,
    depth: int,
    homes: Any,
    threads: int,
) -> tuple[Plan, list[Any]]:
    points, levels = source.sample.points, settings._levels()
    if any(level.knots is None for level in levels[:depth]):
        source.require_rows('Taking "all" rows as knots at the top of the tree')
    domain = settings._domain(points if source.blocks is None else source.corners)
    tree, boxes = regular_tree(
        points, settings.splits[:depth], settings.partition == "count", domain, threads
    )
    panels, ancestries = choose_levels(tree, levels, covariance, seed, stubs=True)
    top, blocks = assemble(without_rows(tree), panels), source.deal(tree, None, homes(tree), True)
    grow = partial(source.workers.submit, _paper_subtree, settings, covariance, seed, held=True)
    return top, [
        grow(block, boxes.corners[stub], ancestries[stub], lend(panels, top.front(stub)))
        for stub, block in zip(sorted(ancestries), blocks, strict=True)
    ]


def _paper_subtree(
    settings: Any, covariance: Covariance, seed: int, block: Block, box: Floats, ancestry: Ancestry,
    lent: Panels,
) -> Subtree:  # fmt: skip
    splits, by_count = settings.splits[ancestry.depth :], settings.partition == "count"
    tree, _ = regular_tree(block.points, splits, by_count, box, 1)
    panels, _ = choose_levels(tree, settings._levels(), covariance, seed, ancestry)
    (tree, panels), sparsity = graft(tree, panels, lent), None
    if settings.taper is not None:
        tree, sparsity = taper_leaves(tree, settings.taper)
    return finish(assemble(tree, panels, sparsity), block)

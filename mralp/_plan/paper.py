"""Plans for the paper's settings: random knots, one panel a region, everything inherited."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mralp._core.arrays import Floats
from mralp._plan.fronts import assemble
from mralp._plan.projection import Residual
from mralp._plan.taper import taper_leaves
from mralp._solver.covariance import Covariance
from mralp._solver.jitter import JITTERS
from mralp._solver.memory import require_memory
from mralp._solver.plan import Panels, Plan, Tree
from mralp._solver.sparsity import Taper

Projection = Callable[[Residual, int | None, float | None, np.random.Generator], Floats]
_TILE_ENTRIES = 1 << 20


@dataclass(frozen=True)
class Level:
    """How one resolution gets its features. No `knots` means all; no `projection` means Φ = I."""

    knots: int | None
    projection: Projection | None = None
    rank: int | None = None
    tol: float | None = None


@dataclass(frozen=True, eq=False)
class _Ancestor:
    knots: Floats
    phi_t: Floats
    explained: Floats  # Φ W: its features' loadings on the whitened features above
    factor: Floats  # the Cholesky factor of Φ K Φᵀ


@dataclass(frozen=True, eq=False)
class Ancestry:
    """What a region needs of those above it: its place, their features, and M-RA's used knots."""

    used: Floats
    depth: int = 0
    number: int = 0  # among the regions of its level
    ancestors: tuple[_Ancestor, ...] = ()


def plan_levels(
    tree: Tree, levels: list[Level], taper: Taper | None, covariance: Covariance, seed: int
) -> Plan:
    """Step 1 of Algorithm 3."""
    tapered, sparsity = (tree, None) if taper is None else taper_leaves(tree, taper)
    return assemble(tapered, choose_levels(tree, levels, covariance, seed)[0], sparsity)


def choose_levels(
    tree: Tree,
    levels: list[Level],
    covariance: Covariance,
    seed: int,
    ancestry: Ancestry | None = None,
    stubs: bool = False,
) -> tuple[Panels, dict[int, Ancestry]]:
    """The panels of a tree or a subtree and, if its leaves are stubs, the ancestry of each.

    A region's knots depend on its place and on its rows in the caller's order, and on nothing else.
    """
    owned: dict[int, tuple[Floats, Floats]] = {}
    left: dict[int, Ancestry] = {}

    def visit(region: int, above: Ancestry) -> None:
        rows = slice(tree.first_row[region], tree.last_row[region])
        children = range(*tree.child_start[region : region + 2])
        if not children:
            if stubs:
                left[region] = above
        elif rows.stop > rows.start or stubs:
            points = tree.points[:, rows].T[np.argsort(tree.order[rows])]
            if len(points):
                knots, phi_t, above = _choose(points, levels, covariance, seed, above)
                if phi_t.size:
                    owned[region] = knots, phi_t
            for number, child in enumerate(children, above.number * len(children)):
                visit(child, replace(above, depth=above.depth + 1, number=number))

    visit(0, ancestry or Ancestry(np.empty((0, len(tree.points)))))
    return Panels.collect(len(tree.first_row), len(tree.points), owned), left


def _choose(
    points: Floats, levels: list[Level], covariance: Covariance, seed: int, above: Ancestry
) -> tuple[Floats, Floats, Ancestry]:
    level = levels[above.depth]
    rng = np.random.default_rng([seed, above.depth, above.number])
    if level.projection is None:
        knots = _draw(_unused(points, above.used), level.knots, rng)
        require_memory(
            40.0 * (len(above.used) + len(knots)) ** 2,
            f"M-RA with {len(knots):,} knots in a region",
            "Use fewer knots, or project them with MRALP.",
        )
        return knots, np.eye(len(knots)), replace(above, used=np.vstack([above.used, knots]))
    knots = _draw(points, level.knots, rng)
    whitened = _whiten(covariance, above.ancestors, knots)
    residual = Residual(covariance, knots, whitened)
    phi_t = level.projection(residual, level.rank, level.tol, rng)
    if phi_t.size and above.depth + 1 < len(levels):
        factor = _factorise(phi_t.T @ (residual @ phi_t), covariance.variance)
        ancestor = _Ancestor(knots, phi_t, phi_t.T @ whitened, factor)
        above = replace(above, ancestors=(*above.ancestors, ancestor))
    return knots, phi_t, above


def _draw(points: Floats, count: int | None, rng: np.random.Generator) -> Floats:
    if count is None or count >= len(points):
        return points
    return points[rng.choice(len(points), count, replace=False)]


def _unused(points: Floats, used: Floats) -> Floats:
    """The distinct locations that are no knot yet: with Φ = I the others have no variance left."""
    _, first = np.unique(np.vstack([used, points]), axis=0, return_index=True)
    return points[first[first >= len(used)] - len(used)]


def _whiten(covariance: Covariance, ancestors: tuple[_Ancestor, ...], points: Floats) -> Floats:
    """W, with W Wᵀ the sum of the ancestors' C_τ at the points: the paper's K^k recursion."""
    whitened = np.empty((len(points), 0))
    for above in ancestors:
        tiles = np.array_split(points, 1 + len(points) * len(above.knots) // _TILE_ENTRIES)
        cross = np.vstack([covariance(tile, above.knots) @ above.phi_t for tile in tiles])
        cross -= whitened @ above.explained.T
        whitened = np.c_[whitened, solve_triangular(above.factor, cross.T, lower=True).T]
    return whitened


def _factorise(matrix: Floats, variance: float) -> Floats:
    ridge = variance * np.eye(len(matrix))
    for jitter in JITTERS[:-1]:
        with suppress(np.linalg.LinAlgError):
            return cholesky(matrix + jitter.features * ridge, lower=True)
    return cholesky(matrix + JITTERS[-1].features * ridge, lower=True)

"""Plans for the paper's settings: random knots, one panel a region, everything inherited."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from mralp.engine.arrays import Floats
from mralp.engine.covariance import Covariance
from mralp.engine.partition import Tree
from mralp.engine.plan import Panels, Plan, assemble
from mralp.engine.projection import Residual
from mralp.engine.resources import require_memory
from mralp.engine.sparsity import Taper, taper_leaves
from mralp.engine.walk import JITTERS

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


def plan_levels(
    tree: Tree, levels: list[Level], taper: Taper | None, covariance: Covariance, seed: int
) -> Plan:
    """Step 1 of Algorithm 3. Each region has its own stream of random numbers."""
    owned: dict[int, tuple[Floats, Floats]] = {}

    def visit(region: int, depth: int, ancestors: list[_Ancestor], used: Floats) -> None:
        points = tree.points[:, tree.first_row[region] : tree.last_row[region]].T
        if depth == len(levels) or not len(points):
            return
        level, rng = levels[depth], np.random.default_rng([seed, region])
        if level.projection is None:
            knots = _draw(_unused(points, used), level.knots, rng)
            require_memory(
                40.0 * (len(used) + len(knots)) ** 2,
                f"M-RA with {len(knots):,} knots in a region",
                "Use fewer knots, or project them with MRALP.",
            )
            phi_t, used = np.eye(len(knots)), np.vstack([used, knots])
        else:
            knots = _draw(points, level.knots, rng)
            whitened = _whiten(covariance, ancestors, knots)
            residual = Residual(covariance, knots, whitened)
            phi_t = level.projection(residual, level.rank, level.tol, rng)
            if phi_t.size and depth + 1 < len(levels):
                factor = _factorise(phi_t.T @ (residual @ phi_t), covariance.variance)
                ancestors = [*ancestors, _Ancestor(knots, phi_t, phi_t.T @ whitened, factor)]
        if phi_t.size:
            owned[region] = knots, phi_t
        for child in range(tree.child_start[region], tree.child_start[region + 1]):
            visit(child, depth + 1, ancestors, used)

    dimensions = len(tree.points)
    tapered, sparsity = (tree, None) if taper is None else taper_leaves(tree, taper)
    visit(0, 0, [], np.empty((0, dimensions)))
    return assemble(tapered, Panels.collect(len(tree.first_row), dimensions, owned), sparsity)


def _draw(points: Floats, count: int | None, rng: np.random.Generator) -> Floats:
    if count is None or count >= len(points):
        return points
    return points[rng.choice(len(points), count, replace=False)]


def _unused(points: Floats, used: Floats) -> Floats:
    """The distinct locations that are no knot yet: with Φ = I the others have no variance left."""
    _, first = np.unique(np.vstack([used, points]), axis=0, return_index=True)
    return points[first[first >= len(used)] - len(used)]


def _whiten(covariance: Covariance, ancestors: list[_Ancestor], points: Floats) -> Floats:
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

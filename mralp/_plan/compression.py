"""Φ for the default approximation: the directions of a panel that the nearby data can see.

These are the canonical variates of the field at the knots against the observations around them,

    K_zy (K_yy + errors)⁻¹ K_yz φ = λ K_zz φ,

where λ is the share of a direction's variance that those observations explain. Unlike the leading
eigenvectors of K_zz they ignore detail that falls between the observations or under the noise.
"""

import numpy as np

from mralp._core.arrays import Floats, Integers
from mralp._core.canonical import variates
from mralp._plan.resolution import NEIGHBOURS, Nearest
from mralp._plan.rules import Rules
from mralp._solver.covariance import Covariance
from mralp._solver.walk import install_tiles


def compress(
    knots: Floats,
    knot_start: Integers,
    lookup: Nearest,
    covariance: Covariance,
    rules: Rules,
    threads: int,
) -> tuple[Integers, Floats]:
    """Each panel's rank, which may be zero, and the Φᵀ of all panels, one after another."""
    distance, neighbours, sites = lookup(knots, NEIGHBOURS)
    nearest = neighbours[:, 0].copy()
    # Data see little of a gap, yet predictions there need it: such a knot is its own neighbour.
    in_gap = np.flatnonzero(distance[:, 0] > rules.gap_depth * sites.scale[nearest])
    neighbours[in_gap, -1] = len(sites.points) + np.arange(len(in_gap))
    points = np.vstack([sites.points, knots[in_gap]])
    errors = np.r_[sites.error, sites.error[nearest[in_gap]]]
    install_tiles()
    rank, padded = variates(
        covariance.bind(),
        np.ascontiguousarray(knots.T),
        knot_start,
        np.ascontiguousarray(neighbours),
        np.ascontiguousarray(points),
        errors,
        covariance.variance,
        rules.tolerance,
        threads,
    )
    if (rank < 0).any():
        raise np.linalg.LinAlgError(
            "The covariance of some knots cannot be factorised. Use a larger nugget, a shorter "
            "length scale or a rougher kernel."
        )
    sizes = rank * np.diff(knot_start)
    return rank, padded[np.arange(padded.shape[1]) < sizes[:, None]]

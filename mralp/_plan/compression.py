"""Φ for the default approximation: the directions of a panel that the nearby data can see.

These are the canonical variates of the field at the knots against the observations around them,

    K_zy (K_yy + errors)⁻¹ K_yz φ = λ K_zz φ,

where λ is the share of a direction's variance that those observations explain. Unlike the leading
eigenvectors of K_zz they ignore detail that falls between the observations or under the noise.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mralp._core.arrays import Flags, Floats, Integers
from mralp._plan.resolution import NEIGHBOURS, Nearest
from mralp._plan.rules import Rules
from mralp._solver.covariance import Covariance

_CHUNK = 256  # panels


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

    def run(first: int) -> tuple[Integers, Floats]:
        start = knot_start[first : first + _CHUNK + 1, None]
        member = start[:-1] + np.arange(np.diff(start, axis=0).max())
        present = member < start[1:]
        member = np.minimum(member, start[1:] - 1)
        seen, fresh = _distinct(neighbours[member].reshape(len(member), -1))
        shares, directions = _canonical(
            covariance, knots[member], present, points[seen], fresh, errors[seen]
        )
        rank = (shares > rules.tolerance).sum(axis=1)
        kept = np.arange(member.shape[1]) < rank[:, None]
        directions = _uncorrelated(covariance, knots[member], present, directions, kept)
        return rank, directions[present[:, :, None] & kept[:, None, :]]

    with ThreadPoolExecutor(threads) as pool:
        ranks, blocks = zip(*pool.map(run, range(0, len(knot_start) - 1, _CHUNK)), strict=True)
    return np.concatenate(ranks), np.concatenate(blocks)


def _distinct(rows: Integers) -> tuple[Integers, Flags]:
    """Each row's distinct values, padded to one length, and which entries are no padding."""
    rows = np.sort(rows, axis=1)
    fresh = np.diff(rows, axis=1, prepend=-1) != 0
    order = np.argsort(~fresh, axis=1, kind="stable")[:, : fresh.sum(axis=1).max()]
    return np.take_along_axis(rows, order, 1), np.take_along_axis(fresh, order, 1)


def _canonical(
    covariance: Covariance,
    knots: Floats,
    real_knots: Flags,
    neighbours: Floats,
    real_neighbours: Flags,
    errors: Floats,
) -> tuple[Floats, Floats]:
    """λ in descending order, and orthonormal columns whose first j span the first j directions.

    Each argument is a stack over panels. Padding is cut off from everything else.
    """

    def padded(points: Floats, real: Flags, diagonal: Floats) -> Floats:
        matrix = covariance(points, points) * (real[:, :, None] & real[:, None, :])
        np.einsum("pii->pi", matrix)[:] += diagonal
        return matrix

    cross = covariance(neighbours, knots) * (real_neighbours[:, :, None] & real_knots[:, None, :])
    explained = cross.mT @ np.linalg.solve(padded(neighbours, real_neighbours, errors), cross)
    ridge = 1e-3 * errors.min(axis=1, keepdims=True) + 1e-12 * covariance.variance
    whitener = np.linalg.inv(np.linalg.cholesky(padded(knots, real_knots, ridge)))
    shares, vectors = np.linalg.eigh(whitener @ explained @ whitener.mT)
    return shares[:, ::-1], np.linalg.qr(whitener.mT @ vectors[:, :, ::-1])[0]


def _uncorrelated(
    covariance: Covariance, knots: Floats, real: Flags, directions: Floats, kept: Flags
) -> Floats:
    """The kept directions, turned within their span until the features are uncorrelated.

    The model stays the same. But in a smooth field each feature would otherwise be mostly the
    panel's mean, and the passes would lose their digits in taking slopes from the differences.
    """
    directions = directions * (real[:, :, None] & kept[:, None, :])
    features = directions.mT @ covariance(knots, knots) @ directions
    np.einsum("pii->pi", features)[:] -= covariance.variance * ~kept
    return directions @ np.linalg.eigh(features)[1][:, :, ::-1]

"""Φ for the default approximation: the directions of a panel that the nearby data can see.

These are the canonical variates of the field at the knots against the observations around them,

    K_zy (K_yy + errors)⁻¹ K_yz φ = λ K_zz φ,

where λ is the share of a direction's variance that those observations explain. Unlike the leading
eigenvectors of K_zz they ignore detail that falls between the observations or under the noise.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from mralp.engine.arrays import Floats, Integers
from mralp.engine.covariance import Covariance
from mralp.engine.resolution import Resolution

_WITNESSES = 4  # sites for each knot
_CHUNK = 256  # panels
_GAP_STRICTNESS = 0.02  # in a gap little is seen, but that little is all that a prediction has


def compress(
    knots: Floats,
    knot_start: Integers,
    resolution: Resolution,
    covariance: Covariance,
    tolerance: float,
    threads: int,
) -> tuple[Integers, Floats]:
    """Each panel's rank, which may be zero, and the Φᵀ of all panels, one after another."""
    distance, witnesses = resolution.nearest(knots, _WITNESSES)
    in_gap = distance[:, 0] > 1.5 * resolution.scale[witnesses[:, 0]]
    tolerances = tolerance * np.where(np.logical_or.reduceat(in_gap, knot_start[:-1]), _GAP_STRICTNESS, 1)

    def run(first: int) -> tuple[Integers, Floats]:
        start = knot_start[first : first + _CHUNK + 1, None]
        member = start[:-1] + np.arange(np.diff(start, axis=0).max())
        present, member = member < start[1:], np.minimum(member, start[1:] - 1)
        sites = witnesses[member].reshape(len(member), -1)
        shares, directions = _canonical(knots[member], present, sites, resolution, covariance)
        rank = np.minimum((shares > tolerances[first : first + _CHUNK, None]).sum(1), present.sum(1))
        kept = np.arange(member.shape[1]) < rank[:, None]
        return rank, directions[present[:, :, None] & kept[:, None, :]]

    with ThreadPoolExecutor(threads) as pool:
        ranks, blocks = zip(*pool.map(run, range(0, len(knot_start) - 1, _CHUNK)), strict=True)
    return np.concatenate(ranks), np.concatenate(blocks)


def _canonical(
    knots: Floats, present: np.ndarray, sites: Integers, resolution: Resolution, covariance: Covariance
) -> tuple[Floats, Floats]:
    """λ in descending order, and orthonormal columns whose first j span the first j directions.

    Panels are padded to one size; padding and repeated sites are cut off from everything else.
    """
    sites = np.sort(sites, axis=1)
    fresh = np.diff(sites, axis=1, prepend=-1) != 0
    order = np.argsort(~fresh, axis=1, kind="stable")[:, : fresh.sum(axis=1).max()]
    sites, fresh = np.take_along_axis(sites, order, 1), np.take_along_axis(fresh, order, 1)
    points, errors = resolution.sites[sites], resolution.error[sites]

    def padded(points: Floats, real: np.ndarray, diagonal: Floats) -> Floats:
        matrix = covariance(points, points) * (real[:, :, None] & real[:, None, :])
        np.einsum("pii->pi", matrix)[:] += diagonal
        return matrix

    cross = covariance(points, knots) * (fresh[:, :, None] & present[:, None, :])
    explained = cross.mT @ np.linalg.solve(padded(points, fresh, errors), cross)
    ridge = 1e-3 * errors.min(axis=1, keepdims=True) + 1e-12 * covariance.variance
    whitener = np.linalg.inv(np.linalg.cholesky(padded(knots, present, ridge)))
    shares, vectors = np.linalg.eigh(whitener @ explained @ whitener.mT)
    return shares[:, ::-1], np.linalg.qr(whitener.mT @ vectors[:, :, ::-1])[0]

"""Where the fit starts: a small sample that shows every scale, and a search on a coarse grid."""

import itertools

import numpy as np
from scipy.spatial import KDTree

from mralp.engine.arrays import Floats, Integers
from mralp.kernels import Kernel
from mralp.likelihood import Likelihood
from mralp.parameters import Values, can_rescale, covariance_at, rescaled

PILOT_SIZE = 600
_CLUSTER = 16
_NUGGET_RATIOS = (1e-4, 0.03, 0.5)
_LENGTH_SCALES = 7


def pilot_rows(points: Floats, seed: int) -> Integers:
    """Tight clusters, which show the nugget and the roughness, among scattered points."""
    if len(points) <= PILOT_SIZE:
        return np.arange(len(points))
    scattered = np.random.default_rng(seed).choice(len(points), PILOT_SIZE // 3, replace=False)
    centres = points[scattered[: 2 * PILOT_SIZE // 3 // _CLUSTER]]
    # Nudged, so that rounding does not decide between equally distant points of a grid.
    centres = centres + 1e-7 * np.ptp(points, axis=0) * np.sqrt(np.arange(2, 2 + points.shape[1]))
    search = KDTree(points, leafsize=256, balanced_tree=False, compact_nodes=False)
    return np.union1d(scattered, search.query(centres, _CLUSTER)[1])


def search_grid(
    pilot: Likelihood, kernel: Kernel, known: Values, free: tuple[str, ...], threads: int
) -> Values:
    """The best of a few guesses at the parameters that are not known."""
    sample = pilot.sample
    spread = float(np.mean(sample.residuals**2)) or 1.0
    sites = np.unique(sample.points, axis=0)
    lengths = np.ones(1)
    if len(sites) > 1:
        spacing = np.median(KDTree(sites).query(sites, [2])[0])
        lengths = np.geomspace(spacing, np.linalg.norm(np.ptp(sites, axis=0)), _LENGTH_SCALES)
    best, best_value = None, -np.inf
    tried: list[Values] = []
    for length, ratio in itertools.product(lengths, _NUGGET_RATIOS):
        variance = known.get("variance", spread / (1 + ratio))
        values = {"variance": variance, "length_scale": length, "nugget": ratio * variance} | known
        if values in tried:
            continue
        tried.append(values)
        covariance = covariance_at(kernel, values, sample.noise)
        try:
            found = pilot(covariance, threads, rescale=can_rescale(free, values, sample.noise))
        except np.linalg.LinAlgError:
            continue
        if found.values[0] > best_value:
            best, best_value = rescaled(values, found.scale), found.values[0]
    return best or tried[0]

"""How fine the detail is that the observations can see, anywhere in space."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mralp._core.arrays import Flags, Floats, Integers
from mralp._solver.covariance import Covariance, to_frame

NEIGHBOURS = 4
_SMALLEST_ERROR = 1e-10  # over the variance


def distinct_rows(points: Floats) -> tuple[Integers, Integers]:
    """The first row at each location, in order, and the number of rows there."""
    centred = points - points[0]
    key = to_frame(centred, np.pi ** -np.arange(points.shape[1])[None])[:, 0]
    order = np.argsort(key)
    tied = np.flatnonzero(np.diff(key[order]) == 0)
    suspects = np.sort(order[np.union1d(tied, tied + 1)])
    _, first, repeats = np.unique(points[suspects], axis=0, return_index=True, return_counts=True)
    counts = np.ones(len(points), np.intp)
    counts[suspects] = 0
    counts[suspects[first]] = repeats
    rows = np.flatnonzero(counts)
    return rows, counts[rows]


class Sites(NamedTuple):
    """Distinct locations, and what the data can see there."""

    points: Floats
    spacing: Floats
    scale: Floats  # the spacing, or the blur if that is larger
    error: Floats  # of all the observations within that scale together


# Gives the distances from points to their nearest sites (points x count), and rows of those sites.
Nearest = Callable[[Floats, int], tuple[Floats, Integers, Sites]]


class Resolution:
    """The sites of a set of points, their spacing, and the scale that noise blurs away.

    Where the field is smooth and the errors large, it takes many observations to see anything
    new. The blur is the distance at which the field's detail, seen by all the observations within
    it, amounts to `visibility` times the error variance.
    """

    def __init__(
        self, points: Floats, covariance: Covariance, error: float, visibility: float, threads: int
    ) -> None:
        self.rows, repeats = distinct_rows(points)
        points, lengths = points[self.rows], [term.length_scale for term in covariance.terms]
        self._search = KDTree(points, balanced_tree=False, compact_nodes=False)
        self._threads, spacing = threads, np.array([min(lengths)])
        if len(points) > 1:
            kth = [min(NEIGHBOURS + 1, len(points))]
            spacing = self._search.query(points, kth, workers=threads)[0][:, 0]
        spacing = np.maximum(spacing, 1e-12 * min(lengths))
        least = _SMALLEST_ERROR * covariance.variance
        errors = max(error, least) / repeats
        scales = np.geomspace(1e-9 * min(lengths), 2 * max(lengths), 100)
        signal = np.log(_detail(covariance, scales) * scales**2)
        blur = np.exp(np.interp(np.log(visibility * errors * spacing**2), signal, np.log(scales)))
        scale = np.maximum(spacing, blur)
        self.sites = Sites(
            points, spacing, scale, np.maximum(errors * (spacing / scale) ** 2, least)
        )
        self.fine_spacing = float(np.quantile(spacing, 0.1))

    def nearest(self, points: Floats, count: int) -> tuple[Floats, Integers, Sites]:
        ranks = 1 + np.arange(min(count, len(self.rows)))
        distance, site = self._search.query(points, ranks, workers=self._threads)
        return distance, site, self.sites


def typical_error(nugget: float, noise: Floats | None) -> float:
    """The error variance that a plan should be good for."""
    return nugget + (0.0 if noise is None else float(np.quantile(noise, 0.25)))


def scale_at(nearest: Nearest, points: Floats, growth: float) -> tuple[Floats, Flags]:
    """The scale at any points, and which of them are in a gap.

    There the scale grows by `growth` of the distance to the data.
    """
    distance, site, sites = nearest(points, NEIGHBOURS)
    reach, local, blur = distance[:, -1], sites.spacing[site[:, 0]], sites.scale[site[:, 0]]
    scale = np.minimum(reach, local + growth * (reach - local))
    return np.maximum(scale, np.where(blur > local, blur, 0.25 * local)), distance[:, 0] > blur


def unexplained(covariance: Covariance, error: float, spacing: float) -> float:
    """The share of an observation's variance that its neighbours at this spacing leave."""
    left = _detail(covariance, np.array([spacing]))[0] + error
    return float(left / covariance.variance)


def smoothness(covariance: Covariance) -> float:
    """About the ν of the Matérn kernel that is as smooth as the smoothest term, up to 4."""
    alone = (Covariance((replace(term, metric=np.eye(1)),)) for term in covariance.terms)
    details = (_detail(each, np.array([0.1, 0.2])) for each in alone)
    return max(float(np.log2(coarse / fine) / 2) for fine, coarse in details)


def _detail(covariance: Covariance, spacings: Floats) -> Floats:
    """The variance left at the middle of a row of four exact values, at each spacing."""
    row = np.array([-1.5, -0.5, 0.5, 1.5, 0.0])[None, :, None] * spacings[:, None, None]
    row = row * np.eye(covariance.dimensions)[0]
    matrix = covariance(row, row) + 3e-13 * covariance.variance * np.eye(5)
    return np.maximum.accumulate(np.linalg.cholesky(matrix)[:, -1, -1] ** 2)


def isotropic_frame(points: Floats, covariance: Covariance) -> Floats | None:
    """The coordinates in which the field is nearly isotropic, or None if it is so already.

    Each term counts by how much it varies between neighbouring points.
    """
    if not any(term.directional for term in covariance.terms):
        return None
    extent, dimensions = np.ptp(points, axis=0), covariance.dimensions
    step = np.linalg.norm(extent) / len(points) ** (1 / min(dimensions, 2))
    total = np.zeros((dimensions, dimensions))
    for term in covariance.terms:
        steps = np.vstack([np.zeros(dimensions), np.diag(extent * step / (extent.max() or 1))])
        change = term.variance - Covariance((term,))(steps[:1], steps[1:]).mean()
        shape = term.metric * term.length_scale
        total += (change + 1e-12 * term.variance) * shape.T @ shape
    # A triangular root keeps the last axis, and so the rows of a grid, along the cuts.
    root = np.linalg.cholesky(total).T
    return root / np.exp(np.log(np.diag(root)).mean())

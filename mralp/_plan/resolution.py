"""How fine the detail is that the observations can see, anywhere in space."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mralp._core.arrays import Flags, Floats, Integers
from mralp._plan.rules import Rules
from mralp._solver.covariance import Covariance, to_frame
from mralp._solver.neighbours.search import distances_to_others

NEIGHBOURS = 4
_SMALLEST_ERROR = 1e-10  # over the variance
_PRECISE_ENOUGH = 1e-4  # a smaller share tells no more about the neighbourhood
_LINE = 2.3  # three times as many neighbours reach 3 times as far on a line, and 1.4 in a volume
MOST_DIMENSIONS = 4  # of a tree with more than one leaf
_IDLE = 0.01  # the data's extent along an axis, over their diagonal
_NEGLIGIBLE = 1e-30  # a correlation. Knots in the far field still sharpen extrapolation a little

Errors = float | Floats  # one error variance, or one for each row


def distinct_rows(points: Floats) -> tuple[Integers, Integers]:
    """The first row at each location, in order, and the number of rows there."""
    suspects = may_repeat(points)
    _, first, repeats = np.unique(points[suspects], axis=0, return_index=True, return_counts=True)
    counts = np.ones(len(points), np.intp)
    counts[suspects] = 0
    counts[suspects[first]] = repeats
    rows = np.flatnonzero(counts)
    return rows, counts[rows]


def places_of(points: Floats) -> tuple[Integers, Integers]:
    """The rows, location by location, and the number of rows at each."""
    suspects = may_repeat(points)
    others = np.delete(np.arange(len(points)), suspects)
    suspects = suspects[np.lexsort(points[suspects].T)]
    moves = np.flatnonzero(np.diff(points[suspects], axis=0, prepend=np.nan).any(axis=1))
    counts = np.r_[np.ones(len(others), np.intp), np.diff(moves, append=len(suspects))]
    return np.r_[others, suspects], counts


def may_repeat(points: Floats) -> Integers:
    """The rows that share a location, and perhaps a few others."""
    centred = points - points[0]
    key = to_frame(centred, np.pi ** -np.arange(points.shape[1])[None])[:, 0]
    order = np.argsort(key)
    tied = np.flatnonzero(np.diff(key[order]) == 0)
    return np.sort(order[np.union1d(tied, tied + 1)])


class Sites(NamedTuple):
    """Distinct locations, and what the data can see there."""

    points: Floats
    spacing: Floats
    scale: Floats  # the spacing, or the blur if that is larger
    error: Floats  # of all the observations within that scale together
    on_line: Flags  # in a volume, whether the sites around it lie along a line


# Gives the distances from points to their nearest sites (points x count), and rows of those sites.
Nearest = Callable[[Floats, int], tuple[Floats, Integers, Sites]]


class Resolution:
    """The sites of a set of points, their spacing, and the scale that noise blurs away.

    Where the field is smooth and the errors large, it takes many observations to see anything
    new. The blur is the distance at which the field's detail, seen by all the observations within
    it, amounts to `visibility` times the error variance.
    """

    def __init__(
        self,
        points: Floats,
        covariance: Covariance,
        errors: Errors,
        rules: Rules,
        threads: int,
    ) -> None:
        size = len(points)
        self.rows, repeats = distinct_rows(points)
        points = points[self.rows]
        lengths = [term.length_scale for term in covariance.outline.terms]
        self._search = KDTree(points, balanced_tree=False, compact_nodes=False)
        self._threads = threads
        spacing = np.array([min(lengths)])
        on_line = np.zeros(len(points), bool)
        if len(points) > 1:
            counts = [NEIGHBOURS, 3 * NEIGHBOURS] if rules.solid else [NEIGHBOURS]
            distances = distances_to_others(points, counts, threads)
            spacing = distances[:, 0]
            on_line = distances[:, -1] > _LINE * distances[:, 0]
        spacing = np.clip(spacing, 1e-12 * min(lengths), 3 * horizon(covariance))
        least = _SMALLEST_ERROR * covariance.variance
        errors = np.maximum(np.broadcast_to(errors, size)[self.rows], least) / repeats
        # Logarithms are of pure numbers, so that their rounding does not depend on the units.
        unit = min(lengths)
        variance = covariance.variance
        scales = np.geomspace(1e-9, 2 * max(lengths) / unit, 100)
        signal = np.log(detail_at(covariance, unit * scales) / variance * scales**2)
        visible = np.log(rules.visibility * errors / variance * (spacing / unit) ** 2)
        blur = unit * np.exp(np.interp(visible, signal, np.log(scales)))
        scale = np.maximum(spacing, blur)
        together = np.maximum(errors * (spacing / scale) ** 2, least)
        self.sites = Sites(points, spacing, scale, together, on_line)
        self.fine_spacing = float(np.quantile(spacing, 0.1))

    def nearest(self, points: Floats, count: int) -> tuple[Floats, Integers, Sites]:
        ranks = 1 + np.arange(min(count, len(self.rows)))
        distance, site = self._search.query(points, ranks, workers=self._threads)
        return distance, site, self.sites


def planning_errors(errors: Floats, variance: float) -> Floats:
    """The error variances that a plan should be good for.

    Knots serve a neighbourhood, so a noisy row counts as no worse than the precise ones that may be
    around it: the lower quartile, or the error that gives the rows' mean precision if that is less.
    """
    harmonic = 1 / np.mean(1 / np.maximum(errors, _PRECISE_ENOUGH * variance))
    return np.minimum(errors, min(np.quantile(errors, 0.25), harmonic))


def horizon(covariance: Covariance) -> float:
    """The distance beyond which the field says next to nothing, in any direction."""
    lengths = [
        1 / np.linalg.svd(term.metric, compute_uv=False) for term in covariance.outline.terms
    ]
    distances = np.geomspace(np.min(lengths), 1e3 * np.max(lengths), 80)
    lags = np.multiply.outer(distances, np.eye(covariance.dimensions))
    correlations = abs(covariance(0 * lags[:, :1], lags)).max(axis=(1, 2)) / covariance.variance
    return float(distances[correlations > _NEGLIGIBLE].max(initial=distances[0]))


def bulk_extent(points: Floats) -> Floats:
    """The sides of the box around the points, but for a few strays."""
    some = points[:: len(points) // 5000 | 1]
    lower, upper = np.quantile(some, [0.01, 0.99], axis=0)
    return np.where(upper > lower, np.minimum(2 * (upper - lower), np.ptp(some, axis=0)), 0.0)


def even_spacing(points: Floats, rows: int, frame: Floats | None) -> float:
    """Between so many rows, if they were spread evenly over the points' box, in a plane."""
    some = points[:: len(points) // 5000 | 1]
    sides = bulk_extent(to_frame(some, frame))
    sides = np.sort(sides[sides > 0])[-2:] if sides.any() else np.ones(1)
    return float((sides.prod() / rows) ** (1 / len(sides)))


class Surroundings(NamedTuple):
    scale: Floats
    in_gap: Flags
    distance: Floats  # from the data
    near_line: Flags


def surroundings(nearest: Nearest, points: Floats, growth: float) -> Surroundings:
    """Of any points. In a gap the scale grows by `growth` of the distance to the data."""
    distance, site, sites = nearest(points, NEIGHBOURS)
    reach = distance[:, -1]
    local = sites.spacing[site[:, 0]]
    blur = sites.scale[site[:, 0]]
    scale = np.minimum(reach, local + growth * (reach - local))
    scale = np.maximum(scale, np.where(blur > local, blur, 0.25 * local))
    return Surroundings(scale, distance[:, 0] > blur, distance[:, 0], sites.on_line[site[:, 0]])


def unexplained(covariance: Covariance, error: float, spacing: float) -> float:
    """The share of an observation's variance that its neighbours at this spacing leave."""
    left = detail_at(covariance, np.array([spacing]))[0] + error
    return float(left / covariance.variance)


def smoothness(covariance: Covariance) -> float:
    """About the ν of the Matérn kernel that is as smooth as the smoothest term, up to 4."""
    alone = (Covariance((replace(term, metric=np.eye(1)),)) for term in covariance.terms)
    details = (detail_at(each, np.array([0.1, 0.2])) for each in alone)
    return max(float(np.log2(coarse / fine) / 2) for fine, coarse in details)


def detail_at(covariance: Covariance, spacings: Floats) -> Floats:
    """The variance left at the middle of a row of four exact values, at each spacing."""
    row = np.array([-1.5, -0.5, 0.5, 1.5, 0.0])[None, :, None] * spacings[:, None, None]
    row = row * np.eye(covariance.dimensions)[0]
    matrix = covariance(row, row) + 3e-13 * covariance.variance * np.eye(5)
    return np.maximum.accumulate(np.linalg.cholesky(matrix)[:, -1, -1] ** 2)


def isotropic_frame(points: Floats, covariance: Covariance) -> Floats | None:
    """The coordinates in which the field is nearly isotropic, or None if it is so already.

    Each term counts by how much it varies between neighbouring points.
    """
    covariance = covariance.outline
    if not any(term.directional for term in covariance.terms):
        return None
    extent = bulk_extent(points)
    dimensions = covariance.dimensions
    step = np.linalg.norm(extent) / len(points) ** (1 / min(dimensions, 2))
    total = np.zeros((dimensions, dimensions))
    for term in covariance.terms:
        steps = np.vstack([np.zeros(dimensions), np.diag(extent * step / (extent.max() or 1))])
        change = term.variance - Covariance((term,))(steps[:1], steps[1:]).mean()
        shape = term.metric * term.length_scale
        total += (change + 1e-12 * term.variance) * shape.T @ shape
    if dimensions > MOST_DIMENSIONS:  # some may be idle, and how idle they are changes no neighbour
        diagonal = total.diagonal() @ extent**2
        total += np.diag(_IDLE**2 * diagonal / np.where(extent > 0, extent, np.inf) ** 2)
    # A triangular root keeps the last axis, and so the rows of a grid, along the cuts.
    root = np.linalg.cholesky(total).T
    return root / np.exp(np.log(np.diag(root)).mean())


def distortion(frame: Floats | None, other: Floats | None) -> float:
    """The logarithm of how much one frame stretches a direction against another."""
    if frame is None or other is None:
        return 0.0 if frame is other else math.inf
    return math.log(np.linalg.cond(frame @ np.linalg.inv(other)))


def bulk_box(points: Floats) -> tuple[Floats, Floats]:
    """The corners of the box around the points, less a few strays far from all the others."""
    lower, upper = np.quantile(points, [0.005, 0.995], axis=0, method="nearest")
    inside = (abs(points - (lower + upper) / 2) <= upper - lower).all(axis=1)
    return points[inside].min(axis=0), points[inside].max(axis=0)

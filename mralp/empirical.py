"""The empirical variogram."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from mralp import _checks as checks
from mralp._core.arrays import Flags, Floats, Integers
from mralp._data.columns import Layout


class Variogram(NamedTuple):
    """An empirical variogram, with one entry for each bin that has pairs.

    Attributes
    ----------
    distance : ndarray
        The mean distance of the bin's pairs.
    semivariance : ndarray
        Half their mean squared difference.
    pairs : ndarray
        How many were used.
    """

    distance: Floats
    semivariance: Floats
    pairs: Integers


def variogram(
    X: ArrayLike,
    y: ArrayLike,
    *,
    bins: int | ArrayLike = 15,
    max_distance: float | None = None,
    max_pairs: int = 300_000,
    lonlat: bool = False,
    random_state: Any = 0,
    angle: float | None = None,
    tolerance: float = 22.5,
) -> Variogram:
    """Matheron's estimate of the variogram of y, over all directions or along one.

    Parameters
    ----------
    X : array-like of shape (n, coordinates)
        The points.
    y : array-like of shape (n,)
        The values.
    bins : int or array-like, default 15
        A count of equal bins, or their edges. A bin includes its upper edge.
    max_distance : float, optional
        Where equal bins end; a third of the diagonal of the data by default.
    max_pairs : int, default 300_000
        Where more than about this many pairs lie within a bin's upper edge, it takes the pairs
        of a random sample of the points. So short distances are as well served as long ones, at
        any size.
    lonlat : bool, default False
        The first two columns are longitude and latitude, and distances are chords in km.
    random_state : int, Generator, RandomState or None, default 0
        Seeds those samples.
    angle : float, optional
        Take only pairs along this direction, in degrees from the first coordinate towards the
        second. On the globe, 0 is east and 90 is north.
    tolerance : float, default 22.5
        How many degrees a pair may be off that direction.

    Returns
    -------
    Variogram
        The tuple (distance, semivariance, pairs).

    Examples
    --------
    >>> import mralp
    >>> mralp.variogram([[0], [1], [2], [3]], [0, 2, 4, 6], bins=[0, 1, 2]).semivariance
    array([2., 8.])
    """
    layout = Layout.of(X, None, lonlat)
    points = layout.read(X).points
    chosen = None
    values = checks.vector("y", y, len(points))
    rng = np.random.default_rng(checks.seed(random_state))
    edges = _edges(points, bins, max_distance)
    if angle is not None:
        if not checks.number("tolerance", tolerance) <= 90 or len(layout.coordinates) < 2:
            raise ValueError(
                "A direction needs two coordinates, and a tolerance of at most 90 degrees."
            )
        chosen = Sector.of(layout, points, float(checks.numbers("angle", angle)), tolerance)
    return binned(points, values, edges, checks.count("max_pairs", max_pairs), rng, sector=chosen)


class Sector(NamedTuple):
    """The pairs that lie along a direction."""

    places: Floats
    in_degrees: bool
    angle: float
    tolerance: float

    @staticmethod
    def of(layout: Layout, points: Floats, angle: float, tolerance: float) -> "Sector":
        return Sector(layout.coordinates_of(points), layout.globe is not None, angle, tolerance)

    def holds(self, a: Integers, b: Integers) -> Flags:
        lags = self.places[a] - self.places[b]
        if self.in_degrees:
            girth = np.cos(np.radians(self.places[a, 1] + self.places[b, 1]) / 2)
            lags = np.c_[((lags[:, 0] + 180) % 360 - 180) * girth, lags[:, 1]]
        along = lags[:, :2] @ [np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))]
        least = np.linalg.norm(lags, axis=1) * (np.cos(np.radians(self.tolerance)) - 1e-12)
        return np.asarray(abs(along) >= least)


def _edges(points: Floats, bins: Any, max_distance: float | None) -> Floats:
    if np.ndim(bins) == 0:
        reach = np.linalg.norm(np.ptp(points, axis=0)) / 3 or 1.0
        reach = reach if max_distance is None else checks.number("max_distance", max_distance)
        return np.linspace(0, reach, checks.count("bins", bins) + 1)
    edges = checks.numbers("bins", bins)
    if edges.ndim != 1 or len(edges) < 2 or edges[0] < 0 or (np.diff(edges) <= 0).any():
        raise ValueError(
            f"bins must be a count, or distances that rise from 0 or more; got {bins}."
        )
    if max_distance is not None:
        raise ValueError("The edges in bins already say how far to go; leave max_distance out.")
    return edges


def binned(
    points: Floats,
    values: Floats,
    edges: Floats,
    max_pairs: int,
    rng: np.random.Generator,
    excess: Floats | float = 0.0,
    sector: Sector | None = None,
) -> Variogram:
    """`excess` is error variance of each row that the semivariances should leave out."""
    excesses = np.broadcast_to(excess, len(points))

    def of_pair(a: Integers, b: Integers) -> Floats:
        halves = ((values[a] - values[b]) ** 2 - excesses[a] - excesses[b]) / 2
        return np.asarray(
            halves if sector is None else np.where(sector.holds(a, b), halves, np.nan)
        )

    pairs = pairs_in_bins(points, edges, max_pairs, rng)
    return averaged_in_bins((distance, of_pair(a, b)) for a, b, distance in pairs)


def averaged_in_bins(bins: Iterable[tuple[Floats, Floats]]) -> Variogram:
    """From the distance and the semivariance of each pair, which is NaN if it does not count."""
    per_bin = []
    for distance, semivariance in bins:
        counts = ~np.isnan(semivariance)
        if counts.any():
            per_bin.append((distance[counts].mean(), semivariance[counts].mean(), counts.sum()))
    distances, semivariances, pairs = np.reshape(per_bin, (-1, 3)).T
    return Variogram(distances, semivariances, pairs.astype(np.intp))


def pairs_in_bins(
    points: Floats,
    edges: Floats,
    max_pairs: int,
    rng: np.random.Generator,
    others: Floats | None = None,
) -> Iterator[tuple[Integers, Integers, Floats]]:
    """Bin by bin, the numbers of both ends and their distance. The second may be of `others`."""
    order = rng.permutation(len(points))
    first = points[order]
    other_order = order if others is None else rng.permutation(len(others))
    second = first if others is None else others[other_order]
    most = max(len(first), len(second))

    def within(reach: float, size: int) -> tuple[Integers, Integers]:
        tree = KDTree(first[:size])
        if others is None:
            a, b = tree.query_pairs(reach, output_type="ndarray").T
            return a, b
        near = tree.sparse_distance_matrix(KDTree(second[:size]), reach, output_type="ndarray")
        return near["i"], near["j"]

    # On a grid many pairs lie on an edge, and rounding must not choose their bin.
    slack = min(1e-9 * edges[-1] + 1e-14 * abs(points).max(), 1e-3 * np.diff(edges).min())
    for lower, upper in pairwise(np.where(edges > 0, edges + slack, 0)):
        # Grow the sample until it has enough pairs; their number goes with the square of its size.
        size = min(most, int((2 * max_pairs) ** 0.5) + 1)
        while True:
            a, b = within(upper, size)
            if size == most or len(a) > max_pairs / 2:
                break
            size = min(most, int(size * (max_pairs / (len(a) + 100)) ** 0.5) + size // 4 + 1)
        distance = np.linalg.norm(first[a] - second[b], axis=1)
        inside = (distance > lower) | (lower == 0)
        yield order[a[inside]], other_order[b[inside]], distance[inside]

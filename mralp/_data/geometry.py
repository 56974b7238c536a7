"""Sets of points as places: their chart, their hull, the gaps between them, and thinning."""

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from mralp._core.arrays import Floats, Integers
from mralp._plan.resolution import bulk_box

_PROBES = 2000  # targets
_HULL_ROWS = 20_000


def chart(points: Floats, on_sphere: bool) -> Floats:
    """The one or two coordinates of a map. On the sphere they are angles from the data's centre."""
    if not on_sphere:
        return points[:, :2]
    east, north, up = points.T[:3]
    return np.c_[np.arctan2(east, up), np.arctan2(north, np.hypot(east, up))]


def hull_targets(
    points: Floats, on_sphere: bool, rng: np.random.Generator, count: int = _PROBES
) -> Floats:
    """Spread evenly over the hull of the map. Any further coordinate is that of a random row."""
    places = chart(points[:: len(points) // _HULL_ROWS | 1], on_sphere)
    targets = _fill_hull(places, rng, count)
    others = _fill_hull(places, rng.spawn(1)[0], count)
    if _are_nearer(targets, others, np.vstack([places, chart(points[:count], on_sphere)])):
        targets = others  # the user drew the places with the same seed
    if on_sphere:
        girth = np.cos(targets[:, 1])
        around, up = targets[girth.max() * rng.random(len(targets)) <= girth].T
        unit = np.c_[np.cos(up) * np.sin(around), np.sin(up), np.cos(up) * np.cos(around)]
        targets = np.linalg.norm(points[0, :3]) * unit
    targets = targets[:count]
    return np.c_[targets, points[rng.integers(len(points), size=len(targets)), targets.shape[1] :]]


def _are_nearer(targets: Floats, others: Floats, places: Floats) -> bool:
    """Than the others, beyond chance: twice as many are as near as the others' nearest 5%."""
    search = search_in(places)
    mine, theirs = (search.query(each[:_PROBES])[0] for each in (targets, others))
    return bool((mine < np.quantile(theirs, 0.05)).mean() > 0.1)


def _fill_hull(places: Floats, rng: np.random.Generator, count: int) -> Floats:
    lower, upper = bulk_box(places)
    corners = places[((places >= lower) & (places <= upper)).all(axis=1)]
    sides = np.where(upper > lower, upper - lower, 1)
    scattered = rng.random((3 * count, len(lower))) * (upper > lower)
    try:
        faces = ConvexHull((corners - lower) / sides).equations
    except (QhullError, ValueError):  # the places lie on a line
        ends = corners[np.lexsort(corners.T)[[0, -1]]]
        return np.asarray(ends[0] + rng.random((count, 1)) * (ends[1] - ends[0]))
    inside = (scattered @ faces[:, :2].T + faces[:, 2] <= 0).all(axis=1)
    return np.vstack([lower + sides * scattered[inside], corners[:1]])


def search_in(points: Floats) -> KDTree:
    """Quick to build, for few queries."""
    return KDTree(points, leafsize=32, compact_nodes=False, balanced_tree=False)


def nearest_distances(points: Floats, targets: Floats) -> Floats:
    return np.asarray(search_in(points).query(targets)[0])


def gaps_at(points: Floats, targets: Floats) -> Floats:
    """The distances from the points of enough of the targets."""
    some = np.random.default_rng(0).permutation(len(targets))[: 5 * _PROBES]
    return nearest_distances(points, targets[some])


def cells_of(points: Floats, side: float) -> Integers:
    """The number of each point's cube, counted over the cubes that have points."""
    cubes = np.minimum((points - points.min(axis=0)) / side, 2.0**62).astype(np.uint64)
    mixers = np.random.default_rng(0).integers(2**63, size=points.shape[1], dtype=np.uint64)
    return np.asarray(np.unique(cubes @ (mixers | np.uint64(1)), return_inverse=True)[1])


def thinned(points: Floats, side: float, most: int, rng: np.random.Generator) -> Integers:
    """A random row of each cube, where the cubes grow until there are few enough."""
    order = rng.permutation(len(points))[: 100 * most]
    side = max(side, 1e-12 * float(np.ptp(points, axis=0).max()), 1e-300)
    while len(rows := order[np.unique(cells_of(points[order], side), True)[1]]) > most:
        side *= max(1.1, (len(rows) / most) ** 0.5)
        order = rows
    return np.sort(rows)

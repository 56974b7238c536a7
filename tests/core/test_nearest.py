"""The compiled searches and the max-min order, against all the distances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist, pdist

from mralp._core import neighbours
from mralp._core.kdtree import KDTree
from mralp._core.nearest import RankedTree
from mralp._solver.neighbours.plan import consecutive_groups
from mralp._solver.neighbours.search import (
    Election,
    Search,
    distances_to_others,
    max_min_separations,
)

rng = np.random.default_rng(0)
LAYOUTS = {
    "one point": np.zeros((1, 2)),
    "line": rng.random((300, 1)),
    "plane": rng.random((1000, 2)),
    "grid": np.indices((9, 10, 11)).reshape(3, -1).T.astype(float),
    "repeats": rng.random((20, 2))[rng.integers(20, size=500)],
    "stray": np.r_[rng.random((400, 2)), [[1e9, 0]]],
    "five": rng.random((600, 5)),
}
every_layout = pytest.mark.parametrize("points", LAYOUTS.values(), ids=LAYOUTS)


def nearest_squares(points, is_allowed, count):
    squares = np.where(is_allowed, cdist(points, points, "sqeuclidean"), np.inf)
    return np.sort(np.pad(squares, [(0, 0), (0, count)], constant_values=np.inf))[:, :count]


def squares_to(points, near):
    return np.where(near < 0, np.inf, ((points[near] - points[:, None]) ** 2).sum(axis=2))


@every_layout
@pytest.mark.parametrize("count", [1, 70])
def test_the_nearest_of_a_lower_rank(points, count):
    rank = np.random.default_rng(1).permutation(len(points))
    near, squares = Search(points, rank).nearest(points, rank, count, 2)
    assert_allclose(squares, nearest_squares(points, rank < rank[:, None], count))
    assert_allclose(squares_to(points, near), squares)
    assert (rank[near] < rank[:, None])[near >= 0].all()


@every_layout
@pytest.mark.parametrize("later_too", [False, True])
def test_a_few_neighbours_of_the_points_themselves(points, later_too):
    size = len(points)
    rank = np.random.default_rng(1).permutation(size)
    tree = KDTree(points, 16, 2)
    members = neighbours.earlier(RankedTree(tree, rank), np.arange(size), 12, later_too, size, 2)
    points, rank = points[tree.order], rank[tree.order]
    is_allowed = rank != rank[:, None] if later_too else rank < rank[:, None]
    assert members[:, -1].tolist() == list(range(size))
    assert_allclose(squares_to(points, members[:, -2::-1]), nearest_squares(points, is_allowed, 12))


@pytest.mark.parametrize("size", [2, 7, 1000])
def test_the_distances_to_the_fourth_and_twelfth_other_point(size):
    points = LAYOUTS["plane"][:size]
    expected = np.sort(cdist(points, points))[:, np.minimum([4, 12], size - 1)]
    assert_allclose(distances_to_others(points, [4, 12], 2), expected)


def test_in_max_min_order_the_first_points_are_farther_apart_than_any_other_is_from_them():
    points = LAYOUTS["plane"]
    tree = KDTree(points, 16, 1)
    ordered = points[tree.order[np.argsort(-max_min_separations(tree, 1))]]
    for count in (5, 50, 500):
        first, rest = np.split(ordered, [count])
        assert pdist(first).min() >= cdist(rest, first).min(axis=1).max()


@pytest.mark.parametrize("stray", [0, 1e9])
def test_a_group_elects_the_nearest_earlier_point_of_each_member(stray):
    points = np.random.default_rng(2).random((600, 3))
    points[0, 0] += stray
    groups = consecutive_groups(600, 8)
    for own, given in zip(groups[1:], Election(points, 8, 1)(groups, 32)[1:], strict=True):
        assert given.max() < own[0]
        assert len(set(given[given >= 0])) == min(32, own[0])
        assert set(cdist(points[own], points[: own[0]]).argmin(axis=1)) <= set(given)

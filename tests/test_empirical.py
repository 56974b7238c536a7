import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

import mralp
from tests.support import wavy


def all_pairs(X, y, edges):
    distance, halves = pdist(X), pdist(y[:, None], "sqeuclidean") / 2
    sums = [np.histogram(distance, edges, weights=w)[0] for w in (distance, halves, None)]
    return sums[0] / sums[2], sums[1] / sums[2], sums[2]


def test_small_data_use_every_pair():
    X, y = wavy(300)
    found = mralp.variogram(X, y, bins=6, max_distance=0.6)
    assert_allclose(found, all_pairs(X, y, np.linspace(0, 0.6, 7)))


def test_sampled_pairs_serve_short_and_long_distances():
    X, y = wavy(4000)
    edges = [0, 0.003, 0.05, 0.2, 0.5]
    found, expected = mralp.variogram(X, y, bins=edges, max_pairs=100_000), all_pairs(X, y, edges)
    assert_allclose(found[:2], expected[:2], rtol=0.1)
    assert found.pairs[0] == expected[2][0]
    assert found.pairs[-1] < expected[2][-1] / 10


def test_degrees_and_empty_bins():
    found = mralp.variogram([[0, 0], [180, 0]], [1, 3], bins=[0, 1, 13_000], lonlat=True)
    assert_allclose(found, [[12_742], [2], [1]])
    assert_array_equal(mralp.variogram([[0, 0]], [1]).pairs, [])


@pytest.mark.parametrize(("unit", "origin"), [(1e-3, 0), (0.7, 0), (1e-3, 5e6), (1 / 3, -4e5)])
def test_pairs_on_an_edge_do_not_depend_on_the_unit(unit, origin):
    metres = np.indices((20, 20)).reshape(2, -1).T * 100.0
    found = mralp.variogram(origin + unit * metres, metres[:, 0], bins=5, max_distance=500 * unit)
    assert found.pairs[0] == 2 * 20 * 19
    assert list(found.pairs) == list(
        mralp.variogram(metres, metres[:, 0], bins=5, max_distance=500).pairs
    )


@pytest.mark.parametrize("angle", [0, 60, 135])
def test_a_direction_equals_the_sum_over_its_pairs(angle):
    rng = np.random.default_rng(0)
    X, y = rng.random((150, 2)), rng.standard_normal(150)
    a, b = np.triu_indices(150, 1)
    lags = X[a] - X[b]
    off = (np.degrees(np.arctan2(lags[:, 1], lags[:, 0])) - angle + 90) % 180 - 90
    kept = (abs(off) <= 15) & (np.hypot(*lags.T) <= 0.3)
    found = mralp.variogram(X, y, bins=[0, 0.3], angle=angle, tolerance=15)
    assert found.pairs[0] == kept.sum()
    assert found.semivariance[0] == pytest.approx(np.mean((y[a] - y[b])[kept] ** 2) / 2)


def test_directions_on_the_globe_are_by_the_compass():
    X = np.random.default_rng(0).uniform([170, 55], [190, 65], (400, 2))
    east, north = (
        mralp.variogram(
            X, X[:, 1], bins=[0, 100], lonlat=True, angle=angle, tolerance=10
        ).semivariance[0]
        for angle in (0, 90)
    )
    assert east < 0.02 * north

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

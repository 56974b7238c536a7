import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from tests.support import assert_gradient_matches, given

RNG = np.random.default_rng(0)
WORLD = np.c_[RNG.uniform(-180, 180, 1500), np.degrees(np.arcsin(RNG.uniform(-1, 1, 1500)))]
PACIFIC = np.c_[(RNG.uniform(170, 190, 1500) + 180) % 360 - 180, RNG.uniform(-10, 10, 1500)]
ARCTIC = np.r_[np.c_[WORLD[2:, 0], RNG.uniform(80, 90, 1498)], [[0, 90], [77, 90]]]
y = RNG.standard_normal(1500)
KERNEL = mralp.Exponential(variance=1, length_scale=900)


def chords(points):
    lon, lat = np.radians(points.T[:2])
    halves = [np.sin(np.subtract.outer(x, x) / 2) ** 2 for x in (lon, lat)]
    return 2 * 6371 * np.sqrt(halves[1] + np.outer(np.cos(lat), np.cos(lat)) * halves[0])


def test_distance_is_the_chord_in_km():
    found = given(WORLD[:200], y[:200], KERNEL, lonlat=True).covariance(WORLD[:200])
    assert_allclose(found, np.exp(-chords(WORLD[:200]) / 900), atol=1e-10)


@pytest.mark.parametrize("points", [WORLD, PACIFIC, ARCTIC], ids=["world", "date line", "pole"])
def test_every_convention_for_longitude_gives_the_same_answer(points):
    model = given(points, y, KERNEL, lonlat=True, trend="linear")
    for start in (0, 20):
        moved = np.c_[(points[:, 0] - start) % 360 + start, points[:, 1]]
        other = given(moved, y, KERNEL, lonlat=True, trend="linear")
        assert other.log_likelihood_ == pytest.approx(model.log_likelihood_, abs=1e-6)
        assert_allclose(other.predict(points[:50]), model.predict(moved[:50]), atol=1e-8)


def test_a_regional_trend_is_per_degree():
    points = np.c_[PACIFIC[:, 0] % 360, PACIFIC[:, 1]]
    model = given(points, 3 + points @ [0.5, -2], KERNEL, lonlat=True, trend="linear")
    assert_allclose(model.coef_, [3, 0.5, -2], atol=1e-7)


def test_time_and_covariates():
    time, depth = RNG.uniform(0, 30, (2, 1500))
    X, kernel = np.c_[depth, WORLD, time], mralp.Exponential(variance=1, length_scale=(900, 20))
    settings = {"lonlat": True, "coords": [1, 2, 3]}
    exact = given(X, y + 2 * depth, kernel, approximation="exact", **settings)
    h = np.hypot(chords(WORLD) / 900, np.subtract.outer(time, time) / 20)
    assert_allclose(exact.covariance(X), np.exp(-h), atol=1e-10)
    model = given(X, y + 2 * depth, kernel, **settings)
    assert model.coef_[1] == pytest.approx(2, abs=0.01)
    assert_gradient_matches(model)


def test_swapped_columns():
    with pytest.raises(ValueError, match=r"swapped.*projected"):
        given(WORLD[:, ::-1], y, KERNEL, lonlat=True)

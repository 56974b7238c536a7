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


def zonal_distance(points, east, north):
    """Chords whose share along the Earth's axis has a length scale of its own."""
    height = 6371 * np.sin(np.radians(points[:, 1]))
    along = np.subtract.outer(height, height) ** 2
    return np.sqrt(np.maximum(chords(points) ** 2 - along, 0) / east**2 + along / north**2)


@pytest.mark.parametrize("points", [WORLD, WORLD[WORLD[:, 1] > 20]], ids=["world", "north"])
@pytest.mark.parametrize("kind", ["axes", "zonal"])
def test_east_west_against_north_south(points, kind):
    points = points[:300]
    kernel = mralp.Exponential(variance=1, length_scale=(3000, 700), anisotropy=kind)
    model = given(points, y[:300], kernel, lonlat=True)
    assert_allclose(model.covariance(points), np.exp(-zonal_distance(points, 3000, 700)), atol=1e-9)
    assert_gradient_matches(model)
    assert "8987 km by 2097" in str(model.summary())


def test_zonal_with_time_and_saved(tmp_path):
    time = RNG.uniform(0, 30, 1500)
    X = np.c_[WORLD, time]
    kernel = mralp.Exponential(variance=1, length_scale=(3000, 700, 20), anisotropy="zonal")
    h = np.hypot(zonal_distance(WORLD, 3000, 700), np.subtract.outer(time, time) / 20)
    exact = given(X, y, kernel, lonlat=True, approximation="exact")
    assert_allclose(exact.covariance(X), np.exp(-h), atol=1e-9)
    model = given(X, y, kernel, lonlat=True)
    assert_gradient_matches(model)
    model.save(tmp_path / "model")
    assert_allclose(mralp.load(tmp_path / "model").predict(X[:20]), model.predict(X[:20]))
    with pytest.raises(ValueError, match='unless anisotropy="zonal"'):
        given(X, y, mralp.Exponential(length_scale=(3000, 700, 20)), lonlat=True)


def test_a_direction_in_a_region_is_that_of_the_local_map():
    points = np.array([179.9, 60]) + RNG.uniform(-0.2, 0.2, (200, 2))
    local = np.radians(points - points.mean(axis=0)) * 6371 * [0.5, 1]
    kernel = mralp.Matern(variance=1, length_scale=(20, 4), angle=30)
    model = given(points, y[:200], kernel, lonlat=True)
    assert_allclose(
        model.covariance(points), given(local, y[:200], kernel).covariance(local), atol=0.01
    )
    assert_gradient_matches(model)
    with pytest.raises(ValueError, match='Use "zonal"'):
        given(WORLD, y, kernel, lonlat=True)


@pytest.mark.parametrize(
    ("points", "shape"),
    [
        (WORLD, {"length_scale": (5000, 1000), "anisotropy": "zonal"}),
        (PACIFIC * [1, 2] + [0, 40], {"length_scale": (900, 200), "angle": 50.0}),
    ],
    ids=["zonal", "rotated"],
)
def test_a_direction_is_found_and_the_plan_follows_the_ellipsoid(points, shape):
    truth = mralp.Matern(variance=1, **shape)
    settings = {"nugget": 0.02, "lonlat": True}
    draws = mralp.simulate(
        points, truth, n_samples=12, approximation="exact", random_state=0, **settings
    )
    exact, near = (
        given(points, draws[:, 0], truth, approximation=each, **settings).log_likelihood(y=draws)
        for each in ("exact", "balanced")
    )
    assert np.mean(exact - near) < 0.6
    found = mralp.GaussianProcessCV(lonlat=True).fit(points, draws[:, 0]).best_estimator_.kernel_
    found = max(getattr(found, "parts", [found]), key=lambda part: part.variance)
    assert found.anisotropy == truth.anisotropy
    assert np.divide(*found.length_scale) == pytest.approx(np.divide(*truth.length_scale), rel=0.2)
    assert found.angle == pytest.approx(truth.angle, abs=4)


def test_swapped_columns():
    with pytest.raises(ValueError, match=r"swapped.*projected"):
        given(WORLD[:, ::-1], y, KERNEL, lonlat=True)

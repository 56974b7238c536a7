import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import KDTree

import mralp
from tests import dense
from tests.support import given, rms, uneven, wavy

X, y = wavy(300)


@pytest.mark.parametrize("transform", [None, "log"])
def test_each_fold_is_kriged_from_the_others(transform):
    noise, values = np.linspace(0, 0.1, 300), np.exp(y) if transform else y
    known = noise * values**2 if transform else noise
    model = given(X, values, noise_variance=known, trend="linear", transform=transform)
    found = model.validate()
    rows = found.rows
    assert_allclose([rows.loo_mean, rows.loo_std], model.loo())
    for fold in range(5):
        out = (rows.fold == fold).to_numpy()
        both = np.vstack([X[~out], X[out]])
        joint, design = dense.matern(1.5, 1.3, 0.25)(both, both), np.c_[np.ones(300), both]
        mean, matrix = dense.krige(joint, 0.05 + noise[~out], y[~out], design)
        variance = matrix.diagonal() + 0.05 + noise[out]
        assert_allclose(
            rows.blocked_mean[out], np.exp(mean + variance / 2) if transform else mean, 1e-7
        )
        assert transform or np.allclose(rows.blocked_std[out] ** 2, variance)
        assert_allclose(rows.distance[out], KDTree(X[~out]).query(X[out])[0])
    squares = (rows.value - rows.blocked_mean) ** 2
    assert found.blocked["rmse"] == pytest.approx(np.average(squares, weights=rows.weight) ** 0.5)
    assert found.leave_one_out["rmse"] == pytest.approx(rms(rows.value - rows.loo_mean))
    assert "leave-one-out" in repr(found)


@pytest.fixture(scope="module")
def tracks():
    """A model of rows along lines, and held-out rows on them and between them."""
    rng = np.random.default_rng(0)
    points = np.c_[rng.random(6000), rng.integers(16, size=6000) / 15]
    points[5500:] = rng.random((500, 2))
    kernel = mralp.Exponential(variance=1, length_scale=0.1)
    values = mralp.simulate(points, kernel, nugget=0.01, random_state=0, approximation="accurate")
    return given(points[:5000], values[:5000], kernel, 0.01), points, values


@pytest.mark.parametrize("held", [slice(5000, 5500), slice(5500, None)], ids=["on", "between"])
def test_the_blocked_error_is_that_at_the_targets(tracks, held):
    model, points, values = tracks
    real = model.evaluate(points[held], values[held])["rmse"]
    assert model.validate(points[held]).blocked["rmse"] == pytest.approx(real, rel=0.15)


def test_by_default_the_targets_fill_the_hull(tracks):
    model, points, values = tracks
    found, real = model.validate(), model.evaluate(points[5500:], values[5500:])["rmse"]
    assert found.blocked["rmse"] == pytest.approx(real, rel=0.15)
    assert found.leave_one_out["rmse"] < real / 2


def test_a_fold_has_no_say_in_the_surfaces_that_predict_it():
    points, values = uneven(2000, field=0, noise=0)[:2]
    spot = np.linalg.norm(points - 0.55, axis=1) < 0.06
    values[spot] += 4 * np.random.default_rng(0).standard_normal(spot.sum())
    model = mralp.GaussianProcess(mralp.Exponential(), stationary=False).fit(points, values)
    rows = model.validate(targets=[[1.3, 1.3]]).rows[spot]
    assert rows.fold.nunique() == 1
    assert rows.blocked_std.mean() < rows.loo_std.mean() / 1.5


def test_a_class_of_one_fold_or_of_one_row_is_named_and_left_out():
    quarry, peat = np.linalg.norm(X, axis=1) < 0.12, np.arange(300) == 7
    model = given(np.c_[X, quarry, peat], y + 2 * quarry + 3 * peat, coords=[0, 1])
    with pytest.warns(mralp.ModelWarning, match=r"1 row\(s\), first row 7, cannot be predicted"):
        model.loo()
    with pytest.warns(mralp.ModelWarning, match=f"{quarry.sum() + 1} row.*other folds"):
        found = model.validate(targets=[[1.4, 1.4]])
    assert list(found.rows.blocked_mean.isna()) == list(quarry | peat)
    assert max(found.leave_one_out["interval_score"], found.blocked["interval_score"]) < 4


def test_targets_come_with_all_columns_or_with_their_coordinates():
    frame = pd.DataFrame({"soil": np.cos(40 * y), "east": X[:, 0], "north": X[:, 1]})
    model, places = given(frame, y, coords=["east", "north"]), frame[:50] + 0.2
    expected = model.validate(places).blocked
    for targets in (places[["north", "east"]], places.to_numpy(), places.to_numpy()[:, 1:]):
        assert model.validate(targets).blocked == expected
    for targets, message in [
        (places[:0], "no rows"),
        (X[:, :1], "features"),
        (places[["soil", "east"]], "columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.validate(targets)


@pytest.mark.parametrize(
    "points",
    [
        X[:, :1],
        np.c_[X[:, 0], 2 * X[:, 0]],
        np.round(X * 2),
        np.c_[X, X[::-1]],
        X[:4],
        np.r_[X, [[1e5, 0]]],
    ],
    ids=["series", "line", "repeats", "four coordinates", "four rows", "stray"],
)
def test_awkward_layouts(points):
    found = given(points, np.resize(y, len(points))).validate()
    assert np.isfinite(list(found.blocked.values())).all()
    assert (found.rows.distance > 0).all()


def test_places_drawn_with_the_models_own_seed_are_not_taken_for_the_targets():
    points = np.random.default_rng(0).random((4000, 2))
    kernel = mralp.Exponential(variance=4, length_scale=0.1)
    y = mralp.simulate(points, kernel, nugget=0.1, random_state=0)
    model = given(points[:1500], y[:1500], kernel, nugget=0.1)
    real = model.evaluate(points[1500:], y[1500:])["rmse"]
    assert model.validate().blocked["rmse"] == pytest.approx(real, rel=0.1)

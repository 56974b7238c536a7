"""What a model of neighbours predicts where no tree does, against the exact model."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp._access import state_of
from tests.support import given, panel, rms, wavy

KERNEL = mralp.Exponential(variance=1, length_scale=1)


def both(X, kernel, nugget, **settings):
    y = mralp.simulate(X, kernel, nugget=nugget, random_state=0, approximation="exact")
    return [
        given(X, y, kernel, nugget, approximation=each, **settings)
        for each in ("neighbours", "exact")
    ]


def a_day(side, cells):
    return np.c_[np.indices((cells, cells)).reshape(2, -1).T * side / cells, np.full(cells**2, 3.1)]


@pytest.fixture(scope="module")
def stations():
    model, exact = both(panel(70, 40, 3.7), KERNEL, 0.1, trend="linear")
    plan = state_of(model).fitted.plan
    assert plan.tree is None
    assert not plan.kriges_densely
    return model, exact


@pytest.fixture(scope="module")
def inputs():
    model, exact = both(wavy(900, 6)[0], mralp.Matern(2.5, variance=1, length_scale=2), 1e-3)
    assert state_of(model).fitted.plan.kriges_densely
    return model, exact


def test_new_stations_and_forecasts(stations):
    targets = np.random.default_rng(1).random((500, 3)) * [3.7, 3.7, 7.5]
    (mean, std), (exact_mean, exact_std) = (m.predict(targets, True) for m in stations)
    assert rms((mean - exact_mean) / exact_std) < 0.11
    assert_allclose(std, exact_std, rtol=0.03)


def test_a_target_does_not_depend_on_the_others(stations, inputs):
    for model in (stations[0], inputs[0]):
        targets = wavy(700, model.n_features_in_, seed=2)[0]
        together = np.array(model.predict(targets, True))
        for some in (slice(1), slice(600, 603), slice(None, None, -7)):
            assert_allclose(model.predict(targets[some], True), together[:, some], atol=1e-10)


def test_the_mean_has_no_steps(stations):
    """Along this line the neighbours change hundreds of times."""
    line = np.linspace([0.2, 0.5, 2], [3.5, 3, 4], 5000)
    ours, exact = (model.predict(line) for model in stations)
    assert abs(np.diff(ours - exact)).max() < 0.5 * abs(np.diff(exact)).max()


def test_covariances_and_averages(stations):
    cells = a_day(3.7, 24)
    ours, exact = (model.predict(cells, return_cov=True)[1] for model in stations)
    assert_allclose(ours.diagonal(), stations[0].predict(cells, True)[1] ** 2)
    assert abs(ours - exact).max() < 0.05 * exact.max()
    groups = (cells[:, 0] > 1) + 2 * (cells[:, 1] > 2)
    (mean, std), (exact_mean, exact_std) = (m.predict_average(cells, groups) for m in stations)
    assert (abs(mean - exact_mean) < 0.3 * exact_std).all()
    assert_allclose(std, exact_std, rtol=0.1)


def test_many_draws_vary_as_the_exact_ones_do(stations):
    model, exact = stations
    cells = a_day(3.7, 34)
    mean, covariance = exact.predict(cells, return_cov=True)
    errors = model.sample_y(cells, 1000, random_state=0) - mean[:, None]
    assert_allclose(errors.std(axis=1) ** 2, covariance.diagonal(), rtol=0.25)
    variances = covariance.diagonal()
    of_steps = variances[1:] + variances[:-1] - 2 * covariance.diagonal(1)
    assert_allclose(np.diff(errors, axis=0).var(axis=1), of_steps, rtol=0.25)
    assert errors.mean(axis=0).std() == pytest.approx(covariance.mean() ** 0.5, rel=0.12)


def test_few_places_are_kriged_exactly():
    X = wavy(900, 6)[0]
    model, exact = both(np.r_[X, X[:200]], KERNEL, 0.01, trend=None)
    targets = wavy(1100, 6, seed=1)[0]
    groups, weights = np.arange(1100) // 600, targets[:, 0]
    for question in (
        lambda m: m.predict(targets, True),
        lambda m: m.predict(targets[:50], return_cov=True)[1],
        lambda m: m.predict_average(targets, groups, weights),
    ):
        assert_allclose(question(model), question(exact), atol=1e-9)


def test_many_draws_have_the_spread_of_dense_kriging(inputs):
    targets = wavy(1001, 6, seed=1)[0]
    spread = inputs[0].sample_y(targets, 400, random_state=0).std(axis=1)
    ratios = spread / inputs[1].predict(targets, True)[1]
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_the_tree_predicts_between_dense_lines():
    """There the nearest rows are all in one or two holes."""
    X = panel(36, 200, 2.2, days_a_length=64)
    model = given(
        X, X[:, 0], mralp.Matern(variance=1, length_scale=1), 0.02, approximation="neighbours"
    )
    assert "a tree predicts" in model.summary()


def test_a_stored_model_predicts_the_same(stations, inputs, tmp_path):
    for model in (stations[0], inputs[0]):
        model.save(tmp_path / "model")
        targets = wavy(50, model.n_features_in_, seed=1)[0]
        for copy in (mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
            assert copy.solver_ == "neighbours"
            assert_allclose(copy.predict(targets, True), model.predict(targets, True), atol=1e-12)


def test_validation_scores_as_the_exact_model_does(stations):
    ours, exact = (model.validate() for model in stations)
    for name in ("rmse", "crps", "coverage"):
        assert ours.leave_one_out[name] == pytest.approx(exact.leave_one_out[name], rel=0.01)
        assert ours.blocked[name] == pytest.approx(exact.blocked[name], rel=0.02)


def test_the_globe_with_time_a_logarithm_and_two_fields():
    X = panel(70, 40, 1) * [360, 160, 6] - [180, 80, 0]
    kernel = mralp.Exponential(variance=0.3, length_scale=(3000, 4))
    Y = np.exp(mralp.simulate(X, kernel, nugget=0.03, n_samples=2, lonlat=True, random_state=0))
    settings = {"lonlat": True, "transform": "log", "method": "reml"}
    model, exact = (
        given(X, Y, kernel, 0.03, approximation=each, **settings)
        for each in ("neighbours", "exact")
    )
    assert model.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=12)
    targets = X[::9] * [0.9, -1, 1]
    (mean, std), (exact_mean, exact_std) = (m.predict(targets, True) for m in (model, exact))
    assert rms((mean - exact_mean) / exact_std) < 0.11
    assert_allclose(std, exact_std, rtol=0.15)
    mean, std = model.predict_average(targets, targets[:, 0] > 0)
    exact_mean, exact_std = exact.predict_average(targets, targets[:, 0] > 0)
    assert (abs(mean - exact_mean) < 0.5 * exact_std).all()
    assert_allclose(std, exact_std, rtol=0.1)

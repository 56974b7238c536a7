from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

import mralp
from mralp import GaussianProcess
from mralp._estimate import rounds
from mralp._solver.local import LocalPrior
from tests import dense
from tests.support import every_approximation, given, wavy


def estimates(model):
    return np.array([model.kernel_.variance, model.kernel_.length_scale, model.nugget_])


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
def test_finds_the_optimum_of_the_dense_likelihood(nu, method):
    rng = np.random.default_rng(3)
    X = rng.random((100, 2))
    y, design = dense.draw(dense.matern(nu, 2, 0.2), X, 0.3, rng), np.c_[np.ones(100), X]

    def cost(logs):
        sigma = dense.matern(nu, *np.exp(logs[:2]))(X, X) + np.exp(logs[2]) * np.eye(100)
        return -dense.log_likelihood(sigma, y, design, method == "reml")

    best = minimize(cost, np.log([2, 0.2, 0.3]))
    kernel = mralp.Gaussian() if nu == np.inf else mralp.Matern(nu)
    model = GaussianProcess(kernel, trend="linear", method=method).fit(X, y)
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(estimates(model), np.exp(best.x), rtol=5e-3, atol=1e-5)


@every_approximation
def test_ends_at_a_maximum_of_its_own_plan(approximation):
    model = GaussianProcess(approximation=approximation).fit(*wavy(400))
    assert model.converged_
    for factor in (0.97, 1.03):
        assert model.log_likelihood(nugget=factor * model.nugget_) < model.log_likelihood_
        for name in ("variance", "length_scale"):
            kernel = replace(model.kernel_, **{name: factor * getattr(model.kernel_, name)})
            assert model.log_likelihood(kernel) < model.log_likelihood_


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_the_default_finds_nearly_the_exact_estimates(dimensions):
    X = np.random.default_rng(0).random((1600, dimensions))
    y = exact_draw(X)
    default, exact = (GaussianProcess(approximation=a).fit(X, y) for a in ("balanced", "exact"))
    assert exact.log_likelihood(default.kernel_, default.nugget_) > exact.log_likelihood_ - 0.2


def exact_draw(X):
    return dense.draw(dense.matern(1.5, 2, 0.15), X, 0.1, np.random.default_rng(1))


@pytest.mark.parametrize("start", [1e-5, 1e3])
def test_recovers_from_a_poor_start(start):
    X, y = wavy(2500)
    poor = GaussianProcess(mralp.Matern(variance=start, length_scale=start), nugget=1).fit(X, y)
    assert_allclose(estimates(poor), estimates(GaussianProcess().fit(X, y)), rtol=0.1)


@pytest.mark.parametrize("name", ["variance", "length_scale", "nugget"])
def test_a_fixed_parameter_stays_and_the_others_are_optimal(name):
    start = {"variance": 0.7, "length_scale": 0.3, "nugget": 0.06}
    kernel = mralp.Matern(variance=0.7, length_scale=0.3)
    model = GaussianProcess(kernel, nugget=0.06, fixed=[name]).fit(*wavy(300))
    gradient = model.log_likelihood(return_gradient=True)[1]
    for other, value in zip(start, estimates(model), strict=True):
        assert value == start[name] if other == name else abs(value * gradient[other]) < 0.01


@pytest.mark.parametrize(("shift", "stretch"), [(5e6, 1), (5e6, 1e3), (0, 1e6), (0, 1e-6)])
def test_units_and_origin_do_not_matter(shift, stretch):
    X, y = wavy(2200)
    plain = GaussianProcess(trend="linear").fit(X, y)
    moved = GaussianProcess(trend="linear").fit(shift + stretch * X, 1e8 * y + 1e14)
    assert_allclose(estimates(moved) / [1e16, stretch, 1e16], estimates(plain), rtol=1e-3)
    assert_allclose(moved.predict(shift + stretch * X) / 1e8 - 1e6, plain.predict(X), atol=1e-4)


def test_a_parameter_at_its_bound_is_reported():
    X, y = wavy(100)
    kernel = mralp.Exponential(variance=1e6)
    with pytest.warns(ConvergenceWarning, match="length_scale stopped at its upper bound"):
        model = GaussianProcess(kernel, fixed=["variance"]).fit(X, y)
    assert not model.converged_
    assert "did not converge" in model.summary()


def test_an_early_stop_is_reported(monkeypatch):
    monkeypatch.setattr(rounds, "MOST_ROUNDS", 1)
    monkeypatch.setattr(rounds, "MOST_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="length_scale, nugget were still moving.*Start"):
        assert not GaussianProcess().fit(*wavy(1200)).converged_


@pytest.mark.parametrize("seed", range(3))
def test_a_nugget_at_zero_does_not_hold_the_length_scale_back(seed):
    """A smooth field under a rough kernel presses the nugget hard against its bound."""
    X = np.random.default_rng(seed).random((2500, 2))
    y = mralp.simulate(X, mralp.Matern(0.9, variance=1, length_scale=0.3), random_state=seed)
    model = GaussianProcess(mralp.Exponential(), trend=None).fit(X, y)
    variance, length, nugget = estimates(model)
    assert nugget < 1e-9 * variance
    ridge = (
        mralp.Exponential(variance=f * variance, length_scale=f * length)
        for f in np.geomspace(0.2, 5, 15)
    )
    assert max(map(model.log_likelihood, ridge)) < model.log_likelihood_ + 0.05


@pytest.mark.parametrize(("trend", "method"), [("constant", "ml"), ("quadratic", "reml")])
def test_a_smooth_series_without_noise_is_interpolated(trend, method):
    points, values = wavy(1200, 1, noise=0)
    model = GaussianProcess(mralp.Matern(2.5), trend=trend, method=method).fit(points, values)
    new, expected = wavy(50, 1, seed=1, noise=0)
    assert model.predict(new) == pytest.approx(expected, abs=1e-4)


def test_a_gram_matrix_that_rounding_has_ruined_gets_more_jitter(monkeypatch):
    condition = LocalPrior.condition

    def ruined(prior, *arguments):
        found = condition(prior, *arguments)
        return found if prior.jitter >= 1e-8 else replace(found, data_message=-found.data_message)

    points, values = wavy(200)
    expected = given(points, values).log_likelihood_
    monkeypatch.setattr(LocalPrior, "condition", ruined)
    assert given(points, values).log_likelihood_ == pytest.approx(expected)

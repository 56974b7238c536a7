"""The likelihood of groups of neighbours, and all that shares its covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning

import mralp
from mralp._access import state_of
from tests import dense
from tests.support import COMPLETE, assert_gradient_matches, given, uneven, wavy

KERNEL = dense.matern(1.5, 1.3, 0.25)
COARSE = mralp.Neighbours(detail=0.25)


def groups_of(model):
    """As rows, where none repeats a place."""
    plan = state_of(model).fitted.plan
    halves = (np.split(members, [plan.given])[::-1] for members in plan.members)
    return [[plan.order[half[half >= 0]] for half in group] for group in halves]


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize(("size", "dimensions"), [(7, 1), (33, 2), (601, 2), (500, 3), (700, 6)])
def test_against_dense_algebra_on_the_same_sets(size, dimensions, method):
    X, y = wavy(size, dimensions)
    noise = y**2 / 10
    model = given(X, y, None, 0.05, noise, trend="linear", method=method, approximation=COARSE)
    whole = KERNEL(X, X) + np.diag(0.05 + noise)
    groups = groups_of(model)
    assert sorted(np.concatenate([own for own, _ in groups])) == list(range(size))
    design = np.c_[np.ones(size), X]

    def value(matrix):
        sigma = np.linalg.inv(dense.vecchia_precision(matrix, groups))
        return dense.log_likelihood(sigma, y, design, method == "reml")

    assert model.solver_ == "neighbours"
    assert model.log_likelihood_ == pytest.approx(value(whole), abs=1e-8)
    assert model.log_likelihood() == model.log_likelihood_
    precision = dense.vecchia_precision(whole, groups)
    assert_allclose(model.solve(X), precision @ X, atol=1e-9)

    weighted = precision @ design
    projected = precision - weighted @ np.linalg.solve(design.T @ weighted, weighted.T)
    assert_allclose(model.loo()[0], y - projected @ y / projected.diagonal(), atol=1e-8)
    gradient = model.log_likelihood(return_gradient=True, by_rows=True)[1]
    assert_allclose(gradient["y"], -projected @ y, atol=1e-8)
    step = 1e-5 * np.random.default_rng(0).standard_normal(size)
    difference = (value(whole + np.diag(step)) - value(whole - np.diag(step))) / 2
    assert gradient["noise_variance"] @ step == pytest.approx(difference, rel=1e-4)


def test_few_neighbours_are_no_exact_model():
    """Or the test above would show little."""
    X, y = wavy(601)
    coarse, exact = (given(X, y, approximation=each) for each in (COARSE, "exact"))
    assert abs(coarse.log_likelihood_ - exact.log_likelihood_) > 0.01


@pytest.mark.parametrize("dimensions", [1, 5, 32])
def test_the_gradient_by_a_length_scale_for_each_axis(dimensions):
    X, y = wavy(400, dimensions)
    lengths = np.geomspace(0.3, 9, dimensions).tolist()
    kernel = mralp.Matern(2.5, variance=2, length_scale=lengths)
    assert_gradient_matches(given(X, y, kernel, method="reml", approximation=COARSE))


@pytest.mark.parametrize("method", ["ml", "reml", "ols"])
@pytest.mark.parametrize("trend", [None, "constant"])
def test_a_gradient_from_the_pass_of_the_value_is_that_from_its_own(trend, method):
    X, y = wavy(650, 3)
    kernel = mralp.Matern(None, variance=1, length_scale=(0.5, 0.1, 0.3), angle=100)
    kernel += mralp.Exponential(variance=3, length_scale=2)
    model = given(X, y + X[:, 1], kernel, trend=trend, method=method, approximation=COARSE)
    value, gradient = model.log_likelihood(nugget=0.1, return_gradient=True)
    expected, slopes = model.log_likelihood(nugget=0.1, return_gradient=True, by_rows=True)
    assert value == pytest.approx(expected, abs=1e-9)
    for name, slope in gradient.items():
        assert_allclose(slope, slopes[name], rtol=1e-8, atol=1e-9, err_msg=name)


def test_the_gradient_of_a_sum_in_a_volume():
    X, y = wavy(700, 3)
    kernel = mralp.Exponential(variance=1, length_scale=(0.5, 0.1, 0.3), angle=100)
    kernel += mralp.Gaussian(variance=3, length_scale=0.2)
    assert_gradient_matches(given(X, y, kernel, approximation=COARSE), step=2e-5)


def test_the_gradient_with_local_variance_and_repeats():
    X, y, *_ = uneven(1500)
    X[1000:] = X[:500]
    model = mralp.GaussianProcess(stationary=False, approximation=COARSE).fit(X, y)
    assert state_of(model).fitted.sample.nugget_shares is not None
    assert_gradient_matches(model)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("dimensions", [2, 5])
def test_rows_that_repeat_a_place_are_exact(method, dimensions):
    rng = np.random.default_rng(0)
    X = rng.random((90, dimensions))[np.r_[:90, rng.integers(40, size=500)]]
    y = np.c_[np.sin(7 * X[:, 0]), X[:, 1]] + 0.3 * rng.standard_normal((590, 2))
    X = np.c_[X, rng.random(590)]
    new = rng.random((9, dimensions + 1))
    settings = {"method": method, "coords": range(dimensions), "noise_variance": X[:, -1] / 9}

    def answers(approximation):
        model = given(X, y, approximation=approximation, **settings)
        value, gradient = model.log_likelihood(return_gradient=True, by_rows=True)
        parts = value, *gradient.values(), model.loo(), model.solve(y), model.predict(new, True)
        return np.hstack([np.ravel(part) for part in parts])

    assert_allclose(answers(COMPLETE), answers("exact"), rtol=1e-7, atol=1e-7)


def test_copies_without_errors_get_a_jitter():
    X, y = (np.concatenate([each] * 2) for each in wavy(200, 3))
    kernel = mralp.Exponential(variance=1, length_scale=0.3)
    with pytest.warns(LinAlgWarning, match="jitter"):
        model = given(X, y, kernel, 0, approximation="neighbours")
    assert_allclose(model.predict(X), y, atol=1e-7)


def test_threads_and_slabs_change_nothing(monkeypatch):
    X, y = wavy(20_000, 3)

    def answers(threads):
        model = given(X, y, approximation=COARSE, n_threads=threads)
        value, gradient = model.log_likelihood(return_gradient=True, by_rows=True)
        return np.hstack([value, *gradient.values(), *model.predict(X[:600] + 0.01, True)])

    first = answers(1)
    assert np.array_equal(answers(2), first)
    monkeypatch.setattr("mralp._solver.neighbours.factor._RESULTS_AT_ONCE", 1)
    assert_allclose(answers(2), first, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    "settings", [{"family": "poisson"}, {"censored": np.arange(100) % 2}], ids=["counts", "limits"]
)
@pytest.mark.parametrize("kind", [mralp.GaussianProcess, mralp.GaussianProcessCV])
def test_values_that_need_sites_are_refused(kind, settings):
    X = wavy(100)[0]
    model = kind(family=settings.get("family", "gaussian"), approximation="neighbours")
    with pytest.raises(ValueError, match=r"Neighbours take Gaussian.*approximation=.balanced"):
        model.fit(X, np.arange(100) % 7, censored=settings.get("censored"))


def test_zeros_under_a_power_stay_exact_and_say_so():
    X, y = wavy(400)
    y = np.maximum(y, 0) ** 2
    with pytest.warns(mralp.ModelWarning) as caught:
        model = mralp.GaussianProcess(transform="power", approximation="neighbours").fit(X, y)
    assert model.solver_ == "neighbours"
    assert any("neighbours cannot censor" in str(each.message) for each in caught)

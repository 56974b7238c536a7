"""Every kind of plan against dense algebra on its own covariance."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mralp
from mralp.engine import walk
from tests import dense
from tests.support import APPROXIMATIONS, every_approximation, given, wavy

X, y = wavy(500)
TARGETS = np.random.default_rng(5).uniform(-0.2, 1.2, (80, 2))
POINTS = np.vstack([X, TARGETS])
NOISE = np.random.default_rng(6).uniform(0, 0.1, len(X))
KERNELS = [
    mralp.Exponential(variance=1.3, length_scale=0.25),
    mralp.Matern(1.5, variance=1.3, length_scale=0.25),
    mralp.Matern(2.5, variance=0.7, length_scale=0.15),
    mralp.Gaussian(variance=2, length_scale=0.06),
]


@every_approximation
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_proposition_1(approximation, kernel):
    matrix = given(X, y, kernel, approximation=approximation).covariance(POINTS)
    assert_allclose(matrix, matrix.T, atol=1e-12)
    assert_allclose(np.diag(matrix), kernel.variance, rtol=1e-9)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-9


@every_approximation
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_universal_kriging_with_known_errors(approximation, method):
    model = given(
        X, y, noise_variance=NOISE, trend="linear", method=method, approximation=approximation
    )
    joint, design = model.covariance(POINTS), np.c_[np.ones(len(POINTS)), POINTS]
    sigma = joint[:500, :500] + np.diag(0.05 + NOISE)
    expected = dense.log_likelihood(sigma, y, design[:500], method == "reml")
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-8)
    weighted = np.linalg.solve(sigma, design[:500])
    assert_allclose(model.coef_, np.linalg.solve(design[:500].T @ weighted, weighted.T @ y))
    assert_allclose(model.solve(design[:500]), weighted, atol=1e-8)
    assert_allclose(model.solve(y), np.linalg.solve(sigma, y), atol=1e-8)

    mean, covariance = dense.krige(joint, 0.05 + NOISE, y, design)
    found = model.predict(TARGETS, return_cov=True, include_nugget=True)
    assert_allclose(found[0], mean, atol=1e-8)
    assert_allclose(found[1], covariance + 0.05 * np.eye(80), atol=1e-8)
    assert_allclose(model.predict(TARGETS, return_std=True)[1] ** 2, np.diag(covariance), atol=1e-8)


def assert_gradient_matches(model):
    kernel, nugget, step = model.kernel_, model.nugget_, 1e-4

    def at(name, factor):
        if name == "nugget":
            return model.log_likelihood(nugget=nugget * factor)
        return model.log_likelihood(replace(kernel, **{name: getattr(kernel, name) * factor}))

    value, gradient = model.log_likelihood(return_gradient=True)
    assert value == pytest.approx(model.log_likelihood_)
    assert list(gradient) == ["variance", "length_scale", "nugget"]
    for name, slope in gradient.items():
        size = nugget if name == "nugget" else getattr(kernel, name)
        difference = (at(name, 1 + step) - at(name, 1 - step)) / (2 * step)
        assert slope * size == pytest.approx(difference, rel=1e-5, abs=1e-5)


@every_approximation
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_gradient(approximation, kernel):
    assert_gradient_matches(given(X, y, kernel, approximation=approximation))


@pytest.mark.parametrize("name", ["adaptive", "mralp", "mlp"])
def test_restricted_gradient(name, sparse_solver):
    settings = {"trend": "quadratic", "method": "reml", "approximation": APPROXIMATIONS[name]}
    assert_gradient_matches(given(X, y, noise_variance=NOISE, **settings))


def answers(**settings):
    model = given(X, y, **settings)
    gradient = model.log_likelihood(return_gradient=True)[1]
    return np.r_[model.log_likelihood_, *gradient.values(), *model.predict(TARGETS, True)]


@every_approximation
def test_seeds_and_threads(approximation):
    two = answers(approximation=approximation, n_threads=2)
    assert_array_equal(answers(approximation=approximation, n_threads=2), two)
    assert_allclose(answers(approximation=approximation, n_threads=1), two, rtol=1e-10, atol=1e-12)


def test_another_seed_draws_other_knots():
    first, second = (answers(approximation=APPROXIMATIONS["mra"], random_state=s) for s in (0, 1))
    assert first[0] != second[0]


@every_approximation
@pytest.mark.parametrize("limit", ["_BAND_ENTRIES", "_LARGE_ENTRIES"])
def test_the_schedule_changes_nothing(approximation, limit, monkeypatch):
    expected = answers(approximation=approximation)
    monkeypatch.setattr(walk, limit, 1)
    assert_allclose(answers(approximation=approximation), expected, rtol=1e-10, atol=1e-12)


def test_fronts_large_enough_for_blas():
    points, values = wavy(1500)
    kernel = mralp.Exponential(variance=1, length_scale=0.2)
    model = given(points, values, kernel, trend=None, approximation=mralp.MRA((2, 2), (480, 300)))
    sigma = model.covariance(points) + 0.05 * np.eye(1500)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(sigma, values), abs=1e-7)
    assert_gradient_matches(model)


@every_approximation
def test_a_prediction_does_not_depend_on_the_others(approximation):
    model = given(X, y, approximation=approximation)
    together = np.array(model.predict(TARGETS, return_std=True))
    alone = np.hstack([model.predict(point[None], return_std=True) for point in TARGETS[:6]])
    assert_allclose(alone, together[:, :6], atol=1e-12)

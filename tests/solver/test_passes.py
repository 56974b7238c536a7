"""Every kind of plan against dense algebra on its own covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mralp
from mralp._predict import joint
from mralp._solver import walk
from tests import dense
from tests.support import (
    APPROXIMATIONS,
    assert_gradient_matches,
    every_approximation,
    every_covariance,
    given,
    wavy,
)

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


@pytest.fixture(autouse=True)
def on_the_fitted_plan(monkeypatch):
    """The default makes another plan for joint answers, which tests/test_joint.py checks."""
    monkeypatch.setattr(joint, "serving", lambda fitted, *_: (fitted, None))


@every_approximation
@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_proposition_1(approximation, kernel):
    matrix = given(X, y, kernel, approximation=approximation).covariance(POINTS)
    assert_allclose(matrix, matrix.T, atol=1e-12)
    assert_allclose(np.diag(matrix), kernel.variance, rtol=1e-9)
    assert np.linalg.eigvalsh(matrix)[0] > -1e-9


@every_covariance
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_universal_kriging_with_known_errors(approximation, method):
    model = given(
        X, y, noise_variance=NOISE, trend="linear", method=method, approximation=approximation
    )
    prior, design = model.covariance(POINTS), np.c_[np.ones(len(POINTS)), POINTS]
    sigma = prior[:500, :500] + np.diag(0.05 + NOISE)
    expected = dense.log_likelihood(sigma, y, design[:500], method == "reml")
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-8)
    weighted = np.linalg.solve(sigma, design[:500])
    assert_allclose(model.coef_, np.linalg.solve(design[:500].T @ weighted, weighted.T @ y))
    assert_allclose(model.solve(design[:500]), weighted, atol=1e-8)
    assert_allclose(model.solve(y), np.linalg.solve(sigma, y), atol=1e-8)

    mean, covariance = dense.krige(prior, 0.05 + NOISE, y, design)
    found = model.predict(TARGETS, return_cov=True, include_nugget=True)
    assert_allclose(found[0], mean, atol=1e-8)
    assert_allclose(found[1], covariance + 0.05 * np.eye(80), atol=1e-8)
    assert_allclose(model.predict(TARGETS, return_std=True)[1] ** 2, np.diag(covariance), atol=1e-8)


@every_covariance
@pytest.mark.parametrize("trend", [None, "linear"])
def test_leave_one_out(approximation, trend):
    model = given(X, y, noise_variance=NOISE, trend=trend, approximation=approximation)
    sigma, design = model.covariance(X) + np.diag(0.05 + NOISE), np.c_[np.ones(500), X]
    mean, std = model.loo()
    for row in (0, 123, 499):
        order = np.r_[:row, row + 1 : 500, row]
        reordered = sigma[np.ix_(order, order)], 0, y[order[:-1]], trend and design[order]
        expected = [part.item() for part in dense.krige(*reordered)]
        assert_allclose([mean[row], std[row] ** 2], expected, atol=1e-9)


@pytest.mark.parametrize(
    "approximation",
    [
        mralp.Adaptive(exact_up_to=0),
        mralp.MRALP((4, 2), 30, rank=30),
        mralp.MRALP((2,), 40, rank=40, taper=mralp.WendlandTaper(0.1)),
    ],
    ids=["adaptive", "dense", "tapered"],
)
@pytest.mark.parametrize(("nu", "length_scale"), [(0.5, 0.03), (2.5, 0.15)])
def test_leave_one_out_of_knots_without_noise(approximation, nu, length_scale):
    kernel = mralp.Matern(nu, variance=3, length_scale=length_scale)
    field = mralp.simulate(X, kernel, random_state=0)
    model = given(X, field, kernel, nugget=0, approximation=approximation)
    inverse = np.linalg.inv(model.covariance(X))
    precision = inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
    expected = np.diag(precision) ** -0.5
    mean, std = model.loo()
    assert_allclose(std, expected, rtol=1e-3)
    assert_allclose((field - mean) / expected, precision @ field * expected, atol=1e-3)


def test_leave_one_out_of_a_row_that_alone_fixes_a_coefficient():
    mean, std = given(np.c_[X, np.arange(500) == 7], y, coords=[0, 1]).loo()
    assert std[7] > 1e3
    others = given(np.delete(X, 7, axis=0), np.delete(y, 7)).loo()
    assert_allclose(np.delete([mean, std], 7, axis=1), others, atol=1e-9)


@every_covariance
@pytest.mark.parametrize("kind", ["blocks", "scattered", "singles", "one"])
def test_averages(approximation, kind):
    rng = np.random.default_rng(0)
    targets, weights = rng.uniform(-0.1, 1.1, (400, 2)), rng.random(400)
    groups = {
        "blocks": np.floor(3 * targets) @ [1, 10],
        "scattered": rng.choice(["b", "a", "c"], 400),
        "singles": rng.permutation(400),
        "one": np.zeros(400),
    }[kind]
    model = given(X, y, trend="linear", approximation=approximation)
    shares = (groups == np.unique(groups)[:, None]) * weights
    shares /= shares.sum(axis=1, keepdims=True)
    mean, covariance = model.predict(targets, return_cov=True)
    found = model.predict_average(targets, groups, weights)
    assert_allclose(found[0], shares @ mean, atol=1e-10)
    assert_allclose(found[1] ** 2, np.diag(shares @ covariance @ shares.T), atol=1e-10)


def test_averages_over_empty_tapered_leaves():
    kept = X[:, 0] < 0.5
    taper, domain = mralp.WendlandTaper(0.3), ((0, 0), (1, 1))
    model = given(
        X[kept], y[kept], approximation=mralp.MRALP((4,), 20, 5, taper=taper, domain=domain)
    )
    std = model.predict_average(TARGETS, np.zeros(80))[1]
    assert std**2 == pytest.approx(model.predict(TARGETS, return_cov=True)[1].mean())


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

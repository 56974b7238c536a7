"""The expected observation and its averages, against brute force and against a simulated truth."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri

import mralp
from mralp._model.transforms import BoxCox
from tests.support import uneven

NODES, WEIGHTS = hermegauss(80)
WEIGHTS /= WEIGHTS.sum()
KERNEL = mralp.Matern(variance=0.6, length_scale=0.15)
CELLS = np.array([[0.2, 0.3], [0.25, 0.3], [0.9, 0.6], [1.2, 0.5]])
# The settings, the nugget, and the way from the link's scale to the mean.
MODELS = {
    "gaussian": ({}, 0.5, lambda eta: eta),
    "log": ({"transform": "log"}, 1.0, np.exp),
    "power": ({"transform": "power"}, 0.5, lambda eta: (2 + eta / 4) ** 4),
    "zeros": ({"transform": "power"}, 0.3, lambda eta: np.maximum(eta, 0) ** 2),
    "student_t": ({"family": "student_t"}, 0.0, lambda eta: eta),
    "binomial": ({"family": "binomial"}, 1.0, lambda eta: expit(eta - 2)),
    "poisson": ({"family": "poisson"}, 1.0, np.exp),
    "negative_binomial": ({"family": "negative_binomial"}, 0.5, np.exp),
    "gamma": ({"family": "gamma"}, 0.5, np.exp),
    "tweedie": ({"family": "tweedie"}, 0.5, np.exp),
    "beta": ({"family": "beta"}, 0.4, lambda eta: expit(eta - 1)),
}


def survey(name, size, seed, **settings):
    """A fit, 200 other places, and the expected observation at each."""
    own, nugget, inverse = MODELS[name]
    rng = np.random.default_rng(seed)
    X = rng.random((size + 200, 2))
    field = 0.5 + mralp.simulate(X, KERNEL, random_state=seed + 1000, n_threads=1)
    mean = inverse(field[:size] + nugget**0.5 * rng.standard_normal(size))
    draws = {
        "student_t": lambda: mean + 0.5 * rng.standard_t(4, size),
        "binomial": lambda: rng.binomial(10, mean),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(3, mean / 3)),
        "gamma": lambda: rng.gamma(3, mean / 3),
        "tweedie": lambda: rng.gamma(rng.poisson(mean**0.5), mean**0.5),
        "beta": lambda: np.clip(rng.beta(10 * mean, 10 * (1 - mean)), 1e-100, 1 - 1e-12),
    }
    y = draws.get(name, lambda: mean)()
    model = mralp.GaussianProcess(**{"nugget": nugget or None, "n_threads": 1} | own | settings)
    with warnings.catch_warnings(action="ignore"):
        model.fit(X[:size], y, trials=10 if name == "binomial" else None)
    return model, X[size:], inverse(field[size:, None] + nugget**0.5 * NODES) @ WEIGHTS


@cache
def held(name):
    return survey(name, 100, 0, kernel=KERNEL, optimize=False)[0]


def transformed_back(model, eta):
    if model.family != "gaussian":
        return expit(eta) if model.family in ("binomial", "beta") else np.exp(eta)
    if model.get_params()["transform"] != "power":
        return np.exp(eta) if model.get_params()["transform"] else eta
    estimates = model.summary().estimates
    power = estimates["exponent"]
    return np.maximum(np.maximum(1 + power * eta, 0) ** (1 / power) - estimates.get("shift", 0), 0)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "student_t"])
def test_an_average_is_that_of_new_observations(name):
    model, shares, rng = held(name), np.array([0.4, 0.3, 0.2, 0.1]), np.random.default_rng(0)
    latent = rng.multivariate_normal(*model.predict(CELLS, return_cov=True, latent=True), 40_000)
    average = (
        transformed_back(model, latent[..., None] + model.nugget_**0.5 * NODES) @ WEIGHTS @ shares
    )
    mean, std = np.ravel(model.predict_average(CELLS, np.zeros(4), shares))
    assert mean == pytest.approx(shares @ model.predict(CELLS, include_nugget=True), rel=1e-3)
    assert [mean, std] == pytest.approx([average.mean(), average.std()], rel=0.025)
    new = shares @ model.sample_y(CELLS, 400_000, 1, include_nugget=True)
    noisy = np.ravel(model.predict_average(CELLS, np.zeros(4), shares, include_nugget=True))
    assert noisy[0] == mean
    assert noisy == pytest.approx([new.mean(), new.std()], rel=0.03)


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_with_a_link_every_prediction_has_the_nuggets_share(name):
    model = held(name)
    mu, sigma = model.predict(CELLS, True, latent=True)

    def expected(z):
        eta = mu[:, None] + sigma[:, None] * z
        return transformed_back(model, eta[..., None] + model.nugget_**0.5 * NODES) @ WEIGHTS

    mean = expected(NODES) @ WEIGHTS
    std = np.sqrt((expected(NODES) - mean[:, None]) ** 2 @ WEIGHTS)
    assert_allclose(model.predict(CELLS, True), [mean, std], rtol=1e-5)
    quantiles = expected(ndtri([0.05, 0.8]))
    assert_allclose(model.predict_quantiles(CELLS, [0.05, 0.8]), quantiles, rtol=1e-6)
    assert_allclose(model.predict_exceedance(CELLS, quantiles[:, 1]), 0.2, rtol=1e-5)
    assert_allclose(model.sample_y(CELLS, 50_000, 0).mean(axis=1), mean, rtol=0.02)


@pytest.mark.parametrize("name", ["student_t", "negative_binomial", "tweedie", "beta", "zeros"])
def test_new_observations_are_drawn_from_their_distribution(name):
    model = held(name)
    draws = model.sample_y(CELLS, 100_000, 0, include_nugget=True)
    for threshold in (0.0, 0.4, 2.0):
        chance = model.predict_exceedance(CELLS, threshold, include_nugget=True)
        assert_allclose((draws > threshold).mean(axis=1), chance, atol=0.006)


def test_the_smoothed_power_is_a_whole_distribution():
    each = BoxCox("power", 0.5, 0.01).expected(np.array([-1.5, 2.0]), np.array([0.8, 0.5]), 0.3)
    y = each.quantiles(np.array([0.7]))[:, 0]
    assert_allclose(each.exceedance(y), 0.3, rtol=1e-6)
    density = (each.exceedance(0.999 * y) - each.exceedance(1.001 * y)) / (0.002 * y)
    assert_allclose(each.log_score(y), -np.log(density), atol=1e-3)


def test_the_nuggets_share_follows_the_local_variance_in_every_field():
    X, y, _, _ = uneven(900)
    local = mralp.GaussianProcess(transform="log", stationary=False).fit(X, np.exp(y / 2))
    fields = mralp.GaussianProcess(transform="log").fit(X[:200], np.exp(np.c_[y, -y][:200] / 4))
    for model in (local, fields):
        new = model.predict(CELLS, True, include_nugget=True)
        assert_allclose(model.predict_average(CELLS, np.arange(4), include_nugget=True), new, 1e-6)
        draws = model.sample_y(CELLS[:3], 20_000, 0, latent=True, include_nugget=True)
        std = model.predict(CELLS[:3], True, include_nugget=True, latent=True)[1]
        assert_allclose(draws.std(axis=-1), std, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_averages_are_unbiased_and_their_intervals_cover(name):
    results = []
    for seed in range(50):
        model, cells, truth = survey(name, 200, seed)
        area = (3 * cells).astype(int) @ [3, 1]
        results.append(
            [*model.predict_average(cells, area), np.bincount(area, truth) / np.bincount(area)]
        )
    mean, std, truth = np.transpose(results, (1, 0, 2))
    errors = (mean - truth).mean(axis=1)
    assert abs(errors.mean()) < 3 * errors.std() / len(errors) ** 0.5
    assert 0.92 < np.mean(abs(mean - truth) < 1.96 * std) < 0.98

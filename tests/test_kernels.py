"""Every kind of kernel: its formula, its gradient and its estimation."""

import math
import pickle

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels

from mralp import CustomKernel, Exponential, Gaussian, GaussianProcess, Matern, Spherical
from tests import dense
from tests.support import (
    assert_gradient_matches,
    every_approximation,
    every_covariance,
    given,
    wavy,
)


def cauchy(h):
    return 1 / (1 + h * h)


def turned(points, degrees):
    east, north = points.T[:2]
    z = (east + 1j * north) * np.exp(-1j * np.radians(degrees))
    return np.c_[z.real, z.imag, points[:, 2:]]


X, y = wavy(300, 3)
LENGTHS = np.array([0.5, 0.1, 0.3])
FORMULAS = {
    "spherical": (
        Spherical(variance=2, length_scale=0.6),
        lambda a: 2 * dense.spherical_taper(0.6)(cdist(a, a)),
    ),
    "any nu": (Matern(0.8, variance=2, length_scale=0.3), 2 * kernels.Matern(0.3, nu=0.8)),
    "custom": (
        CustomKernel(cauchy, variance=2, length_scale=0.1),
        lambda a: 2 * cauchy(cdist(a, a) / 0.1),
    ),
    "axes": (Matern(variance=2, length_scale=LENGTHS), 2 * kernels.Matern(LENGTHS)),
    "rotated": (
        Matern(variance=2, length_scale=LENGTHS, angle=25),
        lambda a: 2 * kernels.Matern(LENGTHS)(turned(a, 25)),
    ),
    "sum": (
        Exponential(variance=1, length_scale=LENGTHS, angle=100)
        + Gaussian(variance=3, length_scale=0.2),
        lambda a: kernels.Matern(LENGTHS, nu=0.5)(turned(a, 100)) + 3 * kernels.RBF(0.2)(a),
    ),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_formula(name):
    kernel, formula = FORMULAS[name]
    model = given(X, y, kernel)
    assert_allclose(model.covariance(X), formula(X), atol=1e-12)
    assert pickle.loads(pickle.dumps(model)).log_likelihood() == model.log_likelihood_


@every_covariance
@pytest.mark.parametrize("name", FORMULAS)
def test_likelihood_and_gradient(name, approximation):
    model = given(X, y, FORMULAS[name][0], trend=None, approximation=approximation)
    sigma = model.covariance(X) + 0.05 * np.eye(len(X))
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(sigma, y), abs=1e-8)
    assert_gradient_matches(model, step=2e-5)


@every_approximation
def test_gradient_by_nu(approximation):
    kernel = Matern(None, variance=1, length_scale=0.3)
    model = given(X[:, :2], y + X[:, 2], kernel, approximation=approximation)
    assert list(model.log_likelihood(return_gradient=True)[1]) == [
        "variance",
        "length_scale",
        "nu",
        "nugget",
    ]
    assert_gradient_matches(model)


def test_a_compiled_function_is_accepted_and_an_invalid_one_refused():
    shape = {"variance": 1, "length_scale": 0.2}
    plain, compiled = (given(X, y, CustomKernel(f, **shape)) for f in (cauchy, numba.njit(cauchy)))
    assert plain.log_likelihood_ == compiled.log_likelihood_
    with pytest.raises(ValueError, match="not positive definite in 3"):
        given(X, y, CustomKernel(lambda h: math.cos(h), **shape))


def field(covariance, dimensions=2, nugget=0.02):
    rng = np.random.default_rng(4)
    points = rng.random((2100, dimensions))
    return points, dense.draw(lambda a, _: covariance(a), points, nugget, rng)


def assert_recovers(model, truth):
    report = model.summary()
    assert model.converged_
    for name, value in truth.items():
        assert abs(report.estimates[name] - value) < 3 * report.standard_errors[name] < value


def test_estimates_nu():
    model = GaussianProcess(Matern(None)).fit(*field(kernels.Matern(0.1, nu=1.0)))
    assert_recovers(model, {"nu": 1, "nugget": 0.02})
    assert model.kernel_.nu == model.summary().estimates["nu"]


@pytest.mark.parametrize("angle", [30, 125])
def test_estimates_an_ellipse(angle):
    points, values = field(lambda a: kernels.Matern([0.2, 0.04])(turned(a, angle)))
    model = GaussianProcess(Matern(anisotropy="rotated")).fit(points, values)
    assert_recovers(model, {"angle": angle, "length_scale[0]": 0.2, "length_scale[1]": 0.04})


def test_estimates_space_and_time_in_any_units():
    points, values = field(kernels.Matern([0.15, 0.15, 1]), 3)
    model = GaussianProcess(Matern(anisotropy="axes")).fit(points * [1, 1, 1e7], values)
    assert_recovers(model, {"length_scale[0]": 0.15, "length_scale[2]": 1e7})


def test_a_sum_finds_which_part_is_the_short_one():
    points, values = field(kernels.RBF(0.03) + 2 * kernels.Matern(0.4, nu=0.5))
    model = GaussianProcess(Exponential() + Gaussian()).fit(points, values)
    assert_recovers(model, {"length_scale_2": 0.03, "variance_2": 1})
    assert model.kernel_.variance == sum(part.variance for part in model.kernel_.parts)


def test_fixed_names_reach_parts_and_axes():
    kernel = Matern(length_scale=(0.3, 0.2, 0.4)) + Exponential(variance=0.01)
    fixed = ["length_scale_1[1]", "variance_2"]
    first, second = GaussianProcess(kernel, fixed=fixed).fit(X, y).kernel_.parts
    assert (first.length_scale[1], second.variance) == (0.2, 0.01)
    assert first.length_scale[0] != 0.3

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mralp
from mralp._predict import joint as conditional
from tests import dense
from tests.support import every_approximation, given, wavy

X, y = wavy(240)
TARGETS = wavy(60, seed=2)[0] * 1.2
KERNEL = mralp.Matern(variance=1.3, length_scale=0.25)


def assert_moments(draws, mean, covariance):
    """Whitened draws must have mean 0 and covariance I, to five standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    count, identity = draws.shape[1], np.eye(len(draws))
    assert abs(white.mean(axis=1)).max() < 5 / count**0.5
    errors = (white @ white.T / count - identity) / np.sqrt((1 + identity) / count)
    assert abs(errors).max() < 5.5
    assert errors.std() == pytest.approx(1, abs=0.06)


@every_approximation
def test_simulate_has_the_approximations_covariance(approximation):
    settings = {"approximation": approximation, "random_state": 0}
    draws = mralp.simulate(X, KERNEL, nugget=0.05, n_samples=5000, **settings)
    assert_moments(draws, 0 * y, given(X, y, **settings).covariance(X) + 0.05 * np.eye(240))


def test_simulate_shapes_seeds_and_repeated_points():
    points = np.vstack([wavy(3000)[0], X[:1]])
    field = mralp.simulate(points, KERNEL, random_state=1)
    assert field.shape == (3001,)
    assert field[0] == pytest.approx(field[-1], abs=1e-3)
    assert_array_equal(field, mralp.simulate(points, KERNEL, random_state=1))
    assert not np.allclose(field, mralp.simulate(points, KERNEL))


@every_approximation
@pytest.mark.parametrize("dense_targets", [0, 1000])
def test_conditional_draws(approximation, dense_targets, monkeypatch):
    monkeypatch.setattr(conditional, "_DENSE_TARGETS", dense_targets)
    model = given(X, y, noise_variance=y**2 / 9, trend="linear", approximation=approximation)
    assert_moments(model.sample_y(TARGETS, 3000, 0), *model.predict(TARGETS, return_cov=True))


def test_targets_that_crowd_a_leaf_get_a_plan_of_their_own():
    points = np.vstack([TARGETS, wavy(6000, seed=3)[0]])
    draws = given(X, y, trend=None).sample_y(points, 1500, random_state=0)
    assert draws.shape == (6060, 1500)
    everywhere = np.vstack([X, TARGETS])
    expected = dense.krige(dense.matern(1.5, 1.3, 0.25)(everywhere, everywhere), 0.05, y)
    assert_moments(draws[:60], *expected)


def test_no_targets():
    model = given(X, y)
    assert model.sample_y(X[:0], 3).shape == (0, 3)
    assert [part.shape for part in model.predict_average(X[:0], [])] == [(0,), (0,)]

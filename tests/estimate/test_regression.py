"""method="ols" is simple kriging of the residuals from ordinary least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from tests import dense
from tests.support import assert_gradient_matches, given, wavy

X, y = wavy(340, 3)
DESIGN, JOINT = np.c_[np.ones(340), X[:, 2]], dense.matern(1.5, 1.3, 0.25)(X[:, :2], X[:, :2])
HAT = DESIGN @ np.linalg.pinv(DESIGN[:300])
SIGMA = JOINT[:300, :300] + 0.05 * np.eye(300)


def test_against_dense_algebra(tmp_path):
    given(X[:300], y[:300], coords=[0, 1], method="ols").save(tmp_path / "model")
    model, trend = mralp.load(tmp_path / "model"), HAT @ y[:300]
    residuals = (y - trend)[:300]
    assert_allclose(DESIGN @ model.coef_, trend)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(SIGMA, residuals))
    mean, matrix = dense.krige(JOINT, 0.05, residuals)
    assert_allclose(model.predict(X[300:], True), [trend[300:] + mean, matrix.diagonal() ** 0.5])
    weights = np.linalg.solve(SIGMA, residuals)
    by_values = model.log_likelihood(return_gradient=True, by_rows=True)[1]["y"]
    assert_allclose(by_values, HAT[:300] @ weights - weights, atol=1e-8)
    assert_gradient_matches(model)
    assert "as if known" in model.summary()


def test_the_kernel_is_that_of_the_residuals():
    model = mralp.GaussianProcess(coords=[0, 1], method="ols").fit(X[:300], y[:300])
    bare = mralp.GaussianProcess(trend=None).fit(X[:300, :2], y[:300] - HAT[:300] @ y[:300])
    assert model.log_likelihood_ == pytest.approx(bare.log_likelihood_, abs=1e-6)


def test_a_fold_has_no_say_in_its_trend():
    rows = given(X, y, coords=[0, 1], method="ols").validate().rows
    out = (rows.fold == 0).to_numpy()
    rest = given(X[~out], y[~out], coords=[0, 1], method="ols")
    assert_allclose(rows.blocked_mean[out], rest.predict(X[out]), atol=1e-8)

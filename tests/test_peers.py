"""The conversions of docs/other-packages.md, against the packages themselves."""

import gpboost
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import mralp
from tests.support import given, wavy

X, y = wavy(150)
SHAPE = {"variance": 2, "length_scale": 0.3}


@pytest.mark.parametrize(
    ("kernel", "name", "shape", "reach"),
    [
        (mralp.Exponential(**SHAPE), "exponential", 0.5, 0.3),
        (mralp.Matern(1.5, **SHAPE), "matern", 1.5, 0.3),
        (mralp.Matern(0.9, **SHAPE), "matern", 0.9, 0.3),
        (mralp.Gaussian(**SHAPE), "gaussian", 0, 0.3 * 2**0.5),
    ],
)
def test_gpboost(kernel, name, shape, reach):
    peer = gpboost.GPModel(gp_coords=X, cov_function=name, cov_fct_shape=shape)
    expected = -peer.neg_log_likelihood(np.array([0.05, 2, reach]), y)
    assert given(X, y, kernel, trend=None).log_likelihood_ == pytest.approx(expected, abs=1e-6)


def test_scikit_learn_gradient():
    theirs = 2 * kernels.Matern([0.3, 0.1], nu=2.5) + kernels.WhiteKernel(0.05)
    peer = GaussianProcessRegressor(theirs, alpha=0, optimizer=None).fit(X, y)
    value, slopes = peer.log_marginal_likelihood(theirs.theta, eval_gradient=True)
    model = given(X, y, mralp.Matern(2.5, variance=2, length_scale=(0.3, 0.1)), trend=None)
    found, gradient = model.log_likelihood(return_gradient=True)
    assert found == pytest.approx(value, abs=1e-8)
    assert np.hstack(list(gradient.values())) * np.exp(theirs.theta) == pytest.approx(
        slopes, abs=1e-8
    )

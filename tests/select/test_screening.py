import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from mralp._select.screening import _gain, _given, _gram
from tests import dense


def test_a_gain_is_that_of_the_dense_likelihood_also_beside_another_term():
    rng = np.random.default_rng(0)
    points = rng.random((80, 2))
    sigma = dense.matern(0.5, 1, 0.3)(points, points) + 0.1 * np.eye(80)
    first, second = rng.standard_normal((2, 80, 4))
    y = np.linalg.cholesky(sigma) @ rng.standard_normal(80) + (first + second).sum(axis=1) / 3
    whitening = np.linalg.inv(np.linalg.cholesky(sigma))
    gram = _gram([whitening @ each for each in (first, second, y[:, None])])

    def most(columns, base):
        def loss(log):
            return -dense.log_likelihood(base + np.exp(log) * columns @ columns.T, y)

        return -minimize_scalar(loss, bounds=(-9, 5)).fun - dense.log_likelihood(base, y)

    gain, variance = _gain(gram, slice(0, 4))
    assert gain == pytest.approx(most(first, sigma), abs=0.1)  # its variances are on a grid
    beside = _gain(_given(gram, slice(0, 4), 1 / variance), slice(4, 8))[0]
    assert beside == pytest.approx(most(second, sigma + variance * first @ first.T), abs=0.1)

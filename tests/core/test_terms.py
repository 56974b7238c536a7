import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from tests import dense
from tests.support import given


def exact_model(kernel, dimensions):
    return given(np.zeros((1, dimensions)), [0.0], kernel, trend=None)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, np.inf])
@pytest.mark.parametrize("dimensions", [1, 2, 3, 7])
def test_blocks_of_every_width_match_the_bessel_form(nu, dimensions):
    shape = {"variance": 2.5, "length_scale": 0.2}
    kernel = mralp.Gaussian(**shape) if nu == np.inf else mralp.Matern(nu, **shape)
    model, rng = exact_model(kernel, dimensions), np.random.default_rng(0)
    for rows in range(1, 20):
        a, b = rng.random((rows, dimensions)), rng.random((21 - rows, dimensions))
        assert_allclose(model.covariance(a, b), dense.matern(nu, **shape)(a, b), rtol=2e-13)


def test_the_exponential_is_right_to_rounding_and_ends_in_zero():
    model = exact_model(mralp.Exponential(variance=1, length_scale=1), 1)
    x = np.linspace(0, 200, 5001)
    assert_allclose(model.covariance([[0]], x[:, None])[0], np.exp(-x), rtol=1e-15)
    assert not model.covariance([[0]], [[1e3], [1e99]]).any()


@pytest.mark.parametrize("nu", [0.05, 0.3, 1, 2, 3.7, 4.5, 11])
def test_tables_match_the_bessel_form(nu):
    model = exact_model(mralp.Matern(nu, variance=1, length_scale=1), 1)
    h = np.r_[0, np.geomspace(1e-14, 1e4, 20_000)][:, None]
    assert_allclose(
        model.covariance([[0]], h), dense.matern(nu, 1, 1)(h[:1], h), rtol=0, atol=2e-13
    )


def test_a_large_nu_approaches_the_gaussian():
    h = np.linspace(0, 50, 999)[:, None]
    found = exact_model(mralp.Matern(200, variance=1, length_scale=1), 1).covariance([[0]], h)[0]
    assert_allclose(found, np.exp(-(h[:, 0] ** 2) / 2), atol=1.3e-3)

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from tests import dense
from tests.support import given, wavy

X, y = wavy(200)


def test_standard_errors_match_the_dense_information():
    model = mralp.GaussianProcess(trend="linear").fit(X, y)
    report, design = model.summary(), np.c_[np.ones(200), X]
    centre = np.array(list(report.estimates.values())[:3])

    def sigma(values):
        return dense.matern(1.5, *values[:2])(X, X) + values[2] * np.eye(200)

    def second_difference(a, b):
        corners = [(s * t, centre + s * a + t * b) for s in (1, -1) for t in (1, -1)]
        total = sum(sign * dense.log_likelihood(sigma(x), y, design) for sign, x in corners)
        return total / (4 * a.sum() * b.sum())

    steps = np.diag(1e-3 * centre)
    hessian = np.array([[second_difference(a, b) for a in steps] for b in steps])
    information = design.T @ np.linalg.solve(sigma(centre), design)
    expected = np.sqrt(np.r_[np.diag(np.linalg.inv(-hessian)), np.diag(np.linalg.inv(information))])
    assert_allclose(list(report.standard_errors.values()), expected, rtol=2e-3)
    assert f"{12 - 2 * model.log_likelihood_:,.2f}" in report


@pytest.mark.parametrize(
    ("kernel", "text"),
    [
        (mralp.Exponential(variance=1, length_scale=10), "29.96 (correlation"),
        (mralp.Gaussian(variance=1, length_scale=(1, 2), angle=40), "2.448 by 4.895"),
    ],
)
def test_effective_range(kernel, text):
    report = given(X, y, kernel).summary()
    assert text in report
    assert "fixed" in report
    assert list(report.standard_errors) == ["intercept"]


def test_a_nugget_of_zero_has_no_standard_error():
    report = mralp.GaussianProcess(mralp.Exponential()).fit(*wavy(200, noise=0)).summary()
    assert "nugget" not in report.standard_errors
    assert "length_scale" in report.standard_errors

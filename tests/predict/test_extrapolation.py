"""No prediction far outside the data leaves without a warning that names the cause."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mralp
from tests.support import given, wavy

X, y = wavy(80)
DEPTH = np.linspace(10, 50, 80)
TABLE = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "depth": DEPTH})
CALLS = {
    "predict": lambda model, at: model.predict(at),
    "quantiles": lambda model, at: model.predict_quantiles(at, 0.5),
    "exceedance": lambda model, at: model.predict_exceedance(at, 1),
    "draws": lambda model, at: model.sample_y(at, 3, 0),
    "average": lambda model, at: model.predict_average(at, np.zeros(len(at))),
    "grid": lambda model, at: model.predict_grid((3, 3), held={"depth": at.depth.iloc[0]}),
}


@pytest.fixture(scope="module")
def counts():
    catch = np.random.default_rng(0).poisson(np.exp(y + DEPTH / 10 - 1))
    return given(TABLE, catch, coords=["x", "y"], family="poisson", trend="linear")


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_covariate_beyond_its_range(counts, call):
    with warnings.catch_warnings(action="error"):
        call(counts, TABLE[:5])
    for depth, finding in ((89, "far outside all that was observed"), (-100, "fitted range")):
        with pytest.warns(mralp.ModelWarning, match=f"{finding}.*'depth' is {depth}.* 10 to 50"):
            call(counts, TABLE[:5].assign(depth=depth))


def test_an_infinite_mean_is_not_silent(counts):
    with pytest.warns(mralp.ModelWarning) as caught:
        assert np.isinf(counts.predict(TABLE[:2].assign(depth=1e5))).all()
    assert any("at worst inf" in str(each.message) for each in caught)


def test_a_mean_that_a_tail_rules_and_the_median_that_is_advised():
    model = given(X, np.exp(y), mralp.Matern(variance=30, length_scale=0.05), transform="log")
    with pytest.warns(mralp.ModelWarning, match="remote tail.*predict_quantiles"):
        model.predict([[1.1, 1.1]])
    with warnings.catch_warnings(action="error"):
        assert model.predict_quantiles([[1.1, 1.1]], 0.5) < np.exp(y).max()


def test_a_smooth_kernel_that_overshoots():
    kernel = mralp.Gaussian(variance=1, length_scale=1)
    model = given([[0.0], [0.01], [2.0]], [0.0, 1.0, 0.0], kernel, nugget=1e-9)
    with pytest.warns(mralp.ModelWarning, match="overshoots"):
        model.predict([[0.8]])

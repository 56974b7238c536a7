"""Maps that are mostly zero: counts around one colony, and rain under a power transform."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp._access import state_of
from mralp._assess.validation import each_from_the_rest
from mralp.embedding import LentLikelihood

RNG = np.random.default_rng(7)
X, TARGETS = RNG.random((2, 350, 2))
FIELD = mralp.simulate(X, mralp.Matern(variance=1, length_scale=0.15), nugget=0.1, random_state=2)
RAIN = np.round(8 * np.maximum(FIELD - np.quantile(FIELD, 0.6), 0) ** 2, 2)


@pytest.fixture(scope="module")
def rain():
    return mralp.GaussianProcess(transform="power").fit(X, RAIN)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_one_colony_leaves_the_rest_of_the_map_empty(family):
    def rate(places):
        return 300 * np.exp(-((places - [0.4, 0.55]) ** 2).sum(axis=1) / 0.004)

    counts = np.random.default_rng(1).poisson(rate(X))
    with pytest.warns(mralp.ModelWarning, match="variance nearly open. It is held at"):
        model = mralp.GaussianProcess(family=family).fit(X, counts)
    assert model.predict(TARGETS).mean() == pytest.approx(rate(TARGETS).mean(), rel=0.15)
    assert model.log_likelihood() == pytest.approx(model.log_likelihood_)
    assert "It is held at" in model.summary()


def test_zeros_have_the_probability_that_is_predicted(rain):
    assert rain.summary().estimates["exponent"] == pytest.approx(0.5, abs=0.1)
    assert rain.loo()[0].mean() == pytest.approx(RAIN.mean(), rel=0.1)
    assert 1 - rain.predict_exceedance(X, 0, True).mean() == pytest.approx(0.6, abs=0.04)
    assert 0.92 < rain.validate().leave_one_out["coverage"] < 0.995


def test_the_likelihood_is_that_of_censored_values(rain):
    estimates = rain.summary().estimates
    power, shifted = estimates["exponent"], RAIN + estimates["shift"]

    def censored(values):
        plain = mralp.GaussianProcess(rain.kernel_, nugget=rain.nugget_, optimize=False)
        zeros = values == values.min()
        plain.fit(X, (values**power - 1) / power, censored=-1 * zeros)
        return plain.log_likelihood_ + (power - 1) * np.log(values[~zeros]).sum()

    assert rain.log_likelihood_ == pytest.approx(censored(shifted), abs=1e-6)
    assert rain.log_likelihood(y=RAIN[::-1]) == pytest.approx(censored(shifted[::-1]), abs=1e-5)


def test_what_worked_with_zeros_still_works(rain, tmp_path):
    rain.save(tmp_path / "model")
    loaded = mralp.load(tmp_path / "model")
    assert_allclose(loaded.solve(FIELD), rain.solve(FIELD), atol=1e-9)
    lent = LentLikelihood.of(loaded, ["nugget", "y"])
    assert lent([rain.nugget_, RAIN], True)[0] == pytest.approx(rain.log_likelihood_)
    fitted = state_of(loaded).fitted
    errors = each_from_the_rest(fitted, 1).quantile_residuals(fitted.observed.responses)
    assert [errors.mean(), errors.std()] == pytest.approx([0, 1], abs=0.15)


def test_a_model_that_cannot_censor_its_zeros_says_so(rain):
    with pytest.warns(mralp.ModelWarning) as caught:
        model = mralp.GaussianProcess(transform="power", method="ols").fit(X, RAIN)
    assert any('Leave out method="ols"' in str(each.message) for each in caught)
    assert model.summary().estimates["exponent"] == rain.summary().estimates["exponent"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_the_automatic_choice_with_many_zeros():
    model = mralp.GaussianProcessCV().fit(X, RAIN)
    assert model.best_estimator_.transform == "power"
    assert model.loo()[0].mean() == pytest.approx(RAIN.mean(), rel=0.1)

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from tests.automatic.cases import field, pasted

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mralp.ModelWarning"),
]


@pytest.mark.parametrize(("shape", "family"), [(1e9, "poisson"), (1, "negative_binomial")])
def test_counts(shape, family):
    X, y, rng = field(300, nugget=0)
    exposure = rng.uniform(1, 3, 300)
    counts = rng.poisson(exposure * np.exp(1 + y / 2) * rng.gamma(shape, 1 / shape, 300))
    model = mralp.GaussianProcessCV(family="counts").fit(X, counts, exposure=exposure)
    assert model.best_estimator_.family == family
    assert set(model.cv_results_.family) == {"poisson", "negative_binomial"}
    again = pasted(model).fit(X, counts, exposure=exposure)
    assert_allclose(again.predict(X), model.predict(X), rtol=0.02)


def test_a_named_family_stays():
    X, y, rng = field(150, nugget=0)
    counts = rng.poisson(np.exp(2 + y / 2) * rng.exponential(size=150))
    model = mralp.GaussianProcessCV(family="poisson").fit(X, counts)
    assert set(model.cv_results_.family) == {"poisson"}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["tweedie", "delta_lognormal"])
def test_amounts(family, tmp_path):
    X, y, rng = field(500, nugget=0)
    if family == "tweedie":
        amounts = rng.gamma(3 * rng.poisson(np.exp(y)))
    else:  # zeros that have nothing to do with the amount
        amounts = np.exp(y + rng.standard_normal(500)) * (rng.random(500) < 0.6)
    model = mralp.GaussianProcessCV(family="amounts", blend=True).fit(X, amounts)
    assert model.best_estimator_.family == family
    assert model.predict(X).mean() == pytest.approx(amounts.mean(), rel=0.2)
    model.save(tmp_path / "model")
    assert_allclose(mralp.load(tmp_path / "model").predict(X), model.predict(X), rtol=1e-6)


def test_amounts_without_zeros_need_no_hurdle():
    X, y, rng = field(300, nugget=0)
    model = mralp.GaussianProcessCV(family="amounts").fit(X, np.exp(y + rng.normal(0, 1.5, 300)))
    assert model.best_estimator_.family == "lognormal"


def test_one_model_is_no_choice_and_bad_values_are_named():
    X, y, _ = field(50)
    with pytest.raises(ValueError, match="is a choice among families"):
        mralp.GaussianProcess(family="counts").fit(X, np.ones(50))
    with pytest.raises(ValueError, match="whole"):
        mralp.GaussianProcessCV(family="counts").fit(X, np.exp(y))

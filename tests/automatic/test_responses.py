import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from tests import dense
from tests.automatic.cases import field, pasted
from tests.support import rms

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::mralp.ModelWarning"),
]


def test_it_uses_the_response_that_helps_and_predicts_the_other_alone(tmp_path):
    X, truth, rng = field(300, nugget=0)
    noise = rng.normal(0, 0.15, (2, 300))
    other = dense.draw(dense.matern(0.5, 1, 0.1), X.to_numpy(), 0.05, rng)
    Y = pd.DataFrame({"dear": truth + noise[0], "other": other, "cheap": 3 * (truth + noise[1])})
    Y.loc[60:, "dear"] = np.nan
    model = mralp.GaussianProcessCV(multivariate=True).fit(X, Y, targets=X[60:])
    summary = " ".join(model.summary().split())
    assert "With cheap" in summary
    assert summary.count("so it is used") == summary.count("held independent") == 1
    matrices = np.array(model.best_estimator_.coregionalization_)
    assert not matrices[:, 0, 1].any()

    mean = model.predict(X)
    alone = mralp.GaussianProcess(mralp.Exponential()).fit(X[:60], Y.dear[:60]).predict(X)
    assert rms((mean[:, 0] - truth)[60:]) < 0.5 * rms((alone - truth)[60:])
    apart = mralp.GaussianProcess(mralp.Exponential()).fit(X, other).predict(X)
    assert_allclose(mean[:, 1], apart, atol=0.01)
    assert_allclose(pasted(model).fit(X, Y).predict(X), mean, atol=1e-6)
    model.save(tmp_path / "model")
    assert mralp.load(tmp_path / "model").summary() == model.summary()


def test_each_response_gets_its_own_transform():
    X, truth, rng = field(150)
    Y = np.c_[truth, np.exp(1.5 * truth + rng.normal(0, 0.4, 150))]
    model = mralp.GaussianProcessCV(multivariate=True, blend=True).fit(X, Y)
    assert model.best_estimator_.transform == [None, "log"]
    assert "are not blended" in " ".join(model.summary().split())

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

import mralp
from tests import dense
from tests.support import dense_tracks, public_data, uneven, wavy

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
X = wavy(700)[0]
ROUGH = dense.draw(dense.matern(0.5, 1, 0.1), X, 0.05, np.random.default_rng(0))
SAFE = {"anisotropy": "none", "trend": "constant", "transform": "none", "stationary": True}


def chosen(model):
    return model.cv_results_[model.cv_results_.best].iloc[0].to_dict()


def simulated(**settings):
    return mralp.simulate(X, mralp.Matern(variance=1, **settings), nugget=0.01, random_state=0)


@pytest.mark.slow
@parametrize_with_checks([mralp.GaussianProcessCV()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("data", "change"),
    [
        (lambda: (X, ROUGH), {"smoothness": "exponential"}),
        (lambda: (X, np.exp(ROUGH)), {"transform": "log"}),
        (lambda: (X, simulated(length_scale=0.1)), {"smoothness": "matern32"}),
        (
            lambda: (X, simulated(nu=0.5, length_scale=(0.5, 0.05), angle=30)),
            {"anisotropy": "rotated"},
        ),
        (lambda: (X, ROUGH + 60 * (X[:, 0] - 0.3) ** 2), {"trend": "quadratic"}),
    ],
)
def test_it_changes_what_is_wrong_and_nothing_else(data, change):
    assert (SAFE | change).items() <= chosen(mralp.GaussianProcessCV().fit(*data())).items()


def test_it_lets_the_variance_vary():
    assert not mralp.GaussianProcessCV().fit(*uneven(700)[:2]).best_estimator_.stationary


@pytest.mark.slow
def test_between_dense_tracks():
    train, test = dense_tracks()
    model = mralp.GaussianProcessCV().fit(*train)
    assert chosen(model)["smoothness"] == "matern32+exponential"
    assert model.evaluate(*test)["rmse"] < 1.08  # the short scale alone leaves 1.0


def test_the_winner_answers_and_tells_why(tmp_path, capsys):
    frame = pd.DataFrame({"east": X[:200, 0], "soil": X[200:400, 0], "north": X[:200, 1]})
    values = np.exp(ROUGH[:200] + 2 * frame.soil)
    model = mralp.GaussianProcessCV(coords=["east", "north"], verbose=True)
    model.fit(frame, values, 0.01 * values**2, targets=frame[["east", "north"]] + 0.1)
    assert "Choosing" in capsys.readouterr().err
    winner, results = model.best_estimator_, model.cv_results_
    assert winner.transform == "log"
    assert winner.coef_[-1] == pytest.approx(2, abs=0.4)
    assert results.best.sum() == 1
    assert (results[["crps", "rmse", "seconds"]] > 0).all(axis=None)
    assert f"log transform, it errs {chosen(model)['gain']:.1%} less" in model.summary()
    model.save(tmp_path / "model")
    again = clone(winner).fit(frame, values, 0.01 * values**2)
    for other in (winner, mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), again):
        assert_allclose(other.predict(frame + 0.02, True), model.predict(frame + 0.02, True), 1e-3)
    assert mralp.load(tmp_path / "model").summary() == model.summary()
    assert pickle.loads(pickle.dumps(model)).cv_results_.equals(results)
    assert model.validate().blocked == winner.validate().blocked
    with pytest.warns(mralp.ModelWarning, match="log score is infinite"):
        found = model.evaluate(frame, np.r_[0, values[1:]])
    assert found["log_score"] == np.inf
    assert found["crps"] < values.std()


def test_the_gaussian_family_takes_the_values_as_they_are():
    model = mralp.GaussianProcessCV(family="gaussian").fit(X[:100], np.exp(ROUGH[:100]))
    assert set(model.cv_results_["transform"]) == {"none"}
    with pytest.raises(ValueError, match="family must be one of"):
        mralp.GaussianProcessCV(family="normal").fit(X, ROUGH)


def test_few_rows_get_the_safe_choice():
    model = mralp.GaussianProcessCV().fit(X[:20], ROUGH[:20])
    assert isinstance(model.best_estimator_.kernel_, mralp.Exponential)
    assert "too few rows" in " ".join(model.summary().split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "columns", "bound"), [("sic97", "x y rainfall", 60), ("baja", "lon lat depth", 290)]
)
def test_public_surveys(name, columns, bound):
    table, (*coordinates, value) = public_data(name), columns.split()
    train, test = (table[table.split == split] for split in ("train", "test"))
    model = mralp.GaussianProcessCV(lonlat=name == "baja").fit(train[coordinates], train[value])
    found = model.evaluate(test[coordinates], test[value])
    assert found["rmse"] < bound
    assert np.isfinite(found["log_score"])


@pytest.mark.slow
def test_a_covariate_whose_effect_the_field_would_take_over():
    """Along the strips it is mostly noise, and those closest pairs rule the likelihood."""
    rng = np.random.default_rng(0)
    places = np.c_[rng.random(4000), rng.integers(10, size=4000) / 9]
    broad, rest = (
        mralp.simulate(places, mralp.Matern(variance=1, length_scale=length), random_state=seed)
        for seed, length in enumerate([0.05, 0.02])
    )
    table, values = np.c_[places, broad + 0.2 * rng.standard_normal(4000)], 8 * broad + 3 * rest
    train = abs(places[:, 1] - 0.45) > 0.01
    model = mralp.GaussianProcessCV(coords=[0, 1]).fit(table[train], values[train])
    assert model.best_estimator_.coef_[-1] == pytest.approx(8, abs=1)
    assert model.evaluate(table[~train], values[~train])["rmse"] < 4

"""Scores that must not mislead: with exposures, nearly empty classes and gross outliers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn import config_context
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score

import mralp
from tests.model.families.cases import KERNEL, case
from tests.support import given, rms, wavy


@pytest.mark.parametrize(("name", "effort"), [("poisson", "exposure"), ("binomial", "trials")])
def test_scores_remember_the_effort(name, effort):
    problem = case(name)
    model = problem.given()
    for score in (model.score, model.evaluate):
        with pytest.warns(mralp.ModelWarning, match=f"fitted with {effort}.*Pass their {effort}="):
            score(problem.X, np.minimum(problem.y, 1))
    expected = r2_score(problem.y, problem.effort * model.predict(problem.X))
    with warnings.catch_warnings(action="error"), config_context(enable_metadata_routing=True):
        assert model.score(problem.X, problem.y, **problem.rows) == pytest.approx(expected)
        model.set_fit_request(**{effort: True}).set_score_request(**{effort: True})
        assert cross_val_score(model, problem.X, problem.y, params=problem.rows).mean() > 0.2


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_class_whose_only_catch_is_in_a_fold_is_left_out_of_it(family):
    X, field = wavy(240)
    year = np.array(["a", "b", "c"])[np.arange(240) % 3]
    y = np.minimum(
        np.random.default_rng(0).poisson(np.exp(field)), 1 if family == "binomial" else 99
    )
    y = np.where(year == "b", np.arange(240) == 1, y)
    model = given(
        pd.DataFrame(X, columns=["x", "y"]).assign(year=year), y, KERNEL, 0, family=family
    )
    with pytest.warns(mralp.ModelWarning, match="first row 1, cannot be predicted"):
        scores = model.validate()
    missing = scores.rows.blocked_mean.isna()
    assert_array_equal(missing, (year == "b") & (scores.rows.fold == scores.rows.fold[1]))
    assert scores.blocked["mae"] < 2 * scores.leave_one_out["mae"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
@pytest.mark.parametrize(("seed", "marker"), [(1, -9999), (2, 999), (3, -99)])
def test_one_missing_value_marker_wins_no_stripe(seed, marker):
    X, field = wavy(500, seed=seed, noise=0)
    y = field[:300] + np.random.default_rng(seed).normal(0, 0.2, 300)
    y[17] = marker
    model = mralp.GaussianProcessCV().fit(X[:300], y)
    assert model.best_estimator_.family == "student_t"
    assert rms(model.predict(X[300:]) - field[300:]) < 0.15

"""Bad rows, and combinations that have no meaning."""

import numpy as np
import pandas as pd
import pytest

import mralp
from mralp._model.families.poisson import Poisson
from tests.model.families.cases import case

X, COUNTS = case("poisson").X, case("poisson").y


def spoilt(values, value, rows=(5, 9)):
    values = np.array(np.broadcast_to(values, len(X)), float)
    values[list(rows)] = value
    return values


@pytest.mark.parametrize(
    ("family", "y", "rows", "message"),
    [
        ("poisson", spoilt(COUNTS, -1), {}, r"zero or more, and 2 row.*-1 in row 5"),
        (
            "negative_binomial",
            spoilt(COUNTS, 0.5),
            {},
            r"whole counts, and 2 row.*row 5.*exposure=",
        ),
        ("binomial", spoilt(1, 4), {"trials": 3}, r"more successes than trials, and 2 row.*row 5"),
        ("binomial", 0 * COUNTS, {"trials": spoilt(3, 0)}, r"trials, from 1, and 2 row.*row 5"),
        ("binomial", 0 * COUNTS, {"trials": spoilt(3, 2.5)}, r"trials.* 2 row.*2.5 in row 5"),
        ("poisson", COUNTS, {"exposure": spoilt(1, 0)}, r"exposure above zero, and 2 row.*row 5"),
        (
            "poisson",
            COUNTS,
            {"exposure": spoilt(1, np.nan)},
            r"exposure contains NaN.* 2 row.*row 5",
        ),
        ("poisson", COUNTS, {"exposure": [1, 2]}, "exposure must have one row for each"),
        ("gamma", spoilt(1, 0), {}, r"above zero, and 2 row.*row 5.*tweedie"),
        ("beta", spoilt(0.5, 1), {}, r"strictly between 0 and 1, and 2 row.*row 5.*binomial"),
        ("beta", spoilt(0.5, 0.2), {"exposure": 2}, "exposure has no meaning"),
        ("tweedie", spoilt(1, -2), {}, r"zero or more, and 2 row.*row 5"),
        ("poisson", 0 * COUNTS, {}, r"All 80 value.* are zero"),
        ("tweedie", 0 * COUNTS, {}, r"All 80 value.* are zero"),
        ("binomial", 0 * COUNTS + 1, {}, r"All 80 value.* are successes"),
        ("gaussian", COUNTS, {"censored": spoilt(-1, -1)}, r"All 80 value.* are censored"),
        ("gaussian", COUNTS, {"censored": spoilt(0, 2)}, r"-1 where.* 2 row.*2 in row 5"),
        ("poisson", spoilt(COUNTS, 0), {"censored": spoilt(0, -1)}, r"can be below.*row 5"),
        (
            "gaussian",
            COUNTS,
            {"trials": 5},
            r'trials has no meaning with family="gaussian".*"binomial"',
        ),
        ("poisson", COUNTS, {"trials": 5}, r'trials has no meaning with family="poisson"'),
        ("binomial", COUNTS > 0, {"exposure": 5}, r'exposure has no meaning.*"poisson"'),
        ("binomial", COUNTS > 0, {"censored": 0 * COUNTS}, "censored has no meaning"),
        ("gamma", COUNTS + 1, {"noise_variance": 1}, "noise_variance has no meaning"),
        ("Poisson", COUNTS, {}, "family must be one of"),
    ],
)
@pytest.mark.parametrize("kind", [mralp.GaussianProcess, mralp.GaussianProcessCV])
def test_bad_rows(kind, family, y, rows, message):
    with pytest.raises(ValueError, match=message):
        kind(family=family).fit(X, y, **rows)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"family": "poisson", "transform": "power"}, 'transform="power" has no meaning.*link'),
        ({"family": "student_t", "transform": "power"}, "transform.*student_t.*no mean"),
        ({"family": "poisson", "method": "ols"}, 'method="ols" has no meaning'),
        ({"family": "poisson", "stationary": False}, "stationary=False.*poisson"),
        ({"family": "poisson", "family_parameters": {"shape": 1}}, "has no parameters"),
        ({"family": "tweedie", "family_parameters": {"p": 1}}, "has dispersion and power"),
        ({"family": "tweedie", "family_parameters": {"power": 2}}, "above 1 and below 2"),
        ({"family": "student_t", "family_parameters": {"df": 1}}, "above 2"),
        ({"family": "poisson", "fixed": ["df"]}, "Each name in fixed"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        mralp.GaussianProcess(**settings).fit(X, COUNTS)


def test_questions_without_meaning():
    model = case("poisson").given()
    for call, message in [
        (lambda: model.solve(COUNTS), "solve has no meaning"),
        (
            lambda: model.log_likelihood(return_gradient=True, by_rows=True),
            "by_rows has no meaning",
        ),
        (lambda: model.log_likelihood(noise_variance=1), "noise_variance has no meaning"),
        (lambda: model.log_likelihood(y=COUNTS + 0.5), "whole counts"),
        (lambda: model.evaluate(X, -COUNTS), "zero or more"),
        (lambda: model.evaluate(X, COUNTS, trials=3), "trials has no meaning"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_separation_names_its_covariate_and_rows():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((5000, 4)), columns=["x", "y", "depth", "other"])
    table["rock"], present = 1.0 * (np.arange(5000) % 1000 == 17), rng.random(5000) < 0.5
    model = mralp.GaussianProcess(family="binomial", coords=["x", "y"])
    with pytest.raises(ValueError, match=r"all failures or all successes, and depth.* separate"):
        model.fit(table[["x", "y", "depth"]], table.depth > 0.4)
    with pytest.raises(ValueError, match=r"5 row\(s\), first row 17, .* and rock separate"):
        model.fit(table, present & (table.rock == 0))
    with pytest.raises(ValueError, match=r"5 row\(s\), first row 17, are zeros, and rock separate"):
        model.set_params(family="poisson").fit(table, rng.poisson(2, 5000) * (table.rock == 0))
    # One row on the wrong side is enough for a finite estimate.
    nearly = (table.depth > 0.4) ^ (np.arange(5000) == table.depth.argmax())
    kernel = mralp.Matern(variance=0.1, length_scale=0.3)
    model.set_params(family="binomial", kernel=kernel, optimize=False)
    assert 10 < model.fit(table[["x", "y", "depth"]], nearly).coef_[1] < 1000


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_successes_from_a_share_are_whole(dtype):
    problem = case("binomial")
    trials = problem.rows["trials"]
    computed = (problem.y / trials).astype(dtype) * trials
    assert (computed != problem.y).any()
    assert problem._replace(y=computed).given().log_likelihood_ == problem.given().log_likelihood_
    with pytest.raises(ValueError, match=r"first 1.00001 in row 5"):
        problem._replace(y=spoilt(problem.y, 1.00001)).given()


def test_an_exact_fit_that_is_too_large_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(Poisson, "tilt", lambda *_: pytest.fail("it started"))
    points = np.random.default_rng(0).random((1_000_000, 2))
    with pytest.raises(MemoryError, match="1,000,000 observations"):
        mralp.GaussianProcess(family="poisson", approximation="exact").fit(
            points, points[:, 0] > 0.5
        )

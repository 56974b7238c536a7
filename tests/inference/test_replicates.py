"""Several fields on the same rows, against dense algebra and against one field at a time."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime, minimize

import mralp
from mralp._inference import likelihood
from tests import dense
from tests.support import assert_gradient_matches, every_covariance, given

RNG = np.random.default_rng(0)
X, NEW = RNG.random((260, 2)), RNG.random((9, 2))
Y = dense.draw(dense.matern(1.5, 1.3, 0.25), X, 0.05, RNG, 5) + np.arange(5) * (1 + X[:, :1])
NOISE = RNG.uniform(0, 0.1, 260)


@pytest.fixture(params=[128, 2], ids=["one block", "three blocks"])
def blocks(request, monkeypatch):
    monkeypatch.setattr(likelihood, "_REPLICATES_AT_ONCE", request.param)


def design(points):
    return np.c_[np.ones(len(points)), points]


@every_covariance
@pytest.mark.parametrize("method", ["ml", "reml"])
def test_against_dense_algebra(approximation, method, blocks):
    model = given(
        X, Y, None, 0.05, NOISE, trend="linear", approximation=approximation, method=method
    )
    joint, restricted = model.covariance(np.r_[X, NEW]), method == "reml"
    sigma = joint[:260, :260] + np.diag(0.05 + NOISE)
    each = [dense.log_likelihood(sigma, y, design(X), restricted) for y in Y.T]
    assert model.log_likelihood_ == pytest.approx(sum(each), rel=1e-9)
    assert model.log_likelihood(y=Y) == pytest.approx(each, rel=1e-9)
    weighted = np.linalg.solve(sigma, design(X)).T
    assert model.coef_ == pytest.approx(np.linalg.solve(weighted @ design(X), weighted @ Y).T)

    mean, covariance = dense.krige(joint, 0.05 + NOISE, Y, design(np.r_[X, NEW]))
    found, std = model.predict(NEW, return_std=True)
    assert found == pytest.approx(mean, abs=1e-7)
    assert std == pytest.approx(np.tile(np.sqrt(covariance.diagonal()), (5, 1)).T, abs=1e-7)

    assert_gradient_matches(model)
    gradient = model.log_likelihood(return_gradient=True, by_rows=True)[1]
    by_y, by_noise = zip(
        *(dense.by_rows(sigma, y, design(X), restricted) for y in Y.T), strict=True
    )
    assert gradient["y"] == pytest.approx(np.transpose(by_y), abs=1e-6)
    assert gradient["noise_variance"] == pytest.approx(np.sum(by_noise, axis=0), abs=1e-5)


@pytest.mark.parametrize(("nugget", "share"), [(1e-6, 1e-6), (1e-9, 1e-3)])
def test_the_gradient_keeps_its_digits_without_noise(nugget, share):
    """By a logarithm, it is a difference of two terms of about half the number of values.

    The error is rounding, and so varies by machine: over 60 draws it reaches 0.2 and 0.4 of these
    shares.
    """
    smooth = dense.draw(dense.matern(1.5, 1.3, 0.25), X, nugget, np.random.default_rng(1), 5)
    model = given(X, smooth, nugget=nugget, approximation=mralp.Adaptive(exact_up_to=0))
    total = model.log_likelihood(return_gradient=True)[1]
    each = model.log_likelihood(y=smooth, return_gradient=True)[1]
    for name in ("variance", "length_scale"):
        error = (total[name] - each[name].sum()) * getattr(model.kernel_, name)
        assert abs(error) < share * smooth.size / 2


@pytest.mark.parametrize("settings", [{}, {"transform": "log"}, {"method": "ols"}], ids=str)
def test_each_answer_is_that_of_the_field_alone(settings, blocks):
    values, held = np.exp(Y / 3), np.exp(Y[:9] / 3)
    settings = settings | {"approximation": mralp.Adaptive(exact_up_to=0)}
    model, alone = given(X, values, **settings), [given(X, y, **settings) for y in values.T]
    groups = [0, 0, 0, 1, 1, 2, 2, 2, 2]
    questions = [
        lambda gp: gp.loo(),
        lambda gp: gp.predict(NEW, return_std=True, include_nugget=True),
        lambda gp: [gp.predict_quantiles(NEW, [0.1, 0.5, 0.7])],
        lambda gp: [gp.predict_exceedance(NEW, np.linspace(1, 3, 9))],
        lambda gp: gp.predict_average(NEW, groups),
        lambda gp: [gp.log_likelihood(return_gradient=True, by_rows=True)[1]["y"]],
    ]
    for ask in questions:
        for found, *expected in zip(ask(model), *map(ask, alone), strict=True):
            assert found == pytest.approx(np.stack(expected, axis=1), abs=1e-7)
    assert model.log_likelihood_ == pytest.approx(sum(gp.log_likelihood_ for gp in alone))
    expected = np.dstack([gp.predict(NEW, return_cov=True)[1] for gp in alone])
    assert model.predict(NEW, return_cov=True)[1] == pytest.approx(expected, abs=1e-7)
    expected = np.mean([gp.evaluate(NEW, y)["crps"] for gp, y in zip(alone, held.T, strict=True)])
    assert model.evaluate(NEW, held)["crps"] == pytest.approx(expected)
    found = model.validate().rows.xs(3, level="field")
    assert found.to_numpy() == pytest.approx(alone[3].validate().rows.to_numpy(), nan_ok=True)
    found = model.predict_grid((4, 3)).isel(field=2)["mean"].to_numpy()
    assert found == pytest.approx(alone[2].predict_grid((4, 3))["mean"].to_numpy())
    frame = model.predict_average(NEW, groups, as_frame=True)
    assert frame.loc[(2, 4), "std"] == pytest.approx(alone[4].predict_average(NEW, groups)[1][2])


@pytest.mark.parametrize("targets", [9, 1100])
def test_draws_are_of_their_own_field_and_independent(targets):
    model, points = given(X, Y), np.random.default_rng(1).random((targets, 2))
    draws = model.sample_y(points, 60, random_state=0)
    mean, std = model.predict(points, return_std=True)
    z = (draws - mean[..., None]) / std[..., None]
    assert draws.shape == (targets, 5, 60)
    assert z.std(axis=(0, 2)) == pytest.approx(np.ones(5), abs=0.15)
    assert abs(np.mean(z[:, 0] * z[:, 1])) < 0.15


@pytest.mark.parametrize(("rows", "fields"), [(260, 5), (12, 150)])
def test_the_search_reaches_the_dense_maximum(rows, fields):
    points = X[:rows]
    values = dense.draw(
        dense.matern(1.5, 1.3, 0.25), points, 0.05, np.random.default_rng(2), fields
    )

    def loss(logs):
        variance, length, nugget = np.exp(logs)
        factor = np.linalg.cholesky(
            dense.matern(1.5, variance, length)(points, points) + nugget * np.eye(rows)
        )
        squares = np.sum(np.linalg.solve(factor, values) ** 2)
        return (values.size * np.log(2 * np.pi) + squares) / 2 + fields * np.log(
            factor.diagonal()
        ).sum()

    best = minimize(loss, np.log([1.3, 0.25, 0.05]))
    model = mralp.GaussianProcess(trend=None, approximation="exact").fit(points, values)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=0.02)
    error = model.summary().standard_errors["length_scale"] / model.kernel_.length_scale
    hessian = approx_fprime(best.x, lambda logs: approx_fprime(logs, loss, 1e-3), 1e-3)
    assert error == pytest.approx(np.sqrt(np.linalg.inv(hessian)[1, 1]), rel=0.05)


def test_one_exponent_serves_all_fields():
    model = mralp.GaussianProcess(transform="power", trend="linear").fit(X, (12 + Y) ** 4)
    assert model.summary().estimates["exponent"] == pytest.approx(0.25, abs=0.15)


def test_files_pickles_and_the_summary(tmp_path, blocks):
    model = given(X, pd.DataFrame(Y), approximation=mralp.Adaptive(exact_up_to=0))
    model.save(tmp_path / "model")
    for twin in (mralp.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert twin.predict(NEW) == pytest.approx(model.predict(NEW))
        assert twin.coef_ == pytest.approx(model.coef_)
    report = model.summary()
    assert "260 in each of 5 fields" in report
    assert report.estimates["intercept (field 4)"] == model.coef_[4, 0]


def complaints(values):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mralp.GaussianProcess(trend="linear").fit(X, values)
    return " ".join(str(each.message) for each in caught)


def test_warnings_name_the_column():
    assert complaints(Y) == ""
    assert "column 3 by a factor" in complaints(Y * [1, 1, 1, 4, 1])
    wrong = Y.copy()
    wrong[17, 2] += 3.5
    assert "row 17 in column 2" in complaints(wrong)


def test_gaps_that_differ_between_columns():
    gaps = Y.copy()
    gaps[[5, 9], [2, 4]] = np.nan
    for values in (gaps, pd.DataFrame(gaps), np.ma.masked_invalid(gaps)):
        with pytest.raises(ValueError, match=r"2 row.*first row 5 of column 2.*optimize=False"):
            mralp.GaussianProcess().fit(X, values)
    gaps[[5, 9]] = np.nan
    with pytest.raises(ValueError, match="Drop or fill those rows"):
        mralp.GaussianProcess().fit(X, gaps)


@pytest.mark.parametrize(
    ("model", "rows", "cause"),
    [
        (mralp.GaussianProcess(family="gamma"), {}, 'family="gamma"'),
        (mralp.GaussianProcess(), {"censored": np.zeros(260)}, "censored"),
        (mralp.GaussianProcess(transform="log"), {"noise_variance": 1}, "transform and noise"),
        (mralp.GaussianProcess(stationary=False), {}, "stationary=False"),
        (mralp.GaussianProcessCV(), {}, "automatic choice"),
    ],
)
def test_what_takes_one_field_says_so(model, rows, cause):
    with pytest.raises(ValueError, match=f"5 columns.*{cause}"):
        model.fit(X, np.exp(Y), **rows)


@pytest.mark.parametrize("name", ["prediction", "variogram", "residuals"])
def test_pictures_take_one_field(name):
    with pytest.raises(ValueError, match="takes one field"):
        getattr(mralp.plot, name)(given(X, Y), ax=object())

"""Terms with each of the other features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp import Exponential, GaussianProcess, Matern, RandomEffect, Smooth
from tests.model.families import cases as families
from tests.model.families import dense_ep
from tests.support import rms
from tests.terms.cases import KERNELS, NUGGET, XY, case_of, trend

TREE = mralp.Adaptive(exact_up_to=0)


@pytest.mark.parametrize("name", families.NAMES)
@pytest.mark.parametrize(("approximation", "close"), [("exact", 1e-3), (TREE, 0.05)])
def test_families_and_censoring_against_dense_propagation(name, approximation, close):
    problem = families.case(name)
    case = case_of(KERNELS["survey"], 80)
    model = GaussianProcess(
        case.kernel,
        nugget=problem.nugget,
        family=problem.family,
        family_parameters=families.OWN[problem.family],
        approximation=approximation,
        optimize=False,
    ).fit(case.X, problem.y, **problem.rows)
    covariance = case.dense().covariance
    expected, basis = problem.dense(covariance=covariance(case.X, case.X), basis=trend(case.X))
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood, abs=close)
    at = case.targets[case.targets.depth.between(*case.X.depth.agg(["min", "max"]))]
    mean, matrix = dense_ep.krige(
        expected, basis, covariance(case.X, at), covariance(at, at), trend(at)
    )
    found = model.predict(at, return_std=True, latent=True)
    assert_allclose(found, [mean, np.sqrt(matrix.diagonal())], atol=close)


def test_a_logarithm_is_the_model_of_the_logarithms():
    case = case_of(KERNELS["survey"])
    model = case._replace(y=np.exp(case.y)).fit(transform="log")
    assert model.log_likelihood_ == pytest.approx(case.dense().log_likelihood() - case.y.sum())
    mean, matrix = case.dense().predict(case.X[:20])
    expected = np.exp(mean + (matrix.diagonal() + NUGGET) / 2)
    assert_allclose(model.predict(case.X[:20], include_nugget=True), expected)
    total = model.predict_average(case.X[:20], np.zeros(20), total=True)[0]
    assert total == pytest.approx(expected.sum())


def test_a_power_is_estimated():
    case = case_of(KERNELS["effects"], 600)
    model = GaussianProcess(case.kernel, transform="power").fit(case.X, (case.y + 6) ** 2)
    assert model.summary().estimates["exponent"] == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize("approximation", ["exact", TREE, "neighbours"])
def test_on_the_globe_a_small_region_is_a_plane(approximation):
    case = case_of(KERNELS["network"].parts[1] + KERNELS["survey"], 300)
    degrees = 180 / np.pi / 6371
    moved = [X.assign(x=179.97 + X.x * degrees, y=X.y * degrees) for X in (case.X, case.targets)]
    model = case._replace(X=moved[0]).fit(lonlat=True, approximation=approximation)
    mean, matrix = case.dense().predict(case.targets)
    std = matrix.diagonal() ** 0.5
    errors = (np.array(model.predict(moved[1], return_std=True)) - [mean, std]) / std
    assert max(map(rms, errors)) < (1e-4 if approximation == "exact" else 0.05)


def test_many_fields_share_the_terms():
    case = case_of(KERNELS["survey"])
    Y = np.c_[case.y, case.y[::-1]]
    model = case._replace(y=Y).fit()
    each = [case._replace(y=y).dense() for y in Y.T]
    assert model.log_likelihood_ == pytest.approx(sum(x.log_likelihood() for x in each))
    assert_allclose(model.predict(case.targets).T, [x.predict(case.targets)[0] for x in each])


def test_groups_are_left_out_whole():
    case = case_of(KERNELS["survey"])
    rows = case.fit().validate(groups=case.X.vessel).rows
    dense = case.dense()
    for out in case.X.groupby("vessel").indices.values():
        matrix = np.linalg.inv(dense.projector[np.ix_(out, out)])
        mean = case.y[out] - matrix @ (dense.projector @ case.y)[out]
        found = rows[["blocked_mean", "blocked_std"]].to_numpy()[out].T
        assert_allclose(found, [mean, np.sqrt(matrix.diagonal())], atol=1e-6)
    for groups, message in ((np.zeros(240), "one label"), (np.arange(7), "groups")):
        with pytest.raises(ValueError, match=message):
            case.fit().validate(groups=groups)


def test_a_grid_holds_the_terms_columns():
    case = case_of(KERNELS["survey"])
    model = case.fit()
    held = {"depth": 100, "year": "b", "vessel": "unseen"}
    cells = model.predict_grid((4, 3), held=held).to_dataframe().reset_index()
    mean, matrix = case.dense().predict(cells[XY].assign(**held))
    assert_allclose(cells[["mean", "std"]].T, [mean, np.sqrt(matrix.diagonal())])
    with pytest.raises(ValueError, match="vessel"):
        model.predict_grid((4, 3), held={"depth": 100, "year": "b"})


def test_dates_make_a_cycle_and_a_time_axis():
    rng = np.random.default_rng(0)
    days = rng.integers(1500, size=600)
    X = pd.DataFrame({"date": pd.Timestamp("2001-01-01") + pd.to_timedelta(days, "D")})
    season = np.cos(2 * np.pi * days / 365.25)
    kernel = Smooth("date", period=365.25) + Exponential(active_dims=["date"])
    model = GaussianProcess(kernel).fit(X, season + rng.normal(0, 0.3, 600))
    assert rms(model.predict(X + pd.Timedelta(days=1461)) - season) < 0.08


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_estimates_are_at_the_maximum_and_have_errors(method):
    case = case_of(KERNELS["survey"], 500)
    blank = Matern() + Exponential(by="year") + Smooth("depth", size=8) + RandomEffect("vessel")
    model = GaussianProcess(blank, method=method).fit(case.X, case.y)
    from_truth = case.fit(optimize=True, method=method)
    assert model.log_likelihood_ == pytest.approx(from_truth.log_likelihood_, abs=0.01)
    report = model.summary()
    truth = {"variance_2": 0.6, "length_scale_2": 2, "variance_4": 0.4, "nugget": NUGGET}
    for name, value in truth.items():
        assert abs(report.estimates[name] - value) < 3 * report.standard_errors[name] < 3 * value


@pytest.mark.parametrize("name", ["effect", "cycle"])
def test_a_model_whose_trend_has_no_variables_opens(name, tmp_path):
    case = case_of(KERNELS[name], 60)
    case.fit().save(tmp_path / "model.mralp")
    expected = case.dense().predict(case.targets)[0]
    assert_allclose(mralp.load(tmp_path / "model.mralp").predict(case.targets), expected, 1e-8)

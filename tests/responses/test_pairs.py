"""Several responses with each of the other features."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score

import mralp
from mralp._plan import neighbours
from tests.responses.cases import (
    ERRORS,
    FIELD,
    NUGGET,
    UNITS,
    case_of,
    cokriging,
    dense_of,
    frame,
    simulated,
    sparse_survey,
)
from tests.support import rms

TRUTH = {"coregionalization": FIELD, "nugget": ERRORS, "optimize": False}
KERNEL = mralp.Exponential(length_scale=0.15)


def test_a_transform_for_one_response():
    case = case_of("two scales")
    Y = case.Y.copy()
    Y[:, 0] = np.exp(Y[:, 0])
    noise = np.c_[0.05 * Y[:, 0] ** 2, np.zeros((len(Y), 2))]
    model = case._replace(Y=Y).fit(noise, transform=["log", None, None])
    dense = case.dense(noise=[0.05, 0, 0])
    expected = dense.log_likelihood() - np.nansum(case.Y[:, 0])
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-8)

    T = case.targets
    mu, sigma = dense.moments(T)
    new = np.sqrt(sigma**2 + NUGGET.diagonal())
    assert_allclose(model.predict(T, latent=True), mu, 1e-8)
    assert_allclose(model.predict(T), np.c_[np.exp((mu + sigma**2 / 2)[:, 0]), mu[:, 1:]], 1e-8)
    upper = model.predict_quantiles(T, [0.5, 0.9], include_nugget=True)[..., 1]
    upper[:, 0] = np.log(upper[:, 0])
    assert_allclose(upper, stats.norm.ppf(0.9, mu, new), 1e-8)
    chances = model.predict_exceedance(T, [np.exp(3), 90, 0.6])
    assert_allclose(chances, stats.norm.sf(3 * UNITS, mu, sigma), atol=1e-8)
    average = model.predict_average(T, np.zeros(len(T)))[0]
    assert average[0, 0] == pytest.approx(np.exp((mu + new**2 / 2)[:, 0]).mean())
    draws = model.sample_y(T, 4000, 0, include_nugget=True)
    assert_allclose(np.log(draws[:, 0]).std(axis=1), new[:, 0], 0.06)

    held = mu + new
    scores = model.evaluate(T, np.c_[np.exp(held[:, 0]), held[:, 1], np.full(len(T), np.nan)])
    log_scores = -stats.norm.logpdf(held, mu, new).mean(axis=0) + [held[:, 0].mean(), 0, np.nan]
    assert_allclose(scores["log_score"], log_scores, 1e-8)


def test_each_response_gets_its_own_exponent():
    X, Y, *_ = sparse_survey(400, 0, 1)
    Y = np.c_[np.exp(Y[:, 0]), (Y[:, 1] / 2 + 2.5) ** 2, np.maximum(Y[:, 2] + 1, 0)]
    model = cokriging(transform="power").fit(X, Y)
    report = model.summary()
    assert_allclose([report.estimates[f"exponent[y{i}]"] for i in range(3)], [0, 0.5, 1], atol=0.25)
    assert f"{np.sum(Y[:, 2] == 0)} value(s) below their limits" in report
    assert abs(report.estimates["correlation[y0, y1]"] - 0.8) < 0.1


def test_one_censored_value_is_exact():
    """Its likelihood is that of the others, times the chance of its limit given them."""
    X, Y, *_ = sparse_survey(60, 5, 0.5)
    censored = np.zeros(Y.shape)
    censored[3, 1] = -1
    model = cokriging(KERNEL, **TRUTH).fit(X, Y, censored=censored)
    means = model.coef_[:, 0]
    dense = dense_of(model, X, Y - means)
    place = 30 + 3
    variance = 1 / dense.inverse[place, place]
    mean = dense.y[place] - variance * (dense.inverse @ dense.y)[place]
    limit = stats.norm(mean, variance**0.5)
    expected = stats.multivariate_normal.logpdf(dense.y, cov=dense.matrix)
    expected += limit.logcdf(dense.y[place]) - limit.logpdf(dense.y[place])
    assert model.log_likelihood_ == pytest.approx(expected, abs=1e-7)
    assert model.loo()[1][3, 1] == pytest.approx(dense.loo()[1][3, 1], rel=1e-6)


@pytest.mark.parametrize("sites", [250, 900])
def test_detection_limits(sites, tmp_path):
    X, Y, T, fields, _ = sparse_survey(sites, 300, 1)
    limit = np.quantile(Y[:, 0], 0.5)
    seen = np.c_[np.maximum(Y[:, 0], limit), Y[:, 1:]]
    censored = [-1 * (Y[:, 0] < limit), None, 0]
    model = cokriging().fit(X, seen, censored=censored)
    naive, whole = cokriging().fit(X, seen), cokriging().fit(X, Y)
    assert model.solver_ == ("exact" if sites < 300 else "tree")
    assert_allclose(model.coregionalization_, whole.coregionalization_, atol=0.2)
    errors = [rms(each.predict(T)[:, 0] - fields[:, 0]) for each in (model, naive, whole)]
    assert errors[0] < min(0.85 * errors[1], 1.15 * errors[2])
    assert (model.validate().blocked["coverage"] > 0.9).all()
    model.save(tmp_path / "model.mralp")
    assert_allclose(mralp.load(tmp_path / "model.mralp").predict(T), model.predict(T), atol=1e-6)


@pytest.mark.parametrize("approximation", ["balanced", mralp.Adaptive()])
def test_the_sphere(approximation):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-np.pi, np.pi, 900), np.arcsin(rng.uniform(-1, 1, 900))
    chords = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    X, Y = np.degrees(np.c_[lon, lat]), simulated(chords, length=2500)[1]
    Y[200:, 0] = np.nan
    model = cokriging(lonlat=True, approximation=approximation).fit(X[:800], Y[:800])
    dense = dense_of(model, chords[:800], Y[:800])
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=4)
    mean, std = dense.moments(frame(chords[800:]))
    assert rms((model.predict(X[800:]) - mean) / std) < 0.05


def test_anisotropy():
    points = np.random.default_rng(0).random((1100, 2))
    Y = simulated(points @ [[1, -4], [1, 4]] / 2**0.5, length=0.3)[1]
    Y[200:, 0] = np.nan
    model = cokriging(mralp.Exponential(anisotropy="rotated")).fit(points[:1000], Y[:1000])
    assert model.kernel_.angle == pytest.approx(45, abs=4)
    mean, std = dense_of(model, points[:1000], Y[:1000]).moments(frame(points[1000:]))
    assert rms((model.predict(points[1000:]) - mean) / std) < 0.05


def test_kriging_from_neighbours(monkeypatch):
    """As for data that are too large for the tree."""
    monkeypatch.setattr(neighbours, "_LARGEST_TREE", (0, 0))
    monkeypatch.setattr(neighbours, "MOST_PLACES", 0)
    monkeypatch.setattr(neighbours, "_QUICKER_DENSELY", 0)
    X, Y, T, *_ = sparse_survey(1200, 200)
    model = cokriging(KERNEL, **TRUTH).fit(X, Y)
    assert "179 predict" in model.summary()
    mean, matrix = dense_of(model, X, Y).predict(frame(T))
    std = np.sqrt(np.einsum("aiai->ia", matrix))
    found = model.predict(T, return_std=True)
    assert rms((found[0] - mean) / std) < 0.05
    assert_allclose(found[1], std, 0.02)
    spread = np.sqrt(np.einsum("aiaj->a", matrix)) / len(T)
    ratios = model.predict_average(T, np.zeros(len(T)))[1][0] / spread
    assert (abs(ratios - 1) < [0.1, 0.05, 0.05]).all()  # the manual has this limit
    draws = model.sample_y(T[:3], 2000, 0)
    assert_allclose(np.cov(draws[0]), matrix[:, 0, :, 0], atol=0.03)

    line = np.c_[np.linspace(0.3, 0.4, 2000), np.full(2000, 0.5)]
    exact = cokriging(KERNEL, approximation="exact", **TRUTH).fit(X, Y)
    assert abs(np.diff(model.predict(line) - exact.predict(line), axis=0)).max() < 0.003


def test_grids_frames_and_names():
    pytest.importorskip("xarray")
    X, Y, *_ = sparse_survey(100, 0, 0.5)
    X = pd.DataFrame(X, columns=["x", "y"]).assign(soil=np.resize(["clay", "sand"], 100))
    Y = pd.DataFrame(Y, columns=["Cd", "Ni", "Zn"]).astype("Float64")
    model = cokriging(trend="linear").fit(X, Y)
    grid = model.predict_grid((5, 4), held={"soil": "sand"})
    assert grid["mean"].shape == (4, 5, 3)
    cell = pd.DataFrame({"x": [float(grid.x[1])], "y": [float(grid.y[2])], "soil": ["sand"]})
    assert_allclose(grid["std"][2, 1], model.predict(cell, return_std=True)[1][0])
    assert model.summary().estimates["soil[sand][Ni]"] == model.coef_[1, 3]
    assert list(model.predict_terms(cell)["Zn"]) == ["trend", "Exponential"]
    assert len(model.predict_average(X, X["soil"], as_frame=True)) == 6
    assert model.predict(X[:0]).shape == (0, 3)
    with pytest.raises(ValueError, match="same responses in the same order"):
        model.evaluate(X, Y[["Ni", "Cd", "Zn"]])


def test_groups_leave_out_whole_rows():
    X, Y, *_ = sparse_survey(90, 0, 0.6)
    groups = np.arange(90) % 4
    found = cokriging(KERNEL, **TRUTH).fit(X, Y).validate(groups=groups)
    assert "y2" in repr(found)
    out = groups == 1
    rest = cokriging(KERNEL, **TRUTH).fit(X[~out], Y[~out])
    moments = rest.predict(X[out], return_std=True, include_nugget=True)
    for name, expected in zip(["blocked_mean", "blocked_std"], moments, strict=True):
        table = found.rows[name].unstack().to_numpy()[out]
        assert_allclose(table, np.where(np.isnan(Y[out]), np.nan, expected), atol=1e-8)


def test_scikit_learn():
    X, Y, *_ = sparse_survey(120, 0, 1)
    Y[::2, 0] = np.nan
    model = cokriging(transform=[None] * 3, nugget=ERRORS)
    assert clone(model).get_params()["multivariate"]
    assert cross_val_score(model, X, Y, cv=3).mean() > 0.25


def test_rows_entered_twice_are_no_proof_against_a_nugget():
    X, Y, *_ = sparse_survey(150, 0, 0.5)
    with pytest.warns(ConvergenceWarning, match="repeat an earlier one"):
        model = cokriging().fit(np.r_[X, X[:30]], np.r_[Y, Y[:30]])
    assert_allclose(model.nugget_, cokriging().fit(X, Y).nugget_, atol=1e-4)


def test_stations_that_are_visited_again():
    rng = np.random.default_rng(0)
    stations = rng.random((40, 2))
    fields = simulated(stations)[0]
    X = stations.repeat(30, axis=0)
    Y = fields.repeat(30, axis=0) + rng.multivariate_normal([0, 0, 0], ERRORS, 1200)
    Y[rng.random(Y.shape) < 0.3] = np.nan
    model = cokriging().fit(X, Y)
    dense = dense_of(model, X, Y)
    assert_allclose(model.nugget_, ERRORS, atol=0.02)
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood(), abs=0.003 * 2500)
    T = np.r_[stations, rng.random((40, 2))]
    mean, std = dense.moments(frame(T))
    assert rms((model.predict(T) - mean) / std) < 0.05

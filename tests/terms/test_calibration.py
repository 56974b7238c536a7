"""The default against the exact model, and what a user takes away against a simulated truth."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import mralp
from mralp import Exponential, GaussianProcess, Matern, RandomEffect, Smooth
from tests.support import rms
from tests.terms.cases import XY
from tests.terms.dense_terms import survey, term_covariance

pytestmark = pytest.mark.slow

LASTING = Matern(variance=1, length_scale=2, active_dims=XY)
WEATHER = Exponential(variance=1, length_scale=4, active_dims=XY) * Exponential(
    length_scale=3, active_dims=["day"]
)
SUMS = {
    "yearly": (LASTING + Matern(variance=0.5, length_scale=1, active_dims=XY, by="year"), "year"),
    "separable": (LASTING + WEATHER, "day"),
    "axes": (
        Matern(variance=1, length_scale=(2, 2, 1e4))
        + Exponential(variance=1, length_scale=(4, 4, 1)),
        "day",
    ),
}


@pytest.mark.parametrize(
    ("name", "rows", "stations"),
    [*product(SUMS, [4000], [None, 80]), ("yearly", 6000, 900), ("separable", 6000, 80)],
)
def test_the_default_is_near_the_exact_model(name, rows, stations):
    """Two kernels with axes keep the tree, whose means in a volume are only that near."""
    kernel, column = SUMS[name]
    X = survey(rows + 300, 0, stations)[[*XY, column]]
    draws = mralp.simulate(
        X, kernel, nugget=0.1, n_samples=4, approximation="exact", random_state=0
    )
    exact, default = (
        GaussianProcess(kernel, nugget=0.1, optimize=False, approximation=each)
        for each in ("exact", "balanced")
    )
    values = [model.fit(X[:rows], draws[:rows]).log_likelihood_ for model in (exact, default)]
    assert (values[0] - values[1]) / draws[:rows].size < 0.003
    mean, std = exact.predict(X[rows:], return_std=True)
    assert rms((default.predict(X[rows:]) - mean) / std) < (0.1 if name == "axes" else 0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_each_terms_band_covers_it():
    terms = [
        Matern(variance=1, length_scale=1, active_dims=XY),
        Exponential(variance=0.5, length_scale=1.5, active_dims=XY, by="year"),
        Smooth("depth", variance=0.5),
        RandomEffect("vessel", variance=0.4),
    ]
    blank = Matern() + Exponential(by="year") + Smooth("depth") + RandomEffect("vessel")
    covered = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        X = survey(500, seed)[[*XY, "year", "depth"]].assign(vessel=rng.integers(50, size=500))
        matrices = (term_covariance(term, X, X, X, XY) + 1e-8 * np.eye(500) for term in terms)
        truth = [np.linalg.cholesky(matrix) @ rng.standard_normal(500) for matrix in matrices]
        model = GaussianProcess(blank, method="reml").fit(X, sum(truth) + rng.normal(0, 0.4, 500))
        mean, std = (each.to_numpy().T[1:] for each in model.predict_terms(X, return_std=True))
        covered.append((abs(mean - truth) < 1.96 * std).mean(axis=1))
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 4, abs=0.03)


@pytest.mark.parametrize("approximation", ["balanced", "neighbours"])
def test_forecasts_widen_and_cover(approximation):
    places = np.random.default_rng(0).uniform(0, 10, (30, 2))
    X = pd.DataFrame(places.repeat(70, axis=0), columns=XY).assign(day=np.tile(np.arange(70.0), 30))
    blank = Matern(active_dims=XY) + Exponential(active_dims=XY) * Exponential(active_dims=["day"])
    past = (X.day < 60).to_numpy()
    errors = []
    for seed in range(8):
        y = mralp.simulate(X, LASTING + WEATHER, nugget=0.1, random_state=seed)
        model = GaussianProcess(blank, approximation=approximation).fit(X[past], y[past])
        mean, std = model.predict(X[~past], return_std=True, include_nugget=True)
        assert (np.diff(std.reshape(30, 10)) > -0.01).all()
        errors.append((y[~past] - mean) / std)
    assert np.mean(np.abs(errors) < 1.96) == pytest.approx(0.95, abs=0.025)


def test_yearly_totals_of_counts_cover_the_truth():
    truth = LASTING + Matern(variance=0.3, length_scale=2, active_dims=XY, by="year")
    errors = []
    for seed in range(40):
        X = survey(1500, seed)[[*XY, "year"]]
        rate = np.exp(1 + mralp.simulate(X, truth, random_state=seed))
        counts = np.random.default_rng(seed).poisson(rate[:450])
        model = GaussianProcess(Matern() + Matern(by="year"), family="poisson").fit(X[:450], counts)
        total, std = model.predict_average(X[450:], X.year[450:], total=True)
        errors += [*(total - pd.Series(rate)[450:].groupby(X.year).sum()) / std]
    assert abs(np.mean(errors)) < 0.3
    assert 0.89 < np.mean(np.abs(errors) < 1.96) < 0.99

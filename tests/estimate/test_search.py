"""Likelihoods with several maxima, or with one that is hard to see."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

import mralp
from mralp import GaussianProcess
from tests import dense
from tests.support import given, public_data, wavy


def assert_reaches_the_truth(X, y, blank, truth, nugget):
    """The maximum cannot be below the likelihood of the parameters that made the data."""
    model = GaussianProcess(blank).fit(X, y)
    assert model.converged_
    assert model.log_likelihood_ > model.log_likelihood(truth, nugget)
    return model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("time_first", [False, True])
def test_few_stations_over_many_days(seed, time_first):
    rng = np.random.default_rng(seed)
    X = np.c_[np.tile(50 * rng.random((9, 2)), (130, 1)), np.arange(130).repeat(9)]
    columns = [2, 0, 1] if time_first else [0, 1, 2]
    X, lengths = X[:, columns], np.array([45, 45, 1.2])[columns]
    y = dense.draw(dense.matern(1.5, 1, lengths), X, 0.1, rng)
    truth = mralp.Matern(variance=1, length_scale=lengths)
    assert_reaches_the_truth(X, y, mralp.Matern(anisotropy="axes"), truth, 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_field_of_short_range(seed):
    X, truth = wavy(15_000, seed=seed)[0], mralp.Matern(variance=1, length_scale=0.007)
    y = mralp.simulate(X, truth, nugget=7, random_state=seed)
    model = assert_reaches_the_truth(X, y, mralp.Matern(), truth, 7)
    assert model.kernel_.length_scale == pytest.approx(0.007, rel=0.5)


@pytest.mark.parametrize("lengths", [(0.02, 0.4), (0.4, 0.02)])
def test_both_orders_of_a_sum(lengths):
    X = wavy(2500)[0]
    truth = mralp.Matern(2.5, variance=1, length_scale=lengths[0])
    truth += mralp.Exponential(variance=1, length_scale=lengths[1])
    y = mralp.simulate(X, truth, nugget=0.01, random_state=0)
    assert_reaches_the_truth(X, y, mralp.Matern(2.5) + mralp.Exponential(), truth, 0.01)


@pytest.mark.slow
def test_a_sum_along_flight_strips():
    """Neighbours lie along one strip, so only the tree's gradient shows the long part."""
    along, strip = np.tile(np.linspace(0, 30, 2000), 53), np.arange(53).repeat(2000)
    X = np.c_[along, 0.5 * strip + 0.03 * np.sin(along + strip)]
    truth = mralp.Matern(variance=1, length_scale=0.1)
    truth += mralp.Exponential(variance=0.6, length_scale=4)
    y = mralp.simulate(X, truth, nugget=0.05, random_state=1, approximation="accurate")
    assert_reaches_the_truth(X, y, mralp.Matern() + mralp.Exponential(), truth, 0.05)


def test_swiss_rainfall_has_its_maximum_in_a_narrow_ellipse():
    table = public_data("sic97").query("split == 'train'")
    model = GaussianProcess(mralp.Matern(anisotropy="rotated"))
    assert model.fit(table[["x", "y"]], table.rainfall).log_likelihood_ == pytest.approx(
        -562.077, abs=1e-3
    )


def test_the_limit_on_elongation_is_named():
    X = wavy(200)[0]
    model = GaussianProcess(mralp.Matern(2.5, anisotropy="rotated"))
    with pytest.warns(ConvergenceWarning, match="elongation of length_scale.*angle 135"):
        model.fit(X, np.sin(9 * X.sum(axis=1)))


def test_rows_that_were_entered_twice():
    X = wavy(1500)[0]
    y = dense.draw(dense.matern(0.5, 3, 0.15), X, 0.3, np.random.default_rng(1))
    rows, clean = np.r_[:1500, 100:130], GaussianProcess(mralp.Exponential()).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="30 row.*repeat an earlier one"):
        model = GaussianProcess(mralp.Exponential()).fit(X[rows], y[rows])
    assert model.converged_
    assert model.nugget_ == pytest.approx(clean.nugget_, rel=1e-3)
    assert model.kernel_.length_scale == pytest.approx(clean.kernel_.length_scale, rel=1e-3)
    expected = given(X[rows], y[rows], model.kernel_, model.nugget_)
    assert_allclose(model.loo(), expected.loo(), atol=1e-8)


def test_rounded_replicates_that_agree_by_chance_are_kept():
    X, y = wavy(100, noise=0)
    noise = np.random.default_rng(0).normal(0, 0.7, 500)
    model = GaussianProcess().fit(X.repeat(5, axis=0), np.rint(5 * y.repeat(5) + noise))
    assert model.nugget_ == pytest.approx(0.7**2 + 1 / 12, rel=0.15)


def test_a_few_large_values_among_zeros():
    X = wavy(20_000)[0]
    y = np.exp(-np.sum((X - 0.4) ** 2, axis=1) / 1e-4).round(3)
    assert 0 < np.count_nonzero(y) < 60
    assert GaussianProcess().fit(X, y).predict(X[y > 0]) == pytest.approx(y[y > 0], abs=0.01)


def test_the_variance_gains_nothing_by_outgrowing_the_smallest_nugget():
    X = wavy(300)[0]
    y = np.sin(3 * X[:, 0])
    model = GaussianProcess(mralp.Gaussian()).fit(X, y)
    assert model.nugget_ == pytest.approx(1e-10 * model.kernel_.variance)
    for length in (0.5, 0.7, 1, 1.5):
        kernel = mralp.Gaussian(variance=1, length_scale=length)
        assert model.log_likelihood_ > model.log_likelihood(kernel, 1e-10)


def test_a_maximum_that_neighbours_cannot_see():
    """To 15 neighbours this smooth field in noise looks like a constant, 8.8 below the maximum."""
    rng = np.random.default_rng(0)
    for _ in range(286):
        X, length = rng.random((300, 2)), rng.uniform(0.05, 0.4)
        kernel, nugget = mralp.Matern(variance=1, length_scale=length), 10 ** rng.uniform(-2, -0.5)
        y = mralp.simulate(X, kernel, nugget=nugget, random_state=rng)
    model = mralp.GaussianProcess(trend=None).fit(X, y)
    assert model.log_likelihood_ > model.log_likelihood(kernel, nugget)

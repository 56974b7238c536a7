"""Validation in time, against the errors at rows that the model never saw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mralp
from mralp._access import state_of
from mralp._assess.neighbour_validation import NeighbourValidation
from mralp._assess.validation import folds_for, from_other_folds
from mralp._inference.neighbours import Ordering
from mralp._progress import SILENT
from tests.automatic.cases import XY, network
from tests.support import given, rms, wavy

JOBS = {
    "stations": lambda X, station: station % 5 == 0,
    "stretches of the records": lambda X, station: (station + X.day // 8) % 5 == 0,
    "later times": lambda X, station: X.day >= 36,
}


def true_model(X, y):
    weather = mralp.Exponential(variance=1, length_scale=0.7, active_dims=XY)
    weather *= mralp.Exponential(length_scale=-1 / np.log(0.7), active_dims=["day"])
    offsets = mralp.Exponential(variance=1, length_scale=1e-6, active_dims=XY)
    return given(X, y, weather + offsets, 0.04)


@pytest.mark.parametrize("job", JOBS)
def test_it_promises_the_error_of_each_job(job):
    promised, real = [], []
    for seed in range(6):
        X, y, station = network(25, 40, seed)
        held = np.asarray(JOBS[job](X, station))
        model = true_model(X[~held], y[~held])
        promised.append(model.validate(X[held]).blocked["rmse"])
        real.append(model.evaluate(X[held], y[held])["rmse"])
    assert folds_for(state_of(model).fitted, X[held].to_numpy()).kind == job
    assert 0.85 < rms(promised) / rms(real) < 1.2


def test_without_targets_no_station_is_in_its_own_test():
    X, y, station = network(20, 15)
    folds = folds_for(state_of(true_model(X, y)).fitted, None)
    assert all(np.ptp(folds.fold[station == each]) == 0 for each in range(20))


def test_a_forecast_hears_nothing_later():
    X, y, _ = network(10, 30)
    fitted = state_of(true_model(X, y)).fitted
    folds = folds_for(fitted, X[X.day < 3].assign(day=lambda rows: rows.day + 30).to_numpy())
    predicted = from_other_folds(fitted, folds, 1, SILENT)
    for number in folds.numbers:
        own = folds.fold == number
        before = X.day < X.day[own].min()
        expected = true_model(X[before], y[before]).predict(X[own])
        assert_allclose(predicted.mu[own], expected, atol=1e-4)


def test_neighbours_validate_as_the_exact_solver_does():
    X, y = wavy(900)
    kernel = mralp.Exponential(variance=0.5, length_scale=0.3)
    fitted = state_of(given(X, y, kernel, trend="linear")).fitted
    folds = folds_for(fitted, X + 0.1)
    exact = from_other_folds(fitted, folds, 1, SILENT)
    validation = NeighbourValidation(Ordering(X, 0, 1), folds)
    near = validation(fitted.observed, fitted.model, fitted.values, folds.numbers)
    assert rms((near.mean[:, 0] - exact.mu) / exact.sigma) < 0.05
    assert_allclose(np.sqrt(near.variance + 0.05), exact.sigma, rtol=0.03)

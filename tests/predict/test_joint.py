"""The default's covariances, averages and draws against exact ones, where a cut could show."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import mralp
from mralp._predict import joint
from tests.support import given

POINTS = np.random.default_rng(4).random((1900, 2))
LAKE = POINTS[np.hypot(*(POINTS - [0.35, 0.55]).T) > 0.22]
SIDE = 33
CELLS = np.indices((SIDE, SIDE)).reshape(2, -1).T
PLACES = {
    "in a gap": 0.009 * CELLS + [0.2, 0.4],
    "beyond the data": 0.012 * CELLS + [1.01, 0.2],
    "on a fine grid": 0.003 * CELLS + [0.62, 0.45],
}


def both(X, kernel, nugget):
    y = np.sin(4 * X[:, 0])
    return [given(X, y, kernel, nugget, approximation=a) for a in ("balanced", "exact")]


def steps(covariance):
    """The standard deviation of the step from each cell to the next."""
    cell, variance = np.arange(SIDE**2).reshape(SIDE, SIDE), np.diag(covariance)
    a = np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    b = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()]
    return np.sqrt(variance[a] + variance[b] - 2 * covariance[a, b])


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_no_cliffs_in_covariances_or_draws(place, nu):
    cells = PLACES[place]
    model, exact = both(LAKE, mralp.Matern(nu, variance=2, length_scale=0.15), 0.2)
    expected = steps(exact.predict(cells, return_cov=True)[1])
    mean, covariance = model.predict(cells, return_cov=True)
    assert_array_equal(mean, model.predict(cells))
    assert abs(steps(covariance) / expected - 1).max() < 0.2
    assert abs(steps(np.cov(model.sample_y(cells, 400, 0))) / expected - 1).max() < 0.3


def test_draws_at_more_targets_than_shape_the_plan_of_the_kriging(monkeypatch):
    monkeypatch.setattr(joint, "_MOST_SERVED", 150)
    cells = PLACES["in a gap"]
    model, exact = both(LAKE, mralp.Matern(variance=2, length_scale=0.15), 0.2)
    draws, (mean, covariance) = model.sample_y(cells, 400, 0), exact.predict(cells, return_cov=True)
    assert abs(steps(np.cov(draws)) / steps(covariance) - 1).max() < 0.3
    assert abs((draws.mean(axis=1) - mean) / np.diag(covariance) ** 0.5).max() < 0.25


@pytest.mark.parametrize("case", ["beside a strip", "a forecast"])
def test_the_std_of_an_average(case):
    rng, square = np.random.default_rng(1), CELLS[::3] / SIDE
    if case == "a forecast":
        X = np.c_[np.tile(rng.random((120, 2)), (15, 1)), np.arange(15).repeat(120)]
        lengths, cells = (0.3, 0.3, 3), np.c_[square, np.full(len(square), 17)]
    else:
        X, lengths, cells = POINTS * [3, 0.05], 0.15, square * [0.5, 0.3] + [1.3, 0]
    models = both(X, mralp.Matern(variance=3, length_scale=lengths), 0.2)
    found, expected = (model.predict_average(cells, np.zeros(len(cells))) for model in models)
    assert found[1] == pytest.approx(expected[1], rel=0.04)
    assert found[0] == pytest.approx(models[0].predict(cells).mean())
